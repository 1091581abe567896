"""Write a stream of estimates as CSV, as a TUM trajectory, or as a bag."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO

import numpy as np
import orjson

from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.writer import BagWriter
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output
from rspkf_ros.fusion.estimate import Estimate
from rspkf_ros.fusion.estimator import Estimator
from rspkf_ros.fusion.outputs import output_encoder
from rspkf_ros.fusion.outputs.output_layout import POSE
from rspkf_ros.parameters.parameter_file import NODE_NAME

_BATCH = 256
_NOT_BAGS = (".bag", ".db3", ".mcap", ".txt", ".tsv", ".json", ".npz", ".yaml", ".html", ".xlsx")


def export(estimator: Estimator, estimates: Iterator[Estimate], path: Path, force: bool) -> int:
    """Write in the format that the name asks for, and return the number of estimates."""
    suffix = path.suffix.lower()
    if suffix in _NOT_BAGS:
        raise RspkfError(f"Cannot write {suffix}. Name a .csv, a .tum, or a folder for a bag.")
    if suffix == ".tum" and estimator.model.outputs is None:
        raise RspkfError("A .tum file holds poses. Set outputs.odometry.values, or write a .csv.")
    if suffix not in (".csv", ".tum"):
        with BagWriter(path, force=force) as writer:
            return _write_bag(estimator, estimates, writer)
    with atomic_output(path, force) as draft, draft.open("wb") as file:
        return (_write_csv if suffix == ".csv" else _write_tum)(estimator, estimates, file)


def _cells(texts: Iterable[str]) -> bytes:
    # A spreadsheet would run a name that starts like a formula.
    plain = [f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text for text in texts]
    line = io.StringIO()
    csv.writer(line).writerow(plain)
    return line.getvalue().removesuffix("\r\n").encode()


def _rows(numbers: object) -> list[bytes]:
    """Rows of exact decimals. orjson is ten times as fast as repr, which would rule the run."""
    text = orjson.dumps(numbers, option=orjson.OPT_SERIALIZE_NUMPY)
    return text[2:-2].split(b"],[")


def _seconds(stamp: int) -> bytes:
    return b"%s%d.%09d" % (b"-" * (stamp < 0), *divmod(abs(stamp), 1_000_000_000))


def _write_csv(estimator: Estimator, estimates: Iterator[Estimate], file: BinaryIO) -> int:
    states, places = estimator.model.states, estimator.layout.covariance_indices()
    upper = [(i, j) for i in range(len(states)) for j in range(i, len(states))]
    names = [f"cov_{states[i]}_{states[j]}" for i, j in upper]
    file.write(_cells(["t", *states, *names, "source", "status", "nis", "theta"]) + b"\n")
    columns = np.array([*range(len(states)), *(places[i][j] for i, j in upper)])
    labels: dict[tuple[str, str], bytes] = {}
    count = 0
    while batch := list(islice(estimates, _BATCH)):
        stamps, sources, statuses, nis, theta, _, beliefs, _ = zip(*batch, strict=True)
        keys = list(zip(sources, statuses, strict=True))
        labels.update({key: _cells(key) for key in set(keys) - labels.keys()})
        numbers = _rows(np.concatenate(beliefs).reshape(len(batch), -1).take(columns, axis=1))
        figures = [
            row.replace(b"null", b"nan") for row in _rows(list(zip(nis, theta, strict=True)))
        ]
        cells = zip(
            map(_seconds, stamps), numbers, map(labels.__getitem__, keys), figures, strict=True
        )
        file.write(b"\n".join(map(b",".join, cells)))
        file.write(b"\n")
        count += len(batch)
    return count


def _write_tum(estimator: Estimator, estimates: Iterator[Estimate], file: BinaryIO) -> int:
    """One line a stamp, the last estimate for it: tools for trajectories refuse repeats."""
    count, stamp, line = 0, None, b""
    for estimate in estimates:
        outputs = estimator.outputs_of(estimate) if estimator.begun else None
        if outputs is None:
            continue
        if estimate.stamp != stamp:
            file.write(line)
            count, stamp = count + 1, estimate.stamp
        line = b"%s %s\n" % (_seconds(stamp), _rows([outputs[POSE]])[0].replace(b",", b" "))
    file.write(line)
    return count


def _write_bag(estimator: Estimator, estimates: Iterator[Estimate], writer: BagWriter) -> int:
    messages = output_encoder.OutputEncoder(estimator, standard_schema())
    names = {topic: "/" + topic.replace("~", NODE_NAME).lstrip("/") for topic in messages.topics}
    for topic, type_ in messages.topics.items():
        writer.add_topic(names[topic], type_)
    count = 0
    for estimate in (estimate for estimate in estimates if estimator.begun):
        stamp, count = estimate.stamp, count + 1
        made: dict[str, bytes | None] = {
            output_encoder.STATE: messages.state(estimate),
            output_encoder.COVARIANCE: messages.covariance(estimate),
        }
        if (outputs := estimator.outputs_of(estimate)) is not None:
            for topic, make in messages.makers.items():
                made[topic] = make(stamp, outputs, estimate.belief)
        for topic, raw in made.items():
            if raw is not None:
                writer.write(names[topic], max(stamp, 0), raw)
    return count
