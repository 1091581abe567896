"""One table, written in a seeded mix of the ways in which people save tables."""

import csv
import io
import random
import re


def saved_as(seed, names, units, rows):
    """The bytes of a file. `rows` hold text, with decimal points."""
    chance = random.Random(seed)
    delimiter = chance.choice(",;\t|")
    if chance.random() < 0.5:
        rows = [[re.sub(r"^(-?\d+)\.", r"\1,", cell) for cell in row] for row in rows]
    case, form = chance.choice([str.lower, str.upper, str.title]), chance.randrange(4)
    if form == 3:
        heads = [[case(name) for name in names], units]
    else:
        join = ("{} ({})", "{}[{}]", "{}_{}")[form].format
        heads = [[case(join(n, u) if u else n) for n, u in zip(names, units, strict=True)]]
    table = [*heads, *rows]
    if chance.random() < 0.5:
        notes = [
            "Notes",
            *[""] * (len(heads) - 1),
            'by the 5" pipe; left, low',
            *["ok"] * len(rows),
        ]
        table = [[*row, note] for row, note in zip(table, notes, strict=False)]
    order = chance.sample(range(len(table[0])), len(table[0]))
    order.insert(chance.randrange(len(order) + 1), None)
    table = [["" if place is None else row[place] for place in order] for row in table]
    table.insert(chance.randrange(len(table)), [""] * len(order))
    above = chance.choice(
        [[], [["Hall B, run 3"], []], [["Exported", "2024-03-01"], ["Rows", "3"]]]
    )
    below = chance.choice([[], [[], ["Checked by Ana, 3 May"]]])
    text = io.StringIO()
    quoting, end = chance.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]), chance.choice(["\n", "\r\n"])
    writer = csv.writer(text, delimiter=delimiter, quoting=quoting, lineterminator=end)
    writer.writerows([*above, *table, *below])
    return text.getvalue().encode(chance.choice(["utf-8", "utf-8-sig", "utf-16"]))
