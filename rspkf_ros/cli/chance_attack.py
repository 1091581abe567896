"""`rspkf attack --chance`: search one unbroken route for rare failures."""

import argparse
import logging
from typing import Any

import numpy as np

from rspkf_ros.adversary.bags.attack_files import PAGE_FILE, SampleBag, check_writable, write_folder
from rspkf_ros.adversary.bags.template import Template
from rspkf_ros.adversary.routes.largest_error import DEVIATIONS, loss_named
from rspkf_ros.adversary.routes.recorded_template import recorded_template
from rspkf_ros.adversary.routes.schedule import step_stamps
from rspkf_ros.adversary.samplers.samples import Samples
from rspkf_ros.adversary.world.route import Route
from rspkf_ros.analysis.failures.failure_report import FailureReport, odds
from rspkf_ros.analysis.failures.failure_search import Failures, Kept, Request, find_failures
from rspkf_ros.analysis.failures.true_route import true_route
from rspkf_ros.analysis.replay.suggested_limits import expect
from rspkf_ros.analysis.truth import load_truth
from rspkf_ros.bags.playback import read_static
from rspkf_ros.bags.reader import TRUTH_TOPIC, Bag
from rspkf_ros.cli.options import growing_bar, quiet
from rspkf_ros.cli.truth_options import truth_of
from rspkf_ros.errors import RspkfError
from rspkf_ros.fusion.inputs.frames import Frames
from rspkf_ros.model.model import Model

CALM_BAG = "sample_calm"

_NOTICEABLE = 0.01  # The share by which a bag's error may differ from its run's.
_log = logging.getLogger("rspkf")


def _read_route(model: Model, args: argparse.Namespace) -> tuple[Template, Route, str | None]:
    """And the name of the truth that the route follows."""
    with Bag(args.like) as bag:
        asked, frames = truth_of(args, bag), Frames()
        with quiet():  # What is wrong with the recording is for 'rspkf check' to tell.
            template = recorded_template(model, bag, args.steps, whole=True).on_time()
        check_writable(template)
        read_static(frames, bag)
        if asked or bag.find(TRUTH_TOPIC):
            try:
                truth = asked or load_truth(bag, TRUTH_TOPIC)
                lever = truth.lever(frames, model.settings["outputs"]["odometry"]["child_frame"])
                route = true_route(model, template.packed, truth, args.align, lever)
                return template, route, truth.label
            except RspkfError as error:
                if asked:
                    raise
                template.warnings.append(f"The route is the smoothed estimate. {error}")
    return template, true_route(model, template.packed), None


def _check_bag(
    template: Template, samples: Samples, index: int, kept: Kept, request: Request
) -> tuple[dict[str, str], dict[str, Any]]:
    """Filter the bag's own bytes. Returns its custom data, and its entry in the report."""
    faulty = sorted({fault["sensor"] for fault in kept.faults})
    expectation, errors = expect(template.model, template, samples, index, faulty)
    figures = errors.part(request.loss.places).summary()
    entry = {
        "error": kept.card.largest,
        "replayed_error": figures["max_deviations" if request.loss.unit == DEVIATIONS else "max"],
        "t": int(samples.packed.stamps[kept.card.worst]) / 1e9,
        "unsent": int(np.sum(~samples.sent[index])),
        "limits": expectation.limits,
        "faults": kept.faults,
    }
    return expectation.custom_data(), entry


def _findings(failures: Failures, has_truth: bool) -> dict[str, Any]:
    start = int(failures.trial.world.route.packed.stamps[0]) / 1e9
    return {
        "loss": failures.request.loss.name,
        "unit": failures.request.loss.unit,
        "exceedance": failures.exceedance(failures.tail),
        "standard_exceedance": failures.standard and failures.exceedance(failures.standard),
        "divergence": failures.recorded.divergence,
        "chance_bounds": list(map(failures.bound, failures.chances)),
        "recorded_error": failures.recorded.largest if has_truth else None,
        "spots": [
            {"begin": start + spot.begin, "end": start + spot.end, "share": spot.share}
            for spot in failures.spots
        ],
        "causes": [cause._asdict() for cause in failures.causes],
    }


def _verdict(args: argparse.Namespace, failures: Failures, report: FailureReport) -> bool:
    _, error, low, high = failures.tail.at(args.chance)
    limit = f"the limit of {report.amount(args.max_error)} at {odds(args.chance)}"
    if low <= args.max_error < high:
        _log.warning("The interval holds %s, so another seed may differ. Raise --runs.", limit)
    print(f"PASSED: within {limit}." if error <= args.max_error else f"FAILED: above {limit}.")
    return error <= args.max_error


def run_search(args: argparse.Namespace, model: Model) -> int:
    """The exit code: 1 if the error at the chance is above `--max-error`."""
    loss, standard = loss_named(model, args.loss), not args.no_standard
    request = Request(args.chance, loss, args.runs, args.seed, args.with_faults, standard)
    request.check()
    template, route, truth = _read_route(model, args)
    for warning in template.warnings:
        _log.warning("%s", warning)
    with growing_bar("chains", "searching") as progress:
        failures = find_failures(template, route, request, args.jobs, args.scheduler, progress)
    runs, warnings = failures.chosen(args.samples), failures.warnings()
    if len(runs) < args.samples:
        warnings.append(f"The rarest level has only {len(runs)} runs to write. Raise --runs.")
    names = SampleBag.names(len(runs)) + [CALM_BAG] * args.calm
    samples, kept = failures.samples(runs + failures.found.levels[0][-1:] * args.calm)
    bags, entries = [], {}
    for index, name in enumerate(names):
        custom, entries[name] = _check_bag(template, samples, index, kept[index], request)
        bags.append(SampleBag(name, custom))
        error, replayed = entries[name]["error"], entries[name]["replayed_error"]
        if abs(replayed - error) > _NOTICEABLE * error:
            warnings.append(
                f"{name} replays with an error of {replayed:.3g}, not {error:.3g}. Two sensors "
                "share a field, or a delay brings messages out of order."
            )
    for warning in warnings:
        _log.warning("%s", warning)
    keys = "seed", "samples", "chance", "with_faults", "max_error"
    found = {key: getattr(args, key) for key in keys} | {"like": str(args.like), "truth": truth}
    found |= {"steps": len(step_stamps(model, route.packed)), **_findings(failures, bool(truth))}
    found["bags"] = entries
    found["diagnostics"] = {
        "runs": failures.run_count,
        "plain_runs": round(failures.tail.plain_runs(args.chance)),
        "runs_per_level": len(failures.found.levels[0]),
        "numbers": failures.trial.size,
        "acceptance": failures.found.acceptance,
        "families": failures.families,
        "warnings": template.warnings + warnings,
    }
    report = FailureReport(failures, template.origin, bool(truth))
    page = report.page(f"{args.model} along {args.like}", template.warnings + warnings)
    where = args.output, args.storage, args.force
    write_folder(template, samples, bags, found, page, model, *where)
    print(report.headline(), report.table().text(), *report.findings(), sep="\n")
    print(f"The route is {truth or 'the smoothed estimate'}. It took {failures.run_count:,} runs.")
    print(f"Wrote such a run to {args.output / names[0]}. See {args.output / PAGE_FILE}.")
    return int(args.max_error is not None and not _verdict(args, failures, report))
