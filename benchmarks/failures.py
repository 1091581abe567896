"""The search for rare failures, warm and on every core: its cost and its figures."""

import contextlib
import json
import logging
import subprocess
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.recordings import BAGS, DATA
from rspkf_ros import Model, load_model, run_bag
from rspkf_ros.adversary.routes.largest_error import loss_named
from rspkf_ros.adversary.routes.recorded_template import recorded_template
from rspkf_ros.adversary.routes.whole_route import RouteTrial
from rspkf_ros.analysis.failures.true_route import true_route
from rspkf_ros.bags.playback import with_bag_types
from rspkf_ros.bags.reader import Bag

EXAMPLES = DATA.parent / "examples"
_COSTLY = ("euroc", "husky_inertial")


def _search(model: Path, output: Path, *options: object) -> tuple[dict[str, Any], float, float]:
    """The report, the seconds, and the peak megabytes of all its processes together."""
    bag = DATA / BAGS.get(model.stem, model.stem)
    words = ["attack", model, "--like", bag, "-o", output, "--force", *options]
    command, began, peak = [sys.executable, "-m", "rspkf_ros", *map(str, words)], time.time(), 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as child:
        while child.poll() is None:
            with contextlib.suppress(psutil.Error):
                own = psutil.Process(child.pid)
                peak = max(peak, sum(p.memory_info().rss for p in [own, *own.children(True)]))
            time.sleep(0.25)
    if child.returncode:
        raise SystemExit(f"The attack on {model} failed.")
    return json.loads((output / "attack.json").read_text()), time.time() - began, peak / 1e6


def _figure(report: dict[str, Any]) -> str:
    return "{error:.3g} ({low:.3g} to {high:.3g})".format(**report["exceedance"][-1])


def _seconds_a_run(model: Model, steps: int) -> float:
    with Bag(DATA / "labyrinth") as bag:
        model = with_bag_types(model, bag)
        template = recorded_template(model, bag, steps, whole=True)
    route = true_route(model, template.packed)
    trial, seconds = RouteTrial(model, route, template.precisions(), loss_named(model, None)), []
    for seed in range(11):
        began = time.perf_counter()
        trial(np.random.default_rng(seed).standard_normal(trial.size))
        seconds.append(time.perf_counter() - began)
    return float(np.median(seconds))


def cost(output: Path) -> None:
    models = EXAMPLES / "labyrinth.yaml", EXAMPLES / "first/labyrinth.yaml"
    for model in models:
        _search(model, output, "--chance", 0.1, "--runs", 20, "--steps", 100)  # Fills the cache.
        report, seconds, megabytes = _search(model, output, "--chance", 1e-4)
        runs, plain = (report["diagnostics"][key] for key in ("runs", "plain_runs"))
        print(
            f"{model.relative_to(EXAMPLES)} at 1e-4: {_figure(report)} m in {seconds:.0f} s and "
            f"{megabytes:.0f} MB; {runs:,} runs, or {runs / plain:.1%} of plain Monte Carlo's",
            flush=True,
        )
    for model in models:
        tenth, whole = (_seconds_a_run(load_model(model), steps) for steps in (727, 7273))
        print(f"Ten times the route: a run takes {whole:.3f} s, not {tenth:.3f} s.")


def first_files(output: Path) -> None:
    for model in sorted(EXAMPLES.glob("first/*.yaml")):
        options = "--chance", 1e-3, "--no-standard", *["--runs", 50] * (model.stem in _COSTLY)
        report, seconds, megabytes = _search(model, output, *options)
        statuses = Counter(e.status for e in run_bag(output / "model.yaml", output / "sample_000"))
        recorded, bag = report["recorded_error"], report["bags"]["sample_000"]
        print(
            f"{model.stem:15} at 1e-3: {_figure(report)} {report['unit']}, replayed as "
            f"{bag['replayed_error']:.3g}; recorded {recorded and round(recorded, 3)}; "
            f"{seconds:.0f} s, {megabytes:.0f} MB; {dict(statuses)}\n    "
            + "; ".join(cause["words"] for cause in report["causes"][:2]),
            flush=True,
        )


def main() -> None:
    logging.disable(logging.WARNING)
    if not DATA.is_dir():
        print(f"Skipped: no recordings in {DATA}. Set RSPKF_DATA.")
        return
    with tempfile.TemporaryDirectory() as folder:
        for part in (cost, first_files):
            if part.__name__ in (sys.argv[1:] or [part.__name__]):
                part(Path(folder, "attack"))


if __name__ == "__main__":
    main()
