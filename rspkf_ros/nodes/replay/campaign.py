"""The replay node's work: every bag in turn, then the reports and the verdict."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from rspkf_ros.analysis.replay.outcome import Outcome
from rspkf_ros.analysis.replay.reports import to_json, to_junit, totals
from rspkf_ros.bags.layout import find_bags
from rspkf_ros.errors import RspkfError
from rspkf_ros.files import atomic_output, check_output
from rspkf_ros.nodes.lifetime import BAD_INPUT
from rspkf_ros.nodes.replay.filter_link import FilterLink
from rspkf_ros.nodes.replay.trial import Trial

FAILED = 1
"""The exit code when a limit is broken."""

_log = logging.getLogger("rspkf")


def run_campaign(node: Any, settings: Mapping[str, Any]) -> int:
    """The exit code."""
    if not settings["bag"]:
        raise RspkfError("No bag was given. Add --ros-args -p bag:=PATH.")
    bags = find_bags(Path(settings["bag"]).expanduser())
    keys = [key for key in ("report", "junit", "estimates") if settings[key]]
    outputs = {key: Path(settings[key]).expanduser() for key in keys}
    if len({path.resolve() for path in outputs.values()}) < len(outputs):
        raise RspkfError(f"Two of {', '.join(keys)} name one file. Give each its own.")
    inputs = [*bags, *([Path(settings["truth"])] if settings["truth"] else [])]
    for path in outputs.values():
        try:
            check_output(path, settings["force"], *inputs)
        except RspkfError as error:
            text = str(error).replace("pass --force", "set --force")
            raise RspkfError(text.replace("--force", "force:=true")) from None
    with ExitStack() as stack:
        drafts = {
            key: stack.enter_context(atomic_output(path, settings["force"]))
            for key, path in outputs.items()
        }
        rows = stack.enter_context(drafts["estimates"].open("w")) if settings["estimates"] else None
        outcomes = list(map(_announce, _outcomes(node, bags, settings, rows)))
        if "report" in drafts:
            drafts["report"].write_bytes(to_json(outcomes, settings))
        if "junit" in drafts:
            drafts["junit"].write_bytes(to_junit(outcomes))
    return _conclude(outcomes)


def _outcomes(
    node: Any, bags: list[Path], settings: Mapping[str, Any], rows: Any
) -> Iterator[Outcome]:
    done = 0

    def on_state(stamp: int, mean: Sequence[float]) -> None:
        if rows:
            rows.write(f"{done},{stamp // 10**9}.{stamp % 10**9:09d},{','.join(map(repr, mean))}\n")

    try:
        link = FilterLink(node, settings["filter"], settings["clock"], settings["timeout"])
        trial = Trial(link, settings, on_state)
        if rows:
            rows.write(f"bag,t,{','.join(trial.space.names)}\n")
        for path in bags:
            yield trial.run(path)
            done += 1
    except RspkfError as error:
        yield from (Outcome(str(path), error=str(error)) for path in bags[done:])


def _announce(outcome: Outcome) -> Outcome:
    if outcome.error:
        _log.error("%s: %s", outcome.bag, outcome.error)
    else:
        _log.info("%s", outcome.describe())
    for failure in outcome.failures:
        _log.error("%s: %s", outcome.bag, failure)
    return outcome


def _conclude(outcomes: list[Outcome]) -> int:
    total, passed = totals(outcomes), sum(outcome.passed for outcome in outcomes)
    text = f"{passed} of {len(outcomes)} bags passed"
    if total["rmse"] is not None:
        text += f", with RMSE {total['rmse']:.4g} and NEES {total['nees']:.3g}"
    if total["passed"]:
        _log.info("PASSED: %s.", text)
        return 0
    _log.error("FAILED: %s.", text)
    return BAD_INPUT if any(outcome.error for outcome in outcomes) else FAILED
