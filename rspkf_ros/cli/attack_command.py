"""Draw a model's least favorable data, as a folder of bags or an .npz.

Examples:
  rspkf attack model.yaml --steps 200 --samples 10 --seed 1 -o attack
  rspkf attack model.yaml --like my_bag -o attack
"""

import argparse
import logging
import math
from pathlib import Path

from rspkf_ros.adversary.attack_files import check_writable, write_arrays, write_bags
from rspkf_ros.adversary.chains import SAMPLERS
from rspkf_ros.adversary.faults import FAULTS
from rspkf_ros.adversary.mixing import Diagnostics
from rspkf_ros.adversary.sampling import draw_samples
from rspkf_ros.adversary.schedule import regular_readings
from rspkf_ros.adversary.target import METHODS, Integration
from rspkf_ros.adversary.template import Template, blank_template, recorded_template
from rspkf_ros.bags.reader import Bag
from rspkf_ros.bags.writer import STORAGES
from rspkf_ros.cli.options import add_model, add_output, model_of, progress_bar
from rspkf_ros.cli.parallel_options import add_parallel
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import check_output
from rspkf_ros.fusion.packed_readings import PackedReadings
from rspkf_ros.model.model import Model

DEFAULT_STEPS = 100

_PASSED = ("seed", "samples", "sampler", "nominal", "fault", "chains", "burn_in", "thin")
_log = logging.getLogger("rspkf")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        if math.isfinite(float(value)):
            return name, float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER, such as v=0.5")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, "a folder of bags, or an .npz file")
    add = parser.add_argument
    add("--steps", type=int, metavar="N", help=f"stamps (default: {DEFAULT_STEPS}, or all of BAG)")
    add("--samples", type=int, default=1, metavar="M", help="runs to draw (default: 1)")
    add("--seed", type=int, default=0, metavar="S", help="the same seed gives the same data")
    add("--like", type=Path, metavar="BAG", help="take timing, inputs and landmarks from this")
    add("--rate", type=float, metavar="HZ", help="without --like (default: the period's, or 10)")
    add(
        "--input",
        type=_assignment,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="without --like, the value of a 'read' name (default: 0)",
    )
    add("--tolerance", type=float, metavar="C", help="instead of filter.tolerance")
    add("--nominal", action="store_true", help="draw from the model as written: the control")
    add("--fault", choices=FAULTS, help="nominal data, with this fault in every sensor")
    add("--storage", choices=STORAGES, default="mcap", help="of the bags (default: mcap)")
    add_parallel(parser)

    add = parser.add_argument_group("chains").add_argument
    add("--sampler", choices=SAMPLERS, default="default", help="'paper' is Yi and Zorzi's")
    add("--chains", type=int, default=4, metavar="K", help="(default: 4)")
    add("--burn-in", type=int, metavar="I", help="iterations (default: by the acceptance)")
    add("--thin", type=int, metavar="I", help="between samples (default: until they have mixed)")
    add("--max-iterations", type=int, metavar="I", help="of one chain (default: by the length)")

    add, usual = parser.add_argument_group("the normalising constant").add_argument, Integration()
    add("--normaliser", choices=METHODS, default=usual.method, help="(default: %(default)s)")
    add("--nodes", type=int, metavar="Q", help="quadrature nodes in each dimension")
    for name, kind, about in (
        ("initial", int, "first number of points"),
        ("accuracy", float, "relative accuracy"),
        ("cap", int, "largest number of points"),
    ):
        about = f"Monte Carlo's {about} (default: %(default)s)"
        add(f"--mc-{name}", type=kind, default=getattr(usual, name), metavar="X", help=about)


def _messages(
    model: Model, args: argparse.Namespace, bags: bool
) -> tuple[PackedReadings, Template | None]:
    if args.like is not None:
        if args.rate is not None or args.input:
            raise RspkfError("--like gives the timing and inputs. Leave out --rate and --input.")
        with Bag(args.like) as bag:
            template = recorded_template(model, bag, args.steps)
        return template.packed, template
    steps = DEFAULT_STEPS if args.steps is None else args.steps
    packed = regular_readings(model, steps, args.rate, dict(args.input))
    if not args.input and any(source.is_input for source in model.sources):
        _log.warning("The inputs are all zero. Pass --like BAG or --input NAME=VALUE to drive.")
    return packed, blank_template(model, packed) if bags else None


def _describe(report: Diagnostics, samples: int) -> str:
    chains, iterations = report.accepted.shape
    return (
        f"{chains} chains of {iterations:,} iterations (burn-in {report.burn_in:,}, thinning "
        f"{report.thin:,}): acceptance {report.acceptance:.0%}, R-hat {report.r_hat:.3f}, "
        f"effective size {report.ess:,.0f} of {samples:,} ({report.chain_ess:,.0f} unthinned)."
    )


def run(args: argparse.Namespace) -> int:
    check_output(args.output, args.force, args.model, *filter(None, [args.like]))
    model, bags = model_of(args), args.output.suffix.lower() != ".npz"
    if args.tolerance is not None:
        model = model.changed({"filter.tolerance": args.tolerance})
    packed, template = _messages(model, args, bags)
    if bags and template:
        check_writable(template)
    left_out = template.warnings if template else []
    for warning in left_out:
        _log.warning("%s", warning)
    integration = Integration(
        args.normaliser, args.nodes, args.mc_initial, args.mc_accuracy, args.mc_cap
    )
    settings = {name: getattr(args, name) for name in (*_PASSED, "max_iterations")}
    with progress_bar(0, "runs", "drawing") as bar:

        def progress(done: int, planned: int) -> None:
            bar.total = planned
            bar.update(done - bar.n)

        samples = draw_samples(
            model,
            packed=packed,
            integration=integration,
            jobs=args.jobs,
            scheduler=args.scheduler,
            progress=progress,
            **settings,
        )
    samples.diagnostics.warnings[:0] = left_out
    settings |= {"steps": len(samples.stamps), "like": args.like and str(args.like)}
    settings |= {"rate": args.rate, "inputs": dict(args.input), "normaliser": integration._asdict()}
    if bags and template:
        with progress_bar(args.samples, "bags", "writing") as bar:
            write_bags(
                args.output, template, samples, settings, args.storage, args.force, bar.update
            )
    else:
        write_arrays(args.output, model, samples, settings, args.force)
    if samples.diagnostics.r_hat is not None:
        print(_describe(samples.diagnostics, args.samples))
    count = f"{args.samples:,} sample{'s' * (args.samples > 1)}"
    print(f"Wrote {count} of {len(samples.stamps):,} steps to {args.output}.")
    return 0
