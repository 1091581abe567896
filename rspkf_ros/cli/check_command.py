"""Explain a model and every problem in it. With a bag, also try it on that bag.

Example: rspkf check model.yaml my_bag
"""

import argparse
import sys
from collections import deque
from collections.abc import Iterator

from rspkf_ros.bags.definitions import standard_schema
from rspkf_ros.bags.playback import match_topics, play
from rspkf_ros.bags.reader import Bag
from rspkf_ros.cli.options import add_bag, add_model, model_of, progress_bar
from rspkf_ros.cli.run_summary import faults, print_counts
from rspkf_ros.health.monitored_estimator import MonitoredEstimator
from rspkf_ros.health.term_words import is_at_prior, priors, sentence
from rspkf_ros.model.model import Model
from rspkf_ros.parameters.document import ModelError
from rspkf_ros.parameters.parameter_file import format_parameters


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_bag(parser, optional=True)
    parser.add_argument(
        "--expand", action="store_true", help="print the model with presets in full"
    )


def run(args: argparse.Namespace) -> None:
    model = model_of(args)
    for warning in model.document.warnings:
        print(f"warning: {warning} (It matters only to --params-file.)", file=sys.stderr)
    if args.bag is None:
        _check_standard_types(model)
    if args.expand:
        if args.bag is None:
            _warn_of_open_types(model)
        print(format_parameters(model.expanded), end="")
        return
    print("\n".join(_describe(model)))
    if args.bag is not None:
        with Bag(args.bag) as bag:
            total = sum(bag.topics[name].count for name in match_topics(model, bag))
            estimator = MonitoredEstimator(model)
            with progress_bar(total, "messages") as bar:
                deque(play(estimator, bag, bar.update), maxlen=0)
        print(f"\nOn {args.bag}:")
        print_counts(estimator)
        _print_terms(estimator)
        if found := faults(estimator):
            raise ModelError(*found)
    print("\nThe model is valid.")


def _print_terms(estimator: MonitoredEstimator) -> None:
    terms = estimator.terms()
    if learnt := [one for one in terms if not is_at_prior(one)]:
        print("\nLearnt:")
        print("\n".join(f"  {one.term.source}: {sentence(estimator.model, one)}" for one in learnt))
    if unlearnt := [one.name for one in terms if is_at_prior(one)]:
        print(f"Still at the prior: {', '.join(unlearnt)}")


def _warn_of_open_types(model: Model) -> None:
    """A kind follows its topic's type, but the equations that it expands to cannot."""
    types = {source.name: source.type for source in model.sources}
    for name in model.open_types:
        mend = f"If its topic has another type, give a bag, or set sensors.{name}.type."
        print(f"warning: {name} is written out for {types[name]}. {mend}", file=sys.stderr)


def _check_standard_types(model: Model) -> None:
    schema = standard_schema()
    packages = {name.partition("/")[0] for name in schema}
    standard = [source for source in model.sources if source.type.partition("/")[0] in packages]
    model.check_fields(schema, standard)
    for source in (source for source in model.sources if source not in standard):
        print(f"warning: give a bag to check the fields of {source.type}.", file=sys.stderr)


def _describe(model: Model) -> Iterator[str]:
    space, process, given = model.space, model.process, model.settings["filter"]
    marks = dict.fromkeys(space.angles, "angle")
    marks |= {first + axis: "rotation" for first in space.rotations for axis in range(3)}
    yield f"{space.n} states:"
    for i, name in enumerate(model.states):
        mean, variance = model.initial_mean[i], model.initial_covariance[i, i]
        yield f"  {name}{f' ({marks[i]})' if i in marks else ''}: {mean:g}, variance {variance:g}"
    for name, turning in model.settings["turns_with"].items():
        if groups := [" ".join(group) for group in (*turning["points"], *turning["vectors"])]:
            yield f"Turning with {name}: {'; '.join(groups)}"
    if process.period:
        yield f"Process: discrete, once every {process.period:g} s"
    else:
        yield f"Process: continuous, in substeps of at most {process.max_step:g} s"
    yield f"Filter: {given['rule']}, tolerance {given['tolerance']}, weighting {given['weighting']}"
    for source in model.sources:
        what = ", ".join(source.channels or source.settings["read"])
        each = f" for each of {source.settings['each']}" if source.each else ""
        gate = f"; gate {source.settings['gate']}" if source.settings["gate"] else ""
        role = "Input" if source.is_input else "Sensor"
        gate += "; sees the world's axes" if any(source.sees_world) else ""
        yield f"{role} {source.name} on {source.topic} ({source.type}): {what}{each}{gate}"
        if terms := priors(model, source.name):
            yield f"  terms: {terms}"
    if model.outputs is None:
        yield "No odometry is published, since outputs.odometry.values is empty."
    else:
        yield "Odometry: {frame} to {child_frame}".format(**model.settings["outputs"]["odometry"])
