"""Show a small model's filter with wrong noise figures, and then under its worst-case attack.

Each set of bags is replayed into the real filter node, on this machine only: first into an
adaptive filter and a fixed one, then into a robust filter and a standard one.

Example: rspkf demo -o rspkf_demo
"""

import argparse
import json
import os
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rspkf_ros.adversary.bags.attack_files import write_bags
from rspkf_ros.adversary.bags.template import blank_template
from rspkf_ros.adversary.routes.schedule import regular_readings
from rspkf_ros.adversary.samplers.sampling import draw_samples
from rspkf_ros.analysis.replay.picture import Contest, draw
from rspkf_ros.analysis.tables import Table, figure
from rspkf_ros.bags.layout import find_bags
from rspkf_ros.cli.children import child, loopback_environment, node_command
from rspkf_ros.cli.options import add_output
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output
from rspkf_ros.model.model import Model, load_model
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.share import share_path

_SIZES = {"nominal": (4, 1800), "attack": (12, 300)}  # Bags, and messages in each.
_FAULTS = 0.01, 10.0  # What demo_adaptive.yaml's process noise and variance are wrong by.
_TIME_LIMIT = 600.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "a folder for the bags, reports and plot (default: %(default)s)", False)
    parser.set_defaults(output=Path("rspkf_demo"))
    parser.add_argument("--seed", type=int, default=0, help="of the data (default: 0)")


def _write_bags(model: Model, kind: str, seed: int, folder: Path) -> list[Path]:
    (bags, steps), nominal = _SIZES[kind], kind == "nominal"
    packed = regular_readings(model, steps, None, {})
    samples = draw_samples(model, packed=packed, samples=bags, seed=seed, nominal=nominal, jobs=1)
    settings = {"seed": seed, "samples": bags, "steps": steps, "nominal": nominal}
    write_bags(folder / kind, blank_template(model, packed), samples, settings)
    return find_bags(folder / kind)


def _replay(name: str, model: Model, kind: str, folder: Path) -> dict[str, Any]:
    env, namespace = loopback_environment(folder / "ros_log"), f"/demo_{os.getpid()}"
    (folder / f"{name}.yaml").write_text(format_parameters(model.document.tree), encoding="utf-8")
    filtering = {"model_file": f"{name}.yaml"}
    replaying = {"bag": kind, "states": "x y", "clock": False}
    replaying |= {"report": f"{name}.json", "junit": f"{name}.xml"}
    logs = [folder / f"{name}_{node}.log" for node in ("filter", "replay")]
    with (
        child(node_command("filter_node", filtering, namespace), env, logs[0]) as filter_,
        child(node_command("replay_node", replaying, namespace), env, logs[1]) as replay,
    ):
        deadline = time.monotonic() + _TIME_LIMIT
        while replay.poll() is filter_.poll() is None and time.monotonic() < deadline:
            time.sleep(0.05)
        if replay.returncode != 0:
            lines = [line for log in logs for line in log.read_text().splitlines()[-5:]]
            raise RspkfError("The nodes did not finish. Their last lines:\n" + "\n".join(lines))
    return json.loads((folder / f"{name}.json").read_text())


def _table(reports: dict[tuple[str, str], dict[str, Any]]) -> Table:
    rows = [
        [*names, figure(report["rmse"]), figure(report["nees"]), f"{report['sent']:,}"]
        + [f"{report['lost']:,}"]
        for names, report in reports.items()
    ]
    head = ["test", "filter", "position RMSE (m)", "NEES (1 is honest)", "messages", "lost"]
    return Table(head, rows)


def run(args: argparse.Namespace) -> int:
    if not find_spec("rclpy"):
        raise RspkfError(
            'The demo runs real nodes. Source ROS 2, or in the checkout run: pip install ".[ros]"'
        )
    model, wrong = (load_model(share_path(f"config/{n}.yaml")) for n in ("demo", "demo_adaptive"))
    reports = {}
    with atomic_output(args.output, args.force) as folder:
        folder.mkdir()
        print("Drawing ordinary and worst-case bags. A first run also compiles.", flush=True)
        learning = Contest(
            "Wrong noise figures",
            {"adaptive": wrong, "fixed": wrong.changed({"filter.adaptive": False})},
            _write_bags(model, "nominal", args.seed, folder),
        )
        attack = Contest(
            "Worst-case attack",
            {"robust": model, "standard": model.standard()},
            _write_bags(model, "attack", args.seed, folder),
        )
        for kind, contest in (("nominal", learning), ("attack", attack)):
            for name, variant in contest.filters.items():
                print(f"{contest.title}: replaying over DDS into the {name} filter.", flush=True)
                reports[contest.title, name] = _replay(name, variant, kind, folder)
        draw(learning, _FAULTS, attack, folder / "demo.png")
    print(f"\n{_table(reports).text()}\n\nThe plot is {args.output / 'demo.png'}.")
    return 0
