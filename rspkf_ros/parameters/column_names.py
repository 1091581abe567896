"""What the name of a column says: its quantity and its unit."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

LENGTH, ANGLE, TIME = "length", "angle", "time"
AXES, ANGLES, QUATERNION = ("x", "y", "z"), ("roll", "pitch", "yaw"), ("qx", "qy", "qz", "qw")
DEGREE = math.pi / 180

_METRE, _SECOND, _RADIAN = "met(er|re)s?", "sec(ond)?s?", "rad(ian)?s?"
_UNITS = {
    LENGTH: {
        f"m|{_METRE}": 1.0,
        f"mm|milli{_METRE}": 1e-3,
        f"cm|centi{_METRE}": 1e-2,
        f"dm|deci{_METRE}": 0.1,
        f"km|kilo{_METRE}": 1e3,
        f"[uμ]m|microns?|micro{_METRE}": 1e-6,
        'in|inch(es)?|"': 0.0254,
        "ft|foot|feet|'": 0.3048,
        "us ?ft|ft ?us|us survey f(oo|ee)t": 1200 / 3937,
        "yds?|yards?": 0.9144,
    },
    ANGLE: {
        _RADIAN: 1.0,
        f"(m|milli){_RADIAN}": 1e-3,
        "°|(decimal )?deg(ree)?s?": DEGREE,
        "gons?": math.pi / 200,
    },
    TIME: {
        f"s|{_SECOND}": 1.0,
        f"ms|(m|milli){_SECOND}": 1e-3,
        f"[uμ]s|([uμ]|micro){_SECOND}": 1e-6,
        f"ns|(n|nano){_SECOND}": 1e-9,
        "min(ute)?s?": 60.0,
    },
}
"""In metres, radians and seconds."""
EXAMPLES = {LENGTH: "m, mm, cm, km, in or ft", ANGLE: "rad or deg", TIME: "s, ms, us or ns"}

_FRAME = "world|map|local|utm|enu|gt|true|truth|ground|gps|gnss|unix|epoch|utc|ros|wgs ?84"
_PLACE = "pos|position|coord|coordinate"
_PATH = "field|pose|point|transforms?0?|translation|anchor|landmark|marker|tag"
_BEFORE, _AFTER = f"(({_FRAME}|{_PATH}) )*", f"( ({_FRAME}|{_PLACE}))*"
_TIME = "t|ts|time|stamp|time ?stamps?"
_ROTATION = "q|q rs|quat|quaternion|o|ori|orientation|r|rot|rotation"
_DIRECTIONS = {"x": "east(ing)?", "y": "north(ing)?", "z": "up|height|elevation|alt(itude)?"}
_NAMES = {
    "t": (f"{_BEFORE}header stamp", _TIME, f"{_BEFORE}({_TIME}|elapsed( time)?){_AFTER}"),
    **{
        axis: (f"([tp] ?)?{axis}", f"{_BEFORE}(({_PLACE}|p|p rs r) ?)?({axis}|{words}){_AFTER}")
        for axis, words in _DIRECTIONS.items()
    },
    **{f"q{part}": (f"q ?{part}", f"{_BEFORE}({_ROTATION}) ?{part}|{part}") for part in "xyzw"},
    **{name: (f"{_BEFORE}{name}( angle)?",) for name in ANGLES[:2]},
    "yaw": (f"{_BEFORE}yaw( angle)?", "theta|θ"),
    "latitude": (f"{_BEFORE}lat(itude)?",),
    "longitude": (f"{_BEFORE}(lon|long|lng|longitude)",),
    "status": (f"{_BEFORE}status status",),
    "key": (
        "(frame )?id|key",
        ".* id|(anchor|landmark|beacon|tag|marker|frame)(id)?",
        "(.* )?name|label",
    ),
}
"""The names of each quantity, the likeliest first."""
_KINDS = {"t": TIME} | dict.fromkeys(AXES, LENGTH)
_KINDS |= dict.fromkeys((*ANGLES, "latitude", "longitude"), ANGLE)


class Column(NamedTuple):
    """`name` is in lower case, with one space between its words, and without the unit."""

    place: int
    name: str = ""
    unit: str = ""
    quantity: str = ""
    rank: int = 0
    """Of two columns for one quantity, the lower is meant."""

    @property
    def kind(self) -> str | None:
        """What its unit must measure, if the name tells."""
        return _KINDS.get(self.quantity)


def unit_size(unit: str, *kinds: str | None) -> float | None:
    """In SI units, if it is a unit of one of these kinds."""
    sizes = (pair for kind in kinds if kind for pair in _UNITS[kind].items())
    return next((size for names, size in sizes if re.fullmatch(names, unit)), None)


def parse_unit(text: str) -> str:
    """Without brackets, and without words that only name a frame, as in `(m, ENU)`."""
    text = unicodedata.normalize("NFKC", text).lower()
    text = re.sub(rf"\b({_FRAME}|east|north|up|agl|a?msl)\b|\bin (?=\w)|[()\[\],]", " ", text)
    return " ".join(text.split()).strip("-–—=_")


@lru_cache(maxsize=1024)
def _quantity(name: str) -> tuple[str, int]:
    for quantity, patterns in _NAMES.items():
        for rank, pattern in enumerate(patterns):
            if re.fullmatch(pattern, name):
                return quantity, rank
    return "", 0


def parse_column(place: int, cell: str) -> Column:
    """From a cell such as `X [mm]`, `yaw_deg`, `header.stamp.sec` or `p_RS_R_x [m]`."""
    text, *bracketed = re.split(r"[(\[]", cell, maxsplit=1)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFKC", text)).lower()
    name, unit = " ".join(re.findall(r"[^\W_]+|°", text)), parse_unit("".join(bracketed))
    whole = Column(place, name, unit, *_quantity(name))
    if unit or whole.quantity:
        return whole
    stem, _, last = name.rpartition(" ")
    stem = stem.removesuffix(" in")
    if not stem and unit_size(last, TIME):
        return Column(place, name, last, "t", len(_NAMES["t"]))
    split = Column(place, stem, last, *_quantity(stem))
    if split.kind:
        return split if unit_size(last, split.kind) else whole
    # `bias_mm` is a length, but `flow_in` and `counts_per_mm` are not.
    if not stem or split.quantity or last == "in" or "/" in text or stem.endswith(" per"):
        return whole
    return split if unit_size(last, LENGTH, ANGLE) else whole
