"""The samplers, warm and on one core: the paper's example, and real routes in legs."""

import json
import logging
import os
import tempfile
import time
from collections import Counter
from pathlib import Path

from benchmarks.recordings import BAGS, DATA
from benchmarks.timing import whole_command
from rspkf_ros import load_model, run_bag
from rspkf_ros.adversary.samplers.chains import SAMPLERS
from rspkf_ros.adversary.samplers.sampling import draw_samples
from rspkf_ros.share import share_path


def _papers_example() -> None:
    model = load_model(share_path("config/worst_case.yaml"))
    for steps, tolerance, samples in ((51, 2e-4, 500), (400, 0.01, 1)):
        for sampler in SAMPLERS:
            attacked = model.changed({"filter.tolerance": tolerance})
            draw_samples(attacked, 5, sampler=sampler)
            start = time.perf_counter()
            report = draw_samples(attacked, steps, samples, sampler=sampler).diagnostics
            print(
                f"{steps} steps, c = {tolerance:g}, {samples} samples, {sampler:7}: "
                f"{time.perf_counter() - start:5.1f} s, acceptance {report.acceptance:.0%}, "
                f"effective size {report.ess:.0f}, R-hat {report.r_hat:.2f}",
                flush=True,
            )


def _legs(name: str, model: Path, bag: Path, output: Path, *options: object) -> float:
    """Attack a route, and filter the bag that comes of it. Returns the attack's CPU seconds."""
    options += ("--legs", "--jobs", 1, "--force")
    before = sum(os.times()[2:4])
    _, megabytes = whole_command("attack", model, "--like", bag, "-o", output, *options)
    seconds = sum(os.times()[2:4]) - before
    legs = json.loads((output / "attack.json").read_text())["legs"]
    statuses = Counter(e.status for e in run_bag(output / "model.yaml", output / "sample_000"))
    print(
        f"{name:10} {statuses.total():6,} messages: {seconds:5.1f} s, {megabytes:.0f} MB, "
        f"{sum(leg['mixed'] for leg in legs)} of {len(legs)} legs mixed, "
        f"{statuses.total() - statuses['used']} messages refused",
        flush=True,
    )
    return seconds


def _real_routes(output: Path) -> None:
    examples = DATA.parent / "examples"
    labyrinth = "labyrinth", examples / "labyrinth.yaml", DATA / "labyrinth", output
    _legs(*labyrinth, "--tolerance", 0.001, "--steps", 5)  # Fills the cache.
    idle, tenth, whole = (
        _legs(*labyrinth, "--tolerance", 0.001, "--steps", steps) for steps in (5, 727, 7273)
    )
    print(f"Ten times the route takes {(whole - idle) / (tenth - idle):.1f} times as long to draw.")
    for model in [*sorted(examples.glob("first/*.yaml")), share_path("config/car.yaml")]:
        bag = DATA / BAGS.get(model.stem, model.stem)
        _legs(model.stem, model, bag, output, "--steps", 1000)


def main() -> None:
    logging.disable(logging.WARNING)
    _papers_example()
    if not DATA.is_dir():
        print(f"Skipped: no recordings in {DATA}. Set RSPKF_DATA.")
        return
    with tempfile.TemporaryDirectory() as folder:
        _real_routes(Path(folder, "attack"))


if __name__ == "__main__":
    main()
