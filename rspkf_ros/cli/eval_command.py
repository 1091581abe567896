"""Score a model on a bag, beside the standard filter: RMSE, NEES, NIS and whiteness.

Example: rspkf eval model.yaml my_bag -o report.html
"""

import argparse
import logging
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import orjson

from rspkf_ros.analysis.evaluation.advice import advise
from rspkf_ros.analysis.evaluation.assessment import Assessment, assess, has_tolerance
from rspkf_ros.analysis.evaluation.summary import tables
from rspkf_ros.analysis.evaluation.verdict import dated, judge
from rspkf_ros.analysis.recording import Recording, record
from rspkf_ros.analysis.truth import Truth, read_topic
from rspkf_ros.bags.playback import match_topics
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.cli.options import (
    add_bag,
    add_model,
    add_output,
    model_of,
    progress_bar,
    quiet,
    warn_of_legs,
)
from rspkf_ros.cli.run_summary import report_faults
from rspkf_ros.cli.truth_options import add_truth, input_paths, truth_of
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output, check_output

_STDOUT = Path("-")
_log = logging.getLogger("rspkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_bag(parser)
    add_output(parser, "the report, as .html; or the figures, as .json", required=False)
    parser.add_argument(
        "--json",
        nargs="?",
        const=_STDOUT,
        type=Path,
        metavar="FILE",
        help="write the figures as JSON; with no FILE, to standard output",
    )
    add_truth(parser, f"by default /{TRUTH_TOPIC}, if the bag has it")
    parser.add_argument("--tolerance", type=float, metavar="C", help="instead of filter.tolerance")


def run(args: argparse.Namespace) -> int:
    model = model_of(args)
    page, data = _outputs(args, [*input_paths(args), *model.files])
    if args.tolerance is not None:
        model = model.changed({"filter.tolerance": args.tolerance})
    with Bag(args.bag) as bag:
        warn_of_legs(bag)
        truth = truth_of(args, bag)
        models = [model, model.standard()] if has_tolerance(model) else [model]
        total = sum(bag.topics[name].count for name in match_topics(model, bag))
        with progress_bar(total * len(models), "messages") as bar:
            recordings = [record(model, bag, bar.update)]
            # The standard filter's troubles would seem the user's in the log.
            with quiet():
                recordings += [record(other, bag, bar.update) for other in models[1:]]
        truth, assessed = _assess(recordings, bag, truth, args.align)
        own, standard = assessed[0], assessed[-1]

        def rerun(changes: Mapping[str, Any]) -> Assessment:
            with quiet(), progress_bar(total, "messages") as bar:
                return assess(record(model.changed(changes), bag, bar.update), truth, args.align)

        verdict = judge(own, advise(own, standard, rerun))
    filters = {"robust": own, "standard": standard} if len(assessed) > 1 else {"standard": own}
    advice = [dated(remark, own) for remark in verdict.remarks]
    label = f"{truth.label}{', aligned' * args.align}" if truth else "none"
    about = {"model": _text(args.model), "bag": _text(args.bag), "truth": _text(label)}
    figures = {
        **about,
        "truth": about["truth"] if truth else None,
        "verdict": verdict.word,
        "summary": verdict.summary,
        "robust": own.figures,
        "standard": standard.figures,
        "advice": advice,
    }
    encoded = orjson.dumps(
        figures, option=orjson.OPT_SERIALIZE_NUMPY | orjson.OPT_INDENT_2 | orjson.OPT_APPEND_NEWLINE
    )
    files = {data: encoded} if data and data != _STDOUT else {}
    if page:
        from rspkf_ros.analysis.evaluation.report import report  # Matplotlib is slow to import.

        files[page] = report(filters, about, verdict).encode()
    for path, content in files.items():
        with atomic_output(path, args.force) as draft:
            draft.write_bytes(content)
    if data == _STDOUT:
        sys.stdout.write(encoded.decode())
    else:
        print(f"Verdict: {verdict.word}. {verdict.summary}")
        print("".join(f"- {line}\n" for line in advice))
        _print(filters, about["truth"], list(files))
    return report_faults(own.recording.estimator)


def _text(name: object) -> str:
    """A file's name need not be valid Unicode."""
    return str(name).encode(errors="replace").decode()


def _outputs(args: argparse.Namespace, inputs: list[Path]) -> tuple[Path | None, Path | None]:
    page, data = args.output, args.json
    if page and page.suffix.lower() == ".json" and data is None:
        page, data = None, page
    if page and page.suffix.lower() not in (".html", ".htm"):
        raise RspkfError(f"The report is a web page. Name it {page.stem or 'report'}.html.")
    if page and data and page.resolve() == data.resolve():
        raise RspkfError(f"-o and --json are both {page}. Give each its own file.")
    for path in (path for path in (page, data) if path and path != _STDOUT):
        if path.is_dir():
            raise RspkfError(f"{path} is a folder. Name a file.")
        check_output(path, args.force, *inputs)
    return page, data


def _assess(
    recordings: list[Recording], bag: Bag, truth: Truth | None, align: bool
) -> tuple[Truth | None, list[Assessment]]:
    """Truth that was not asked for is left out, with a warning, if it does not fit."""
    if truth is None and bag.find(TRUTH_TOPIC):
        try:
            return _assess(recordings, bag, read_topic(bag), align)
        except RspkfError as error:
            _log.warning("Scoring without truth. %s", error)
    return truth, [assess(recording, truth, align) for recording in recordings]


def _print(filters: dict[str, Assessment], truth: str, paths: list[Path]) -> None:
    print(f"Truth: {truth}\n")
    for table in tables({label: one.figures for label, one in filters.items()}).values():
        print(table.text(), end="\n\n")
    if step := next(iter(filters.values())).figures["next_step"]:
        print(f"{step}\n")
    for path in paths:
        print(f"Wrote {_text(path)}.")
