"""Search a recorded route for rare failures, or draw a model's least favorable data.

Examples:
  rspkf attack model.yaml --like my_bag --chance 1e-3 --max-error 0.5 -o attack
  rspkf attack model.yaml --steps 200 --samples 10 --seed 1 -o attack
  rspkf attack model.yaml --like my_bag --legs -o attack
  rspkf attack model.yaml --like my_bag --legs --fault stuck --fault-sensor gyro -o stuck
"""

import argparse
import contextlib
import functools
import itertools
import logging
import math
from pathlib import Path
from typing import Any

from rspkf_ros.adversary.bags.attack_files import (
    PAGE_FILE,
    check_writable,
    write_arrays,
    write_bags,
)
from rspkf_ros.adversary.bags.template import Template, blank_template
from rspkf_ros.adversary.density.measurement_fields import MeasurementFields
from rspkf_ros.adversary.density.target import METHODS, Integration
from rspkf_ros.adversary.faults.noise_faults import FAULTS, REAL_FAULTS, Fault, make_fault
from rspkf_ros.adversary.routes.largest_error import LOSSES
from rspkf_ros.adversary.routes.leg_figures import Leg
from rspkf_ros.adversary.routes.legs import draw_legs
from rspkf_ros.adversary.routes.recorded_template import recorded_template
from rspkf_ros.adversary.routes.schedule import counted_sources, step_stamps
from rspkf_ros.adversary.routes.start_up import regular_run
from rspkf_ros.adversary.samplers.chains import SAMPLERS, Plan
from rspkf_ros.adversary.samplers.mixing import Diagnostics
from rspkf_ros.adversary.samplers.samples import Samples
from rspkf_ros.adversary.samplers.sampling import draw_samples
from rspkf_ros.analysis.replay.suggested_limits import Expectation, expect
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.bags.writer import STORAGES
from rspkf_ros.cli.options import add_model, add_output, growing_bar, model_of, progress_bar
from rspkf_ros.cli.parallel_options import add_parallel
from rspkf_ros.cli.truth_options import add_truth
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import check_output
from rspkf_ros.fusion.inputs.packed_readings import PackedReadings
from rspkf_ros.jit.records import Vector
from rspkf_ros.model.model import Model
from rspkf_ros.model.scored import scored_states

DEFAULT_STEPS = 100

_CHAINS = ("sampler", "chains", "burn_in", "thin", "max_iterations")
_FAULT = ("fault", "fault_sensor", "fault_time", "fault_size")
_TRUTH = ("truth", "truth_mount", "align")
_SEARCH = ("loss", "with_faults", "max_error", "calm", "runs", "no_standard", *_TRUTH)
_NORMALISER = ("normaliser", "bounded", "nodes", "mc_initial", "mc_accuracy", "mc_cap")
_DRAWS = ("legs", "nominal", "fault", "require_mixed", *_CHAINS, *_NORMALISER)
_SHOWN_LEGS = 3
_log = logging.getLogger("rspkf")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        if math.isfinite(float(value)):
            return name, float(value)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not NAME=NUMBER, such as v=0.5")


def _span(text: str) -> tuple[float, float]:
    try:
        begin, end = (float(part or math.inf) for part in text.split(":"))
        if 0 <= begin < end:
            return begin, min(end, 1e9)
    except ValueError:
        pass
    raise argparse.ArgumentTypeError(f"{text!r} is not FROM:TO in seconds, such as 10:15 or 10:")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_model(parser)
    add_output(parser, "a folder of bags, or an .npz file")
    add = parser.add_argument
    add(
        "--steps",
        type=int,
        metavar="N",
        help=f"sensor stamps (default: {DEFAULT_STEPS}, or all of BAG)",
    )
    add("--samples", type=int, default=1, metavar="M", help="runs to draw (default: 1)")
    add("--seed", type=int, default=0, metavar="S", help="the same seed gives the same data")
    add("--like", type=Path, metavar="BAG", help="take timing, inputs and landmarks from this")
    add("--legs", action="store_true", help="follow the route of BAG, in legs that start anew")
    add("--leg-seconds", type=float, metavar="S", help="the longest leg (default: chosen)")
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
    add("--storage", choices=STORAGES, default="mcap", help="of the bags (default: mcap)")
    add_parallel(parser)

    group = parser.add_argument_group("rare failures")
    add = group.add_argument
    add("--chance", type=float, metavar="P", help="search the route of BAG for runs this rare")
    add("--loss", choices=LOSSES, help="whose largest error counts (default: the position's)")
    add("--with-faults", action="store_true", help="draw faults too, as often as the model says")
    add("--max-error", type=float, metavar="X", help="exit with 1 if the error at P is larger")
    add("--calm", action="store_true", help="also write the calmest run, for a stricter replay")
    add("--runs", type=int, metavar="N", help="in each level (default: 100 to 1,000, by the cost)")
    add("--no-standard", action="store_true", help="save the search with the standard filter")
    add_truth(group, f"the route (default: {TRUTH_TOPIC}, or else the smoothed estimate)")

    add = parser.add_argument_group("faults").add_argument
    add("--fault", choices=FAULTS + REAL_FAULTS, help="nominal data, with this fault")
    add("--fault-sensor", metavar="NAME[.CHANNEL]", help="the sensor or input that has it")
    add("--fault-time", type=_span, metavar="FROM:TO", help="in seconds from the start")
    add("--fault-size", type=float, metavar="X", help="of a step, scale, offset or slip")

    add = parser.add_argument_group("chains").add_argument
    add("--require-mixed", action="store_true", help="fail if they have not mixed, as for CI")
    add("--sampler", choices=SAMPLERS, default="default", help="'paper' is Yi and Zorzi's")
    add("--chains", type=int, default=4, metavar="K", help="(default: 4)")
    add("--burn-in", type=int, metavar="I", help="iterations (default: by the acceptance)")
    add("--thin", type=int, metavar="I", help="between samples (default: until they have mixed)")
    add("--max-iterations", type=int, metavar="I", help="of one chain (default: by the length)")

    add, usual = parser.add_argument_group("the normalising constant").add_argument, Integration()
    add("--normaliser", choices=METHODS, default=usual.method, help="(default: %(default)s)")
    add("--bounded", action="store_true", help="bound the tilt, so that it is always finite")
    add("--nodes", type=int, metavar="Q", help="quadrature nodes in each dimension")
    for name, kind, about in (
        ("initial", int, "first number of points"),
        ("accuracy", float, "relative accuracy"),
        ("cap", int, "largest number of points"),
    ):
        about = f"Monte Carlo's {about} (default: %(default)s)"
        add(f"--mc-{name}", type=kind, default=getattr(usual, name), metavar="X", help=about)


def _is_given(args: argparse.Namespace, name: str) -> bool:
    return getattr(args, name) is not None and getattr(args, name) is not False


def _check_options(args: argparse.Namespace, bags: bool) -> None:
    if args.like is not None and (args.rate is not None or args.input):
        raise RspkfError("--like gives the timing and inputs. Leave out --rate and --input.")
    needs = {"legs": "like", "leg_seconds": "legs", **dict.fromkeys(_FAULT[1:], "fault")}
    needs |= {"chance": "like", **dict.fromkeys(_SEARCH, "chance")}
    for name, needed in needs.items():
        if _is_given(args, name) and not _is_given(args, needed):
            raise RspkfError(f"--{name.replace('_', '-')} needs --{needed}. Add that.")
    if args.fault in REAL_FAULTS and not bags:
        raise RspkfError(f"The fault '{args.fault}' acts on messages. Write bags, not an .npz.")


def _check_search(args: argparse.Namespace, bags: bool) -> None:
    usual = argparse.ArgumentParser()
    add_arguments(usual)
    for name in (name for name in _DRAWS if getattr(args, name) != usual.get_default(name)):
        raise RspkfError(f"--{name.replace('_', '-')} does not go with --chance. Leave one out.")
    if not bags:
        raise RspkfError("--chance writes a report and bags. Give -o a folder, not an .npz.")
    if args.samples < 1:
        raise RspkfError(f"The samples must be 1 or more, not {args.samples}.")
    if args.max_error is not None and not args.max_error >= 0:
        raise RspkfError(f"--max-error must be 0 or more, not {args.max_error:g}.")


def _with_tolerance(model: Model, tolerance: float) -> Model:
    """If every sensor has a tolerance of its own, as under `attitude`, those are replaced too."""
    keys = ["filter"]
    if all(s.settings["tolerance"] is not None for s in model.sources if s.channels):
        keys += [model.written_key(model.sources[i].key) for i in counted_sources(model)]
    return model.changed({f"{key}.tolerance": tolerance for key in keys})


def _messages(
    model: Model, args: argparse.Namespace, bags: bool
) -> tuple[PackedReadings, Vector | None, Template | None]:
    if args.like is not None:
        with Bag(args.like) as bag:
            template = recorded_template(model, bag, args.steps)
        return template.packed, template.start, template
    steps = DEFAULT_STEPS if args.steps is None else args.steps
    packed, start = regular_run(model, steps, args.rate, dict(args.input))
    if not args.input and any(source.is_input for source in model.sources):
        _log.warning("The inputs are all zero. Pass --like BAG or --input NAME=VALUE to drive.")
    return packed, start, blank_template(model, packed, start) if bags else None


def _describe(report: Diagnostics, samples: int) -> str:
    chains, iterations = report.accepted.shape
    return (
        f"{chains} chains of {iterations:,} iterations (burn-in {report.burn_in:,}, thinning "
        f"{report.thin:,}): acceptance {report.acceptance:.0%}, R-hat {report.r_hat:.3f}, "
        f"effective size {report.ess:,.0f} of {samples:,} ({report.chain_ess:,.0f} unthinned)."
    )


def _describe_legs(legs: list[Leg]) -> str:
    seconds = sorted((leg.last - leg.first) / 1e9 for leg in legs)
    text = f"{len(legs):,} leg{'s' * (len(legs) > 1)} of {seconds[0]:.3g} to {seconds[-1]:.3g} s"
    if r_hats := [leg.diagnostics.r_hat for leg in legs if leg.diagnostics.r_hat is not None]:
        mixed = sum(leg.diagnostics.mixed for leg in legs)
        text += f": {mixed:,} mixed, with R-hat at most {max(r_hats):.3f}"
    return f"{text}. Each is drawn for its own start, so the whole is not one draw."


def _notes(model: Model, template: Template | None, fault: Fault | None, origin: int) -> list[str]:
    notes = []
    if template and template.packed.stamps[0] > origin and template.start is not None:
        seconds = (template.packed.stamps[0] - origin) / 1e9
        notes.append(
            f"The first {seconds:.3g} s of the recording start the filter, and are left out."
        )
    for source in model.sources:
        given = itertools.compress(source.channels, MeasurementFields(model, source).given)
        if names := ", ".join(given):
            notes.append(f"No field of '{source.name}' carries {names}: they shape the truth.")
    if fault:
        names = ", ".join(model.sources[index].name for index in fault.sources)
        begin, end = ((stamp - origin) / 1e9 for stamp in (fault.begin, fault.end))
        notes.append(f"The fault '{fault.name}' is in {names}, from {begin:.1f} to {end:.1f} s.")
    return notes


def _draw(args: argparse.Namespace, model: Model, **given: Any) -> tuple[Samples, list[Leg]]:
    chains = {name: getattr(args, name) for name in _CHAINS}
    given |= {
        name: getattr(args, name) for name in ("samples", "seed", "nominal", "jobs", "scheduler")
    }
    with growing_bar("legs" if args.legs else "runs", "drawing") as progress:
        if args.legs:
            plan = Plan(**chains)
            return draw_legs(model, seconds=args.leg_seconds, plan=plan, progress=progress, **given)
        return draw_samples(model, progress=progress, **chains, **given), []


def _custom_data(
    model: Model, template: Template, samples: Samples, fault: Fault | None, legs: bool, index: int
) -> dict[str, str]:
    """Only a bag that follows a recorded route suggests limits."""
    faulty = [model.sources[source].name for source in fault.sources] if fault else []
    if legs:
        with contextlib.suppress(RspkfError):  # A fault may leave nothing to score.
            return expect(model, template, samples, index, faulty)[0].custom_data()
    return Expectation({}, faulty=faulty).custom_data() if faulty else {}


def run(args: argparse.Namespace) -> int:
    written, bags = model_of(args), args.output.suffix.lower() != ".npz"
    given = filter(None, [args.like, args.truth and Path(args.truth)])
    check_output(args.output, args.force, *written.files, *given)
    _check_options(args, bags)
    if args.tolerance is not None:
        written = _with_tolerance(written, args.tolerance)
    if args.chance is not None:
        _check_search(args, bags)
        from rspkf_ros.cli.chance_attack import run_search  # Matplotlib is slow to load.

        return run_search(args, written)
    model = written.with_fixed_terms()
    packed, start, template = _messages(model, args, bags)
    origin, fault = template.origin if template else int(packed.stamps[0]), None
    if args.fault:
        about = args.fault, args.fault_sensor, args.fault_time, args.fault_size
        fault = make_fault(model, packed, *about, origin=origin)
    if bags and template:
        check_writable(template, fault)
    left_out = template.warnings if template else []
    for warning in left_out:
        _log.warning("%s", warning)
    integration = Integration(
        args.normaliser, args.nodes, args.mc_initial, args.mc_accuracy, args.mc_cap, args.bounded
    )
    samples, legs = _draw(
        args, model, packed=packed, start=start, fault=fault, integration=integration
    )
    report = samples.diagnostics
    if args.require_mixed and not report.mixed:
        mend = "Follow the warning above" if args.legs or not args.like else "Add --legs"
        raise RspkfError(f"The chains have not mixed, so nothing was written. {mend}.")
    report.warnings[:0] = left_out
    names = ("seed", "samples", "nominal", *_FAULT, *_CHAINS, "leg_seconds", "rate")
    settings = {name: getattr(args, name) for name in names}
    settings |= {
        "steps": len(step_stamps(model, samples.packed)),
        "like": args.like and str(args.like),
    }
    settings |= {"inputs": dict(args.input), "normaliser": integration._asdict()}
    lines, page = _notes(model, template, fault, origin), None
    if written.space.size > written.space.n:
        lines.append("The error terms are fixed at their prior means. A replay learns them.")
    if legs:
        from rspkf_ros.analysis.replay.weak_spots import WeakSpots  # Matplotlib is slow to load.

        lines.append(_describe_legs(legs))
        if spots := WeakSpots(legs, scored_states(model), origin):
            lines += [spots.headline(), spots.table(_SHOWN_LEGS).text()]
            page = functools.partial(spots.page, f"{args.model} along {args.like}", report.warnings)
    elif report.r_hat is not None:
        lines.append(_describe(report, args.samples))
    count = f"{args.samples:,} sample{'s' * (args.samples > 1)}"
    lines.append(f"Wrote {count} of {settings['steps']:,} steps to {args.output}.")
    if bags and template:
        with progress_bar(args.samples, "bags", "writing") as bar:
            where = args.output, template, samples, settings, args.storage, args.force
            custom = functools.partial(_custom_data, written, template, samples, fault, bool(legs))
            write_bags(*where, bar.update, legs, page, written, custom)
        lines += [f"See the weak spots in {args.output / PAGE_FILE}."] * bool(page)
    else:
        write_arrays(args.output, model, samples, settings, args.force, legs)
    print("\n".join(lines))
    return 0
