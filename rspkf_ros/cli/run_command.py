"""Filter a bag offline, in order of arrival, with the same numbers as the node.

Example: rspkf run model.yaml my_bag -o estimates.csv
"""

import argparse

from rspkf_ros.bags.export import export
from rspkf_ros.bags.playback import match_topics, play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.options import add_bag, add_model, add_output, model_of, progress_bar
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
    with Bag(args.bag) as bag:
        total = sum(bag.topics[name].count for name in match_topics(model, bag))
        model.keep_library()
        estimator = MonitoredEstimator(model)
        with progress_bar(total, "messages") as bar:
            rows = export(estimator, play(estimator, bag, bar.update), args.output, args.force)
    print_counts(estimator)
    print(f"Wrote {rows:,} estimates to {args.output}.")
    return report_faults(estimator)
