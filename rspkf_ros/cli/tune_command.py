"""Calibrate the sensors from a bag, choose noise scales and tolerances, and write the tuned model.

Biases, scales, delays and mounts are fitted first. Then sensors are withheld in turn and
forecast, so no truth is needed. Three tenths of the bag are kept from the fit, to judge the result.

Example: rspkf tune model.yaml my_bag -o tuned.yaml
"""

import argparse
import logging

from rspkf_ros.analysis.calibration.selection import KEPT
from rspkf_ros.analysis.recording import make_track, record
from rspkf_ros.analysis.tuning import account
from rspkf_ros.analysis.tuning.improvement import improve
from rspkf_ros.analysis.tuning.objective import Reference
from rspkf_ros.analysis.tuning.tuned_file import write_tuned
from rspkf_ros.analysis.tuning.tuner import BUDGET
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
from rspkf_ros.cli.parallel_options import add_parallel
from rspkf_ros.cli.run_summary import empty_sources, faults
from rspkf_ros.cli.truth_options import add_truth, input_paths, truth_of
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import check_output
from rspkf_ros.parallel import workers

_PASSED = ("horizon", "budget", "lower", "calibrates")
_log = logging.getLogger("rspkf")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_bag(parser)
    add_output(parser, "the tuned copy of MODEL")
    add_truth(parser, f"tune against it (alone, --truth means /{TRUTH_TOPIC})")
    parser.add_argument(
        "--horizon",
        type=float,
        metavar="SECONDS",
        help="the longest outage to forecast through (default: 1/30 of the bag, at most 30)",
    )
    parser.add_argument(
        "--budget",
        type=float,
        default=BUDGET,
        metavar="SECONDS",
        help="roughly the processor time to spend on the search (default: %(default)g)",
    )
    parser.add_argument(
        "--lower",
        action="store_true",
        help="let any noise fall; for a bag with the robot's hardest motion",
    )
    parser.add_argument(
        "--no-calibration",
        dest="calibrates",
        action="store_false",
        help="change only noise and tolerances",
    )
    add_parallel(parser)


def run(args: argparse.Namespace) -> int:
    if args.output.is_dir():
        raise RspkfError(f"{args.output} is a folder. Name a file, such as tuned.yaml.")
    if (args.align or args.truth_mount) and args.truth is None:
        raise RspkfError("--align and --truth-mount move the truth, and none is used. Add --truth.")
    model = model_of(args)
    check_output(args.output, args.force, *input_paths(args), *model.files)
    with Bag(args.bag) as bag:
        warn_of_legs(bag)
        truth = truth_of(args, bag)
        total = sum(bag.topics[name].count for name in match_topics(model, bag))
        with progress_bar(total, "messages") as bar:
            recording = record(model, bag, bar.update)
        for fault in faults(recording.estimator):
            _log.warning("Before tuning: %s", fault)
        if recording.parts > 1:
            _log.warning("The bag's clock jumps. Tuning on its longest unbroken part.")
        reference = None
        if truth is not None:
            last = make_track(recording.estimator, recording.stamps[-1:], recording.beliefs[-1:])
            truth = truth.in_metres(last.datum) if last.datum or args.align else truth
            reference = Reference(truth, args.align, recording.lever(truth))
        options = {name: getattr(args, name) for name in _PASSED}
        with (
            progress_bar(0, "trials") as bar,
            workers(args.jobs, args.scheduler, bar.update) as mapper,
            quiet(),
        ):
            found = improve(recording, bag, mapper, reference, **options)
    tuning, changes = found.tuning, found.changes
    calibration, settings = account.calibration_table(found), account.settings_table(tuning)
    kept = calibration._replace(rows=[row for row in calibration.rows if row[-1] == KEPT])
    note = "\n\n".join(table.text() for table in (kept, settings) if table.rows)
    origin = f"by 'rspkf tune' on {args.bag.resolve().name}"
    note = f"Changed {origin}:\n{note}" if changes else f"Left unchanged {origin}."
    write_tuned(args.model, changes, args.output, args.force, args.node, note)
    outages = [f"{model.sources[i].name} for {s:.2g} s" for i, s in tuning.horizons.items()]
    method = f"against {truth.label}" if truth else f"withholding {', '.join(outages)}"
    print(f"Tried {tuning.trials} settings, {method}.")
    for table in (calibration, settings, account.grades_table(found)):
        print(f"\n{table.text()}\n" if table.rows else "", end="")
    print(f"\n{account.verdict(found)}", flush=True)
    for caution in account.cautions(tuning):
        _log.warning("%s", caution)
    print(f"Wrote {args.output}.")
    # Tuning may mend the other faults.
    return 1 if empty_sources(recording.estimator) else 0
