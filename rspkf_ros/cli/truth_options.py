"""The arguments that name ground truth."""

import argparse
from pathlib import Path

from rspkf_ros.bags.reader import TRUTH_TOPIC


def add_truth(parser: argparse.ArgumentParser, about: str) -> None:
    """--truth and --align."""
    parser.add_argument(
        "--truth",
        nargs="?",
        const=TRUTH_TOPIC,
        metavar="TOPIC_OR_FILE",
        help=f"a pose, point, odometry, fix or joint state topic, or a CSV or TUM file; {about}",
    )
    parser.add_argument(
        "--align", action="store_true", help="first move the truth rigidly onto the estimate"
    )


def input_paths(args: argparse.Namespace) -> list[Path]:
    """The files that no output may replace."""
    truth = [Path(args.truth)] if args.truth and Path(args.truth).is_file() else []
    return [args.model, args.bag, *truth]
