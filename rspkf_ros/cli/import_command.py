"""Convert robot_localization's EKF, UKF and navsat_transform settings, and name what differs.

Example: rspkf import robot_localization ekf.yaml -o model.yaml
"""

import argparse
import shlex
from pathlib import Path

from rspkf_ros.cli.options import add_output
from rspkf_ros.files import atomic_output, check_output
from rspkf_ros.model.model import load_model
from rspkf_ros.parameters.foreign_keys import NODE_SETTINGS
from rspkf_ros.parameters.parameter_file import format_parameters
from rspkf_ros.presets.robot_localization.conversion import convert


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("format", choices=["robot_localization"], help="whose file it is")
    parser.add_argument("file", metavar="FILE", type=Path, help="its parameter file")
    parser.add_argument(
        "more", metavar="MORE", type=Path, nargs="*", help="further files, as for navsat_transform"
    )
    parser.add_argument("--node", help="take only this filter, if there are several")
    add_output(parser, "the model file to write")


def run(args: argparse.Namespace) -> None:
    paths = [args.file, *args.more]
    check_output(args.output, args.force, *paths)
    models, notes = convert(paths, args.node)
    for model in models.values():  # So that no broken model is ever written.
        load_model({key: value for key, value in model.items() if key not in NODE_SETTINGS})
    names = [pattern.rpartition("/")[2] for pattern in models] if len(models) > 1 else []
    output = shlex.quote(str(args.output))
    launch = f"Start it with: ros2 launch rspkf_ros filter.launch.py params_file:={output}"
    notes.append(f"{launch} node_name:={','.join(names)}" if names else launch)
    # A key from the user's file must not be able to end its comment.
    lines = [note if note.isprintable() else repr(note)[1:-1] for note in notes]
    with atomic_output(args.output, args.force) as draft:
        comments = "".join(f"# {line}\n" for line in ["Converted from robot_localization.", *lines])
        sections = "".join(format_parameters(model, node) for node, model in models.items())
        draft.write_text(comments + sections, encoding="utf-8")
    print("\n".join(lines))
    choice = f" --node {names[-1]}" if names else ""
    print(f"Wrote {args.output}. Try it with: rspkf check {output} BAG{choice}")
