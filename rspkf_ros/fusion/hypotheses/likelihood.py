"""How well one filter foresaw a reading, and the alarm that says when to ask other stories.

A sound sensor's innovations follow Student's law, with a few from a wide Cauchy law. A sensor that
has gone wild has only those.
"""

import math

import numpy as np

from rspkf_ros.fusion.engine.cycle_records import RuntimeRecord, SensorRecord
from rspkf_ros.fusion.errors.error_records import channel_of, slot_of
from rspkf_ros.fusion.errors.slow_errors import stated_share
from rspkf_ros.fusion.hypotheses.bank_records import (
    Heard,
    Score,
    Witness,
    alarm_of,
    count_set,
    score_of,
)
from rspkf_ros.fusion.hypotheses.repeats import note_repeats, weigh_repeat
from rspkf_ros.fusion.inputs.reported import Device
from rspkf_ros.fusion.statuses import Status
from rspkf_ros.jit.compiler import compiled
from rspkf_ros.jit.records import Matrix
from rspkf_ros.parameters import fault_priors as priors

ALARMS = 4
"""For each channel: of a shift either way, of spread, and of its slow error."""

_MOST_EVIDENCE = -math.log(priors.OUTLIER_SHARE)  # One reading may be an outlier, and no more.
_BRIEFEST = 0.005  # Seconds between readings, as is assumed where their stamps are equal.
_WIDER = 3.0  # The deviation against which the alarm on the spread tests, in the stated one.


def density_constants(most: int) -> Matrix:
    """For `Bank.constants`."""

    def student(freedom: float, m: int) -> float:
        ratio = math.lgamma((freedom + m) / 2) - math.lgamma(freedom / 2)
        return ratio - m / 2 * math.log(freedom * math.pi)

    width = math.log(priors.OUTLIER_WIDTH)
    rows = [(student(priors.FREEDOM, m), student(1, m) - m * width) for m in range(most + 1)]
    return np.array(rows)


@compiled
def add_densities(rt: RuntimeRecord, score: Score, nis: float, m: int, log_scale: float) -> bool:
    """Add those of m values to a score. True if the wild one is the larger."""
    b, interval = rt.bank, rt.f.scope[rt.interval_at]
    news = min(interval / priors.NEWS_TIME, 1.0) if interval > 0 else 1.0
    usual = b.constants[m, 0] - (m + priors.FREEDOM) / 2 * math.log(1 + nis / priors.FREEDOM)
    wild = b.constants[m, 1] - (m + 1) / 2 * math.log(1 + nis / priors.OUTLIER_WIDTH**2)
    sound = wild + math.log(math.exp(usual - wild) + priors.OUTLIER_SHARE)
    score.sound += news * (log_scale + sound)
    score.wild += news * (log_scale + wild)
    return wild > usual


@compiled
def _add_evidence(rt: RuntimeRecord, w: Witness, channel: int, k: int, evidence: float) -> None:
    alarm, h = alarm_of(w.alarms, ALARMS * channel + k), rt.bank.header
    alarm.since = alarm.since if alarm.total > 0 else rt.f.scope[rt.f.n]
    alarm.total = max(alarm.total + min(evidence, _MOST_EVIDENCE), 0.0)
    if not (rt.leads and alarm.total > _MOST_EVIDENCE):
        return
    # A slow sensor has fewer tries at a false alarm, and so needs less evidence.
    bar = math.log(priors.ALARM_TIME / max(rt.f.scope[rt.interval_at], _BRIEFEST))
    if alarm.total > bar * (1 + w.bars[channel]):
        # A sensor that never quite fits must not keep the bank running.
        w.bars[channel], alarm.total = 2 * w.bars[channel] + 1, 0.0
        if not h.alarmed:
            h.alarmed, h.alarm_onset = w.index + 1, alarm.since


@compiled
def watch(rt: RuntimeRecord, w: Witness, channel: int, miss: float) -> None:
    """Test a normalised innovation for a shift of one deviation either way, and for spread."""
    _add_evidence(rt, w, channel, 0, miss - 0.5)
    _add_evidence(rt, w, channel, 1, -miss - 0.5)
    _add_evidence(rt, w, channel, 2, miss * miss * (1 - 1 / _WIDER**2) / 2 - math.log(_WIDER))


@compiled
def _watch_slow_error(rt: RuntimeRecord, s: SensorRecord, channel: int) -> None:
    """A lone sensor's would follow a fault of dead reckoning, and leave the innovations calm."""
    c = channel_of(s.errors.channels, channel)
    stated = slot_of(s.errors.slots, c.slot).stated if c.count == 1 else 0.0
    if stated > 0:
        _add_evidence(rt, s.witness, channel, 3, (rt.f.scope[c.state] ** 2 / stated - 1) / 2)


@compiled
def score_rows(
    rt: RuntimeRecord, s: SensorRecord, slot: int, first: int, m: int, top: int, watches: bool
) -> bool:
    """After `innovate`, which left these rows from `top` on. True if they look wild."""
    f, score, nis, scale = rt.f, score_of(s.witness.scores, slot), 0.0, 1.0
    for row in range(top, top + m):
        share = 1.0 if s.errors.leniency == 1 else math.sqrt(stated_share(rt, s, first - top, row))
        miss = f.scratch[row, 0] * share
        nis += miss * miss
        score.is_loud |= (f.measured[first - top + row] * f.noise_pivots[row]) ** 2 > priors.FIT
        scale *= f.innovation_pivots[row] * share
        # A rate's is against its stated deviation, which a story may widen to leave it unfused.
        white = s.errors.white[rt.row_channel[first - top + row]]
        scale *= 1 / math.sqrt(white) if s.witness.reads_rate[slot] else f.noise_pivots[row]
        if watches:
            watch(rt, s.witness, rt.row_channel[first - top + row], miss)
            _watch_slow_error(rt, s, rt.row_channel[first - top + row])
    log_scale = math.log(min(max(scale, 1e-300), 1e300))
    score.is_strange |= nis > m * priors.FIT
    if s.witness.reads_rate[slot] or (s.witness.habits.repeats and s.device == Device.ODOMETER):
        # Real rates are smoother than their model. So a fit earns nothing by being close, or a
        # fast sensor would outvote all others for the story in which it alone is heard. Nor does
        # one to the endless zeros of a stop.
        interval = max(f.scope[rt.interval_at], priors.NEWS_TIME)
        told = (
            0.0
            if s.device == Device.IMU or s.witness.habits.repeats
            else interval / priors.RATE_TIME
        )
        nis, log_scale = max(nis, m * priors.FIT), log_scale * min(told, 1.0)
    return add_densities(rt, score, nis, m, log_scale)


@compiled
def begin_message(rt: RuntimeRecord, s: SensorRecord, elements: int) -> None:
    """Clear the scores, and weigh what the message says by itself."""
    w = s.witness
    for slot in range(len(w.scores)):
        score = score_of(w.scores, slot)
        score.heard, score.is_loud, score.is_strange = Heard.NOT, 0, 0
        score.sound = score.wild = 0.0
    if not len(w.suspects):
        return
    note_repeats(rt, s, elements)
    if w.habits.repeats and weigh_repeat(rt, s):
        watch(rt, w, len(s.angular), priors.OUTLIER_WIDTH**2)
    if rt.reported and 0 <= s.report.misfit < math.inf:
        score = score_of(w.scores, len(w.scores) - 1)
        score.heard = Heard.FUSED
        add_densities(rt, score, max(s.report.misfit, 1.0), 1, 0.0)
        if s.report.misfit > 1 or alarm_of(w.alarms, ALARMS * len(s.angular)).total > 0:
            watch(rt, w, len(s.angular), math.sqrt(s.report.misfit))


@compiled
def end_message(rt: RuntimeRecord, s: SensorRecord, status: int) -> int:
    """Bound the sensor's scales. Returns the status, given what the story says of the sensor."""
    w, largest = s.witness, 0.0
    for i in w.scales:
        rt.f.scope[i] = max(rt.f.scope[i], priors.LEAST_SCALE)
    if w.habits.repeats:
        for i in range(len(s.measured)):
            largest = max(largest, abs(s.measured[i]))
        w.habits.is_zero = largest == 0
    if status == Status.SUSPECT or 0 < count_set(rt.f.scope, w.suspects) == len(w.suspects):
        return Status.STUCK if w.habits.repeats > 1 else Status.SUSPECT
    return status
