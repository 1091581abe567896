"""Rerun one of the experiments in Yi and Zorzi's paper, and show its figures beside ours.

worst-case   both models, under the least favorable data of both robust filters
mass-spring  every filter under the four sensor faults, the alpha table, and running times

Example: rspkf study mass-spring --quick -o results
"""

import argparse
from collections.abc import Callable

from rspkf_ros.cli.options import add_output, progress_bar
from rspkf_ros.cli.parallel_options import add_parallel
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import check_output
from rspkf_ros.studies import mass_spring, mass_spring_report, worst_case, worst_case_report
from rspkf_ros.studies.write_up import Report

TRIALS = {"worst-case": (500, 100), "mass-spring": (1000, 50)}
"""The paper's number, and the quick one."""

MOST_TRIALS = 20_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("study", metavar="NAME", choices=TRIALS, help=" or ".join(TRIALS))
    parser.add_argument("--quick", action="store_true", help="a smaller run, of under a minute")
    parser.add_argument("--seed", type=int, default=0, metavar="S", help="(default: 0)")
    parser.add_argument("--trials", type=int, metavar="M", help="(default: as in the paper)")
    parser.add_argument(
        "--large-trials",
        type=int,
        metavar="M",
        help=f"mass-spring: fewer trials for filters of over {mass_spring.MANY_PARTICLES:,} "
        "particles (default: all, or none with --quick)",
    )
    add_output(parser, "a folder for tables.md, results.json and plots", required=False)
    add_parallel(parser)


def _check(args: argparse.Namespace, trials: int) -> None:
    if not 2 <= trials <= MOST_TRIALS:
        raise RspkfError(f"--trials is {trials}. Give a number from 2 to {MOST_TRIALS:,}.")
    if args.seed < 0 or args.seed >= 2**63:
        raise RspkfError(f"--seed is {args.seed}. Give a number from 0 to 2^63 - 1.")
    if args.large_trials is not None:
        if args.study != "mass-spring":
            raise RspkfError("Only mass-spring has particle filters. Leave --large-trials out.")
        if not 0 <= args.large_trials <= trials:
            raise RspkfError(f"--large-trials is {args.large_trials}. Give 0 to {trials}.")
    if args.output:
        check_output(args.output, args.force)


def _study(args: argparse.Namespace, trials: int, progress: Callable[[float], object]) -> Report:
    if args.study == "worst-case":
        outcomes = worst_case.run(trials, args.seed, args.jobs, args.scheduler, progress)
        return worst_case_report.report(outcomes, args.seed)
    large = args.large_trials
    if large is None:
        large = 0 if args.quick else trials
    result = mass_spring.run(trials, large, args.seed, args.jobs, args.scheduler, progress)
    return mass_spring_report.report(result, args.seed)


def run(args: argparse.Namespace) -> int:
    trials = TRIALS[args.study][args.quick] if args.trials is None else args.trials
    _check(args, trials)
    with progress_bar(1, "study", args.study) as bar:
        bar.bar_format = "{l_bar}{bar}| {elapsed}<{remaining}"
        report = _study(args, trials, lambda share: bar.update(min(share, 1 - bar.n)))
    try:
        print(report, flush=True)
    finally:
        # Minutes of work are kept even if the reader of a pipe has gone.
        if args.output:
            report.save(args.output, args.force)
    if args.output:
        print(f"\nWrote the tables, results.json and plots to {args.output}.")
    return 0
