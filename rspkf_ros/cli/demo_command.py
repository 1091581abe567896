"""Show a filter that calibrates itself, rides through a failed sensor, and meets a rare run.

A simulated rover drives one route many times, in a search for its rare failures. Three of those
drives are replayed into the real filter node, on this machine only.

Example: rspkf demo -o rspkf_demo
"""

import argparse
import json
import os
import shlex
import shutil
import subprocess
import time
from collections.abc import Iterator, Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rspkf_ros.adversary.bags.attack_files import MODEL_FILE
from rspkf_ros.analysis.demo.drives import BAGS, CHANCE, FAULT_SECONDS, FAULTY, ORDINARY, Drives
from rspkf_ros.analysis.demo.picture import HEADINGS, draw
from rspkf_ros.analysis.failures.failure_report import FailureReport
from rspkf_ros.analysis.tables import Table, figure
from rspkf_ros.cli.children import child, loopback_environment, node_command
from rspkf_ros.cli.options import add_output
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output
from rspkf_ros.fusion.engine.warm_up import warm_up
from rspkf_ros.model.model import load_model
from rspkf_ros.share import share_path

Outcomes = Mapping[str, Mapping[str, Any]]
"""The replay node's report on each bag, by name."""

_MODEL = "config/demo_rover.yaml"
_TIME_LIMIT = 600.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "a folder for the bags, reports and plot (default: %(default)s)", False)
    parser.set_defaults(output=Path("rspkf_demo"))
    parser.add_argument("--seed", type=int, default=0, help="of the data (default: 0)")


def _await_outcomes(filter_: subprocess.Popen, replay: subprocess.Popen, folder: Path) -> Outcomes:
    deadline = time.monotonic() + _TIME_LIMIT
    while replay.poll() is filter_.poll() is None and time.monotonic() < deadline:
        time.sleep(0.05)
    if replay.returncode != 0:
        lines = [line for log in folder.glob("*.log") for line in log.read_text().splitlines()[-5:]]
        raise RspkfError("The nodes did not finish. Their last lines:\n" + "\n".join(lines))
    bags = json.loads((folder / "replay.json").read_text())["bags"]
    return {Path(outcome["bag"]).name: outcome for outcome in bags}


def _simulate_and_replay(seed: int, folder: Path) -> tuple[Drives, Outcomes]:
    warm_up()  # Here, where its progress is seen, and not in the node.
    model = load_model(shutil.copyfile(share_path(_MODEL), folder / MODEL_FILE))
    env, namespace = loopback_environment(folder / "ros_log"), f"/demo_{os.getpid()}"
    filtering = {"model_file": MODEL_FILE, "use_sim_time": True}
    replaying = {"bag": "bags", "report": "replay.json", "junit": "replay.xml"}
    filter_command = node_command("filter_node", filtering, namespace)
    replay_command = node_command("replay_node", replaying, namespace)
    # The filter's node starts up while the search runs.
    with child(filter_command, env, folder / "filter.log") as filter_:
        print("Searching a rover's route for rare failures.", flush=True)
        drives = Drives(model, seed)
        drives.write(folder / "bags")
        print(f"Replaying {len(BAGS)} of its drives over DDS into the filter's node.", flush=True)
        with child(replay_command, env, folder / "replay.log") as replay:
            return drives, _await_outcomes(filter_, replay, folder)


def _first_warning(drives: Drives, outcomes: Outcomes) -> tuple[float | None, str]:
    """When the node first warned of the gyro during its fault, and what it said."""
    for warning in outcomes[FAULTY]["warnings"]:
        seconds = warning["t"] - drives.stamps[0] / 1e9
        if warning["source"] == "gyro" and seconds >= FAULT_SECONDS[0]:
            return seconds, f"At {seconds:.0f} s, /diagnostics says: gyro: {warning['message']}"
    return None, "The filter does not name it."


def _story(drives: Drives, outcomes: Outcomes, warning: str) -> Iterator[list[str]]:
    """The lines under each of `HEADINGS`."""
    yield [
        f"The {term.label} is {term.true[-1]:.2f}{term.unit}. It learns {term.mean[-1]:.2f} ± "
        f"{term.deviation[-1]:.2f}{term.unit}."
        for term in drives.learning
    ]
    ours, plain = outcomes[FAULTY], drives.plain_errors.summary()
    yield [
        f"The gyro sticks from {FAULT_SECONDS[0]:g} to {FAULT_SECONDS[1]:g} s.",
        warning,
        f"The position is {figure(ours['max_error'])} m off at most, with a NEES of "
        f"{figure(ours['nees'])}, where 1 is honest.",
        f"A plain filter, with no error terms, bank or tolerance, is {figure(plain['max'])} m off, "
        f"with a NEES of {figure(plain['nees'])}.",
    ]
    report = FailureReport(drives.failures, int(drives.stamps[0]), has_truth=False)
    yield [report.headline(), *report.findings(), *drives.failures.warnings()]


def _table(outcomes: Outcomes) -> Table:
    head = ["through the nodes", "RMSE (m)", "largest (m)", "NEES", "messages", "lost", "warned of"]
    rows = []
    for name in BAGS:
        figures = (figure(outcomes[name][key]) for key in ("rmse", "max_error", "nees"))
        counts = (f"{outcomes[name][key]:,}" for key in ("sent", "lost"))
        warned = dict.fromkeys(warning["source"] for warning in outcomes[name]["warnings"])
        rows.append([name, *figures, *counts, ", ".join(warned) or "-"])
    return Table(head, rows)


def run(args: argparse.Namespace) -> int:
    if not find_spec("rclpy"):
        raise RspkfError(
            'The demo runs real nodes. Source ROS 2, or in the checkout run: pip install ".[ros]"'
        )
    with atomic_output(args.output, args.force) as folder:
        folder.mkdir()
        drives, outcomes = _simulate_and_replay(args.seed, folder)
        named_at, warning = _first_warning(drives, outcomes)
        draw(drives, named_at, folder / "demo.png")
    for heading, lines in zip(HEADINGS, _story(drives, outcomes, warning), strict=True):
        print(f"\n{heading}", *lines, sep="\n   ")
    model, bag = (shlex.quote(str(args.output / n)) for n in (MODEL_FILE, f"bags/{ORDINARY}"))
    print(f"\n{_table(outcomes).text()}\n\nThe plot is {args.output / 'demo.png'}.")
    print(f"A search of {drives.failures.run_count} runs can miss a kind of failure. For more:")
    print(f"   rspkf attack {model} --like {bag} --chance {CHANCE:g} -o attack")
    return 0
