"""Draft a commented model from what a bag holds, and try it on that bag.

Truth, commands, other filters' outputs and copies are left out.

Example: rspkf init my_bag -o model.yaml
"""

import argparse
import os
from pathlib import Path

from rspkf_ros.analysis.drafting.drafter import draft, try_out, unusable_topics
from rspkf_ros.analysis.drafting.plan import FINDINGS, Plan, printable
from rspkf_ros.analysis.drafting.roles import warn_of_unusable
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.options import add_bag, add_output, progress_bar, quiet
from rspkf_ros.cli.run_summary import print_counts, report_faults
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output, check_output
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.parameters.column_names import AXES
from rspkf_ros.parameters.table_files import POSE_COLUMNS, read_table
from rspkf_ros.presets.robots import PRESETS

_TABLES = {
    "anchors": ("range", AXES, "Its ranges come from"),
    "markers": ("markers", POSE_COLUMNS, "It has seen"),
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_bag(parser)
    add_output(parser, "the model file")
    parser.add_argument(
        "--preset", choices=PRESETS, help="instead of the one that the bag suggests"
    )
    parser.add_argument(
        "--anchors", type=Path, metavar="CSV", help="the places of the anchors of a Range topic"
    )
    parser.add_argument(
        "--markers", type=Path, metavar="CSV", help="the poses of markers: id,x,y,z,roll,pitch,yaw"
    )
    for flag, about in (("--use", "a sensor, whatever it looks like"), ("--ignore", "left out")):
        parser.add_argument(
            flag, action="append", default=[], metavar="TOPIC", help=f"is {about}; may be repeated"
        )


def run(args: argparse.Namespace) -> int:
    if args.output.is_dir():
        raise RspkfError(f"{args.output} is a folder. Name a file, such as model.yaml.")
    given = {name: path for name in _TABLES if (path := getattr(args, name))}
    check_output(args.output, args.force, args.bag, *given.values())
    with Bag(args.bag) as bag:
        plan, estimator = _tried_draft(bag, args, given)
    plan.findings = [finding.text for finding in estimator.health.findings()]
    for name, path in (entry for entry in given.items() if not entry[1].is_absolute()):
        plan.set(f"tables.{name}", os.path.relpath(path.resolve(), args.output.resolve().parent))
    title = (
        f"Drafted by 'rspkf init' from {args.bag.resolve().name}. Read it, then 'rspkf tune' it."
    )
    with atomic_output(args.output, args.force) as file:
        file.write_text(plan.text(title), "utf-8")
    print("\n".join(map(printable, _account(plan))), end="\n\nOn this bag:\n")
    print_counts(estimator)
    print(f"Wrote {args.output}.")
    return report_faults(estimator)


def _tried_draft(
    bag: Bag, args: argparse.Namespace, tables: dict[str, Path]
) -> tuple[Plan, MonitoredEstimator]:
    """A sensor that proves useless may have decided the preset, so the draft then starts anew."""
    use = {bag.require(topic) for topic in args.use}
    ignore = {bag.require(topic): "ignored, as asked." for topic in args.ignore}
    while True:
        plan = draft(
            bag, args.preset, {n: path.resolve() for n, path in tables.items()}, use, ignore
        )
        for name, path in tables.items():
            _check_table(plan, name, path)
        with progress_bar(0, "messages") as bar, quiet():
            estimator = try_out(plan, bag, bar.update).estimator
        unusable = {t: why for t, why in unusable_topics(plan, estimator).items() if t not in use}
        if not unusable:
            return plan, estimator
        ignore |= {t: warn_of_unusable(t, why) for t, why in unusable.items()}


def _check_table(plan: Plan, name: str, path: Path) -> None:
    news, columns, source = _TABLES[name]
    known = {key.lstrip("/") for key in read_table(path, columns)}
    heard = {key for signal, _ in plan.used(news) for key in signal.labels or signal.frames}
    if not heard & known:
        names = ", ".join(sorted(heard)[:12]) or "none"
        raise RspkfError(f"{path} names no {name[:-1]} of the bag. {source}: {names}.")
    if missing := sorted(heard - known):
        plan.unknowns.append(f"The places of {', '.join(missing[:12])}. Add them to {path.name}.")


def _account(plan: Plan) -> list[str]:
    lines = [f"{key}: {value}. {plan.reasons[key]}".rstrip() for key, value in plan.values.items()]
    for signal, entry in plan.used():
        use = f" for {entry.values['use']}" if "use" in entry.values else ""
        line = f"{entry.name}: {signal.topic} as {signal.kind}{use}. {entry.reasons.get('use', '')}"
        lines.append(line.rstrip())
    left = {s.topic: e.left_out for s, e in plan.sensors if e.left_out} | plan.unused
    lines += ["", "Left out:"] * bool(left) + [f"- {topic}: {why}" for topic, why in left.items()]
    lines += ["", "Not known from the bag:"] * bool(plan.unknowns)
    lines += [f"- {unknown}" for unknown in plan.unknowns]
    lines += ["", f"{FINDINGS}:"] * bool(plan.findings)
    return lines + [f"- {finding}" for finding in plan.findings]
