"""Draw a small model's worst-case data, and replay it into the real filter node.

It does so once with the robust filter and once with the standard one, on this machine only.

Example: rspkf demo -o rspkf_demo
"""

import argparse
import json
import os
import time
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from rspkf_ros.adversary.attack_files import MODEL_FILE, write_bags
from rspkf_ros.adversary.sampling import draw_samples
from rspkf_ros.adversary.schedule import regular_readings
from rspkf_ros.adversary.template import blank_template
from rspkf_ros.analysis.replay.picture import draw
from rspkf_ros.analysis.tables import Table, figure
from rspkf_ros.bags.layout import find_bags
from rspkf_ros.cli.children import child, loopback_environment, node_command
from rspkf_ros.cli.options import add_output
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output
from rspkf_ros.model.model import Model, load_model
from rspkf_ros.share import share_path

_STEPS, _BAGS = 300, 12
_TIME_LIMIT = 600.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output(parser, "a folder for the bags, reports and plot (default: %(default)s)", False)
    parser.set_defaults(output=Path("rspkf_demo"))
    parser.add_argument("--seed", type=int, default=0, help="of the attack (default: 0)")


def _attack(model: Model, seed: int, folder: Path) -> None:
    packed = regular_readings(model, _STEPS, None, {})
    samples = draw_samples(model, packed=packed, samples=_BAGS, seed=seed, jobs=1)
    settings = {"seed": seed, "samples": _BAGS, "steps": _STEPS}
    write_bags(folder, blank_template(model, packed), samples, settings)


def _replay(name: str, tolerance: float, folder: Path) -> dict[str, Any]:
    env, namespace = loopback_environment(folder / "ros_log"), f"/demo_{os.getpid()}"
    filtering = {"model_file": f"attack/{MODEL_FILE}", "tolerance": tolerance}
    replaying = {"bag": "attack", "states": "x y", "clock": False}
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


def _table(reports: dict[str, dict[str, Any]]) -> Table:
    rows = [
        [name, figure(report["rmse"]), figure(report["nees"]), f"{report['sent']:,}"]
        + [f"{report['lost']:,}"]
        for name, report in reports.items()
    ]
    return Table(["filter", "position RMSE (m)", "NEES (1 is honest)", "messages", "lost"], rows)


def run(args: argparse.Namespace) -> int:
    if not find_spec("rclpy"):
        raise RspkfError(
            'The demo runs real nodes. Source ROS 2, or in the checkout run: pip install ".[ros]"'
        )
    model = load_model(share_path("config/demo.yaml"))
    filters, reports = {"robust": model, "standard": model.standard()}, {}
    with atomic_output(args.output, args.force) as folder:
        folder.mkdir()
        (folder / ".rspkf").touch()
        print(f"Drawing {_BAGS} worst-case bags. A first run also compiles the filter.", flush=True)
        _attack(model, args.seed, folder / "attack")
        for name, variant in filters.items():
            print(f"Replaying them over DDS into the {name} filter.", flush=True)
            reports[name] = _replay(name, variant.settings["filter"]["tolerance"], folder)
        draw(filters, find_bags(folder / "attack"), folder / "demo.png")
    print(f"\n{_table(reports).text()}\n\nThe plot is {args.output / 'demo.png'}.")
    return 0
