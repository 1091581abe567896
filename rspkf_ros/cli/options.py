"""Arguments and progress bars that the commands share."""

import argparse
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from tqdm import tqdm

from rspkf_ros.bags.playback import with_bag_types
from rspkf_ros.bags.reader import Bag
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.state.leg_start import START_IN_BAGS
from rspkf_ros.model.model import Model, load_model
from rspkf_ros.parameters.parameter_file import NODE_NAME


def add_model(parser: argparse.ArgumentParser) -> None:
    """MODEL and --node."""
    parser.add_argument("model", metavar="MODEL", type=Path, help="a parameter file")
    parser.add_argument(
        "--node", default=NODE_NAME, help="whose section of the file to use (default: %(default)s)"
    )


def add_bag(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    """BAG."""
    about = "a rosbag2 folder, an .mcap or .db3 file, or a ROS 1 .bag"
    parser.add_argument(
        "bag", metavar="BAG", type=Path, nargs="?" if optional else None, help=about
    )


def add_output(parser: argparse.ArgumentParser, about: str, required: bool = True) -> None:
    """-o and --force."""
    parser.add_argument("-o", "--output", metavar="OUT", type=Path, required=required, help=about)
    parser.add_argument("--force", action="store_true", help="replace what rspkf wrote before")


def model_of(args: argparse.Namespace) -> Model:
    """The model that `add_model` asked for, with the types of the command's bag, if it has one."""
    model = load_model(args.model, args.node)
    if path := getattr(args, "bag", None) or getattr(args, "like", None):
        # The command opens the bag again, and tells of its faults then.
        try:
            with quiet():
                bag = Bag(path)
        except RspkfError:
            return model
        with bag:
            return with_bag_types(model, bag)
    return model


def warn_of_legs(bag: Bag) -> None:
    """For a command that filters a bag's readings again, without the starts of its legs."""
    if bag.find(START_IN_BAGS) and bag.topics[START_IN_BAGS].count > 1:
        logging.getLogger("rspkf").warning(
            "%s is an attack in legs, between which the truth jumps. The filter's own scores allow "
            "for that, but innovations, smoothing and tuning do not.",
            bag.path,
        )


def progress_bar(total: int, unit: str, about: str = "") -> tqdm:
    """A bar on a terminal's standard error, for work that takes over a second."""
    return tqdm(
        total=total, unit=f" {unit}", desc=about or None, delay=1, leave=False, disable=None
    )


@contextmanager
def growing_bar(unit: str, about: str) -> Iterator[Callable[[int, int], None]]:
    """A `progress_bar` that is told how much is done, and how much is known of the whole."""
    with progress_bar(0, unit, about) as bar:

        def progress(done: int, total: int) -> None:
            bar.total = total
            bar.update(done - bar.n)

        yield progress


@contextmanager
def quiet() -> Iterator[None]:
    """Silence the log, for a run whose troubles are reported in another way."""
    log = logging.getLogger("rspkf")
    level = log.level
    log.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        log.setLevel(level)
