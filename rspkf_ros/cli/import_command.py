"""Convert a robot_localization EKF or UKF configuration, and list what has no counterpart.

Example: rspkf import robot_localization ekf.yaml -o model.yaml
"""

import argparse
from pathlib import Path

from rspkf_ros.cli.options import add_output
from rspkf_ros.files import atomic_output, check_output
from rspkf_ros.model.model import load_model
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.presets.robot_localization import convert_robot_localization


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("format", choices=["robot_localization"], help="whose file it is")
    parser.add_argument("file", metavar="FILE", type=Path, help="its parameter file")
    parser.add_argument("--node", help="which filter to take, if the file has several")
    add_output(parser, "the model file to write")


def run(args: argparse.Namespace) -> None:
    check_output(args.output, args.force, args.file)
    settings, notes = convert_robot_localization(args.file, args.node)
    load_model(settings)  # So that no broken model is ever written.
    # A key from the user's file must not be able to end its comment.
    lines = [
        "Converted from robot_localization.",
        *(repr(note)[1:-1] if not note.isprintable() else note for note in notes),
    ]
    with atomic_output(args.output, args.force) as draft:
        comments = "".join(f"# {line}\n" for line in lines)
        draft.write_text(comments + format_parameters(settings), encoding="utf-8")
    print("\n".join(lines[1:]))
    print(f"Wrote {args.output}. Try it with: rspkf check {args.output} BAG")
