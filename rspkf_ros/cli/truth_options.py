"""The arguments that name ground truth."""

import argparse
from pathlib import Path

from rspkf_ros.analysis.truth import MOUNT, Truth, load_truth
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.errors import RspkfError


def add_truth(parser: argparse._ActionsContainer, about: str) -> None:
    """--truth, --truth-mount and --align."""
    parser.add_argument(
        "--truth",
        nargs="?",
        const=TRUTH_TOPIC,
        metavar="TOPIC_OR_FILE",
        help=f"a pose, point, odometry, fix or joint state topic, or a CSV or TUM file; {about}",
    )
    parser.add_argument(
        "--truth-mount",
        nargs="+",
        type=float,
        metavar="N",
        help="X Y Z [ROLL PITCH YAW]: where on the base the truth was measured, in m and rad",
    )
    parser.add_argument(
        "--align", action="store_true", help="first move the truth rigidly onto the estimate"
    )


def truth_of(args: argparse.Namespace, bag: Bag) -> Truth | None:
    """The truth, if any of the arguments asks for it."""
    try:
        mount = args.truth_mount and MOUNT.convert(args.truth_mount)
    except RspkfError as error:
        raise RspkfError(f"--truth-mount is X Y Z [ROLL PITCH YAW]: {error}") from None
    is_asked = args.truth is not None or args.align or mount
    return load_truth(bag, args.truth or TRUTH_TOPIC, mount) if is_asked else None


def input_paths(args: argparse.Namespace) -> list[Path]:
    """The files that no output may replace."""
    truth = [Path(args.truth)] if args.truth and Path(args.truth).is_file() else []
    return [args.model, args.bag, *truth]
