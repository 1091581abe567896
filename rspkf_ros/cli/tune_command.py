"""Keep what the filter learns from a bag, fit the remaining noise, and write the tuned model.

The sensors' scales, offsets, delays and mounts become priors. No truth is needed. A change is
written only if the bag is likelier with it, and the covariance no less honest.

Example: rspkf tune model.yaml my_bag -o tuned.yaml
"""

import argparse
import logging
from functools import partial

from tqdm import tqdm

from rspkf_ros.analysis.recording import Recording, make_track, record
from rspkf_ros.analysis.tuning import account
from rspkf_ros.analysis.tuning.budget import BUDGET, most_messages
from rspkf_ros.analysis.tuning.objective import Reference
from rspkf_ros.analysis.tuning.tuned_file import write_tuned
from rspkf_ros.analysis.tuning.tuner import Options, Tuner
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
from rspkf_ros.model.model import Model
from rspkf_ros.parallel import workers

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
        help="the outage that the covariance must cover (default: 1/30 of the bag, at most 30)",
    )
    parser.add_argument(
        "--budget",
        type=float,
        default=BUDGET,
        metavar="SECONDS",
        help="the processor time to spend in all (default: %(default)g)",
    )
    parser.add_argument(
        "--lower",
        action="store_true",
        help="let any noise or tolerance fall; for a bag with the robot's hardest motion",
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
    if not args.budget > 0:
        raise RspkfError(f"--budget is {args.budget:g}. Give some seconds, such as {BUDGET:g}.")
    model = model_of(args)
    if model.settings["filter"]["adaptive"]:
        # It would undo each change of noise. What is tuned is where it starts from.
        model = model.changed({"filter.adaptive": False})
    check_output(args.output, args.force, *input_paths(args), *model.files)
    with Bag(args.bag) as bag:
        warn_of_legs(bag)
        truth = truth_of(args, bag)
        counts = {own: bag.topics[name].count for name, own in match_topics(model, bag).items()}
        total = sum(counts.values())
        most = most_messages(model, args.budget, (bag.end - bag.start) / 1e9 / max(total, 1))
        read = partial(_read, bag, min(most, total), most)
        recording = read(model)
        # A sensor may be silent in the part that was read, and still be in the bag.
        has_empty = any(not (s.settings["optional"] or counts[s.topic]) for s in model.sources)
        for fault in faults(recording.estimator):
            if has_empty or fault not in empty_sources(recording.estimator):
                _log.warning("Before tuning: %s", fault)
        if most < total:
            _log.warning("Using %d of %d messages. A larger --budget uses more.", most, total)
        if recording.parts > 1:
            _log.warning("The bag's clock jumps. Tuning on its longest unbroken part.")
        reference = None
        if truth is not None:
            last = make_track(recording.estimator, recording.stamps[-1:], recording.beliefs[-1:])
            truth = truth.in_metres(last.datum) if last.datum or args.align else truth
            reference = Reference(truth, args.align, recording.lever(truth))
        options = Options(*(getattr(args, name) for name in Options._fields))
        with (
            progress_bar(0, "trials") as bar,
            workers(args.jobs, args.scheduler, bar.update) as mapper,
            quiet(),
        ):
            say = partial(_say, bar)
            tuner = Tuner(recording, options, reference, say)
            method = f"against {truth.label}" if truth else "with no truth"
            say(f"Tuning on {len(recording.messages):,} messages, {method}.")
            tuner.tune(read, mapper)
    changed = account.changes_table(model, tuner.changes).text()
    origin = f"by 'rspkf tune' on {args.bag.resolve().name}"
    note = f"Changed {origin}:\n{changed}" if tuner.changes else f"Left unchanged {origin}."
    write_tuned(args.model, tuner.changes, args.output, args.force, args.node, note)
    print(f"\n{changed if tuner.changes else 'Nothing better was found, so no value changed.'}")
    print(f"\n{account.grades_table(tuner).text()}\n", flush=True)
    for caution in dict.fromkeys(tuner.cautions):
        _log.warning("%s", caution)
    print(f"Wrote {args.output}.")
    # Tuning may mend the other faults.
    return 1 if has_empty else 0


def _read(bag: Bag, total: int, most: int, model: Model) -> Recording:
    with progress_bar(total, "messages") as bar:
        return record(model, bag, bar.update, most=most)


def _say(bar: tqdm, text: str) -> None:
    """A line for each step, since a log or a pipe gets no bar."""
    bar.clear()
    print(text, flush=True)
