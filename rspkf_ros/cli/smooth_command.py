"""Smooth a bag: like `rspkf run`, but each estimate uses the messages after it too.

Example: rspkf smooth model.yaml my_bag -o smoothed.csv
"""

import argparse

from rspkf_ros.analysis.smoothing.smoother import smooth
from rspkf_ros.bags.export import export
from rspkf_ros.bags.playback import match_topics
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.options import (
    add_bag,
    add_model,
    add_output,
    model_of,
    progress_bar,
    warn_of_legs,
)
from rspkf_ros.cli.run_summary import print_counts, report_faults
from rspkf_ros.files import check_output
from rspkf_ros.health.monitored_estimator import MonitoredEstimator


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_bag(parser)
    add_output(parser, "a .csv or .tum file; any other name becomes a bag")
    parser.add_argument("--tolerance", type=float, metavar="C", help="instead of filter.tolerance")


def run(args: argparse.Namespace) -> int:
    model = model_of(args)
    check_output(args.output, args.force, args.bag, *model.files)
    if args.tolerance is not None:
        model = model.changed({"filter.tolerance": args.tolerance})
    if model.settings["outputs"]["tf"]["odom_frame"]:
        # The bag that is written holds no odom frame to hang the base on.
        model = model.changed({"outputs.tf.odom_frame": ""})
    with Bag(args.bag) as bag:
        warn_of_legs(bag)
        total = sum(bag.topics[name].count for name in match_topics(model, bag))
        estimator = MonitoredEstimator(model)
        with progress_bar(2 * total, "messages") as bar:
            rows = export(estimator, smooth(estimator, bag, bar.update), args.output, args.force)
    print_counts(estimator)
    print(f"Wrote {rows:,} smoothed estimates to {args.output}.")
    return report_faults(estimator)
