"""The entry point: choose a command, and turn its errors into one line."""

import argparse
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence

from rspkf_ros.errors import RspkfError
from rspkf_ros.termination import termination_signals

COMMANDS = {
    "demo": "show calibration, a failed sensor and a rare run, through both real nodes",
    "init": "draft a model from what a bag holds",
    "check": "explain a model and every problem in it",
    "run": "filter a bag offline",
    "smooth": "estimate each moment from the whole bag",
    "attack": "search a route for rare failures, or draw least favorable data",
    "eval": "score and plot a bag, beside the standard filter",
    "tune": "keep what the filter learns from a bag, and fit its noise",
    "study": "rerun one of the paper's experiments",
    "cache": "compile the filter ahead of time, for a robot with no compiler",
    "import": "convert another estimator's configuration",
}
"""Each is a module here with `add_arguments(parser)` and `run(args)`. Its docstring is its help."""


def build_parser(chosen: str | None) -> argparse.ArgumentParser:
    """It knows the arguments of the chosen command alone."""
    parser = argparse.ArgumentParser(
        prog="rspkf",
        description="A robust sigma-point state estimator for ROS 2.",
        epilog="Example: rspkf run model.yaml my_bag -o estimates.csv",
    )
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(
            name, help=summary, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        # Only the chosen command is imported: together they take seconds.
        if name == chosen:
            module = importlib.import_module(f"rspkf_ros.cli.{name}_command")
            command.description = module.__doc__
            module.add_arguments(command)
            command.set_defaults(run=module.run)
    return parser


def _interrupt(*_: object) -> None:
    # A closing terminal sends two signals, and the second must not break into the cleaning up.
    if not isinstance(sys.exc_info()[1], KeyboardInterrupt):
        raise KeyboardInterrupt


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command. Set RSPKF_DEBUG to see tracebacks."""
    argv = sys.argv[1:] if argv is None else argv
    logging.basicConfig(format="%(levelname)s: %(message)s")
    for level in (logging.WARNING, logging.ERROR):
        logging.addLevelName(level, logging.getLevelName(level).lower())
    for number in termination_signals():
        signal.signal(number, _interrupt)
    try:
        args = build_parser(argv[0] if argv else None).parse_args(argv)
        return args.run(args) or 0
    except KeyboardInterrupt:
        print("Stopped.", file=sys.stderr)
        return 130
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("RSPKF_DEBUG"):
            raise
        for line in _explain(error):
            print(f"error: {line}", file=sys.stderr)
        return 1


def _explain(error: Exception) -> Sequence[str]:
    if isinstance(error, RspkfError):
        return getattr(error, "problems", [str(error)])
    if isinstance(error, ModuleNotFoundError):
        return [f"{error}. The commands need more than the node does: see docs/install.md."]
    if isinstance(error, OSError | MemoryError):
        return [f"{str(error) or 'Out of memory'}. No output was written."]
    return [f"a bug in rspkf: {error!r}. Run again with RSPKF_DEBUG=1, and report the traceback."]
