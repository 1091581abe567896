"""The figures of two filters, side by side."""

from collections.abc import Callable, Mapping
from typing import Any

from rspkf_ros.analysis.evaluation.assessment import Figures
from rspkf_ros.analysis.tables import Table, figure

UNITS = {"position": " (m)", "orientation": " (rad)"}
_MOST_NAMES = 24
_CHANNEL: dict[str, Callable[[Figures], float]] = {
    "bias": lambda figures: figures["bias"],
    "rms": lambda figures: figures["rms"],
    "NIS": lambda figures: figures["nis"],
    "lag-1 correlation": lambda figures: figures["autocorrelation"][0],
    "overconfidence": lambda figures: figures["overconfidence"],
}


def tables(filters: Mapping[str, Figures]) -> dict[str, Table]:
    """By title. The first filter is the user's."""
    made = {
        "Error against truth": _errors(filters),
        "Messages": _messages(filters),
        "Innovations": _innovations(filters),
        "Learnt noise": _learnt(next(iter(filters.values()))["learnt"]),
        "Error terms": _terms(next(iter(filters.values()))),
    }
    return {title: table for title, table in made.items() if table.rows}


def _errors(filters: Mapping[str, Figures]) -> Table:
    rows = []
    for name, first in next(iter(filters.values()))["errors"].items():
        each, unit = [f["errors"][name] for f in filters.values()], UNITS.get(name, "")
        labels = {"rmse": f"RMSE{unit}", "max": f"largest error{unit}"}
        labels |= {"nees": "NEES per degree of freedom", "median_nees": "median NEES"}
        rows += [[f"{name} {text}", *(figure(e[k]) for e in each)] for k, text in labels.items()]
        for part in list(first["rmse_by_name"])[:_MOST_NAMES] if name == "state" else ():
            rows.append([f"{part} RMSE", *(figure(e["rmse_by_name"][part]) for e in each)])
    return Table(["error", *filters], rows)


def _messages(filters: Mapping[str, Figures]) -> Table:
    rows = []
    for name in next(iter(filters.values()))["sensors"]:
        for label, figures in filters.items():
            sensor = figures["sensors"][name]
            used = sensor["messages"].get("used", 0)
            refused = {word: n for word, n in sensor["messages"].items() if word != "used"}
            counts = [f"{used:,}", _counts(refused), _counts(sensor["parts_left_out"])]
            rows.append(
                [name, label, *counts, *map(figure, (sensor["nis"], sensor["median_theta"]))]
            )
    head = ["source", "filter", "used", "refused", "parts left out", "NIS per value", "median θ"]
    return Table(head, rows)


def _learnt(learnt: Figures) -> Table:
    factors = {f"process noise of {name}": value for name, value in learnt["noise_scale"].items()}
    for sensor, channels in learnt["variance_scale"].items():
        factors |= {f"variance of {sensor}.{name}": value for name, value in channels.items()}
    return Table(["learnt", "factor"], [[name, figure(value)] for name, value in factors.items()])


def _terms(own: Figures) -> Table:
    ranked = sorted(own["terms"].items(), key=lambda item: -item[1]["share"])
    shares = [(f"{name}: {term['text']}", term["share"]) for name, term in ranked]
    shares += [("all together (the shares overlap)", own["terms_share"])] if shares else []
    rows = [[text, f"{share:.0%}" if share >= 0 else "-"] for text, share in shares]
    return Table(["term", "of position variance"], rows)


def _counts(by_status: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} {status}" for status, count in by_status.items()) or "0"


def _innovations(filters: Mapping[str, Figures]) -> Table:
    rows: list[list[Any]] = []
    for name, sensor in next(iter(filters.values()))["sensors"].items():
        for channel in sensor["channels"]:
            for label, figures in filters.items():
                if own := figures["sensors"][name]["channels"].get(channel):
                    cells = [figure(read(own)) for read in _CHANNEL.values()]
                    white = "yes" if own["whiteness_p"] >= 0.01 else "no"
                    rows.append([f"{name}.{channel}", label, *cells, white])
    return Table(["channel", "filter", *_CHANNEL, "white"], rows)
