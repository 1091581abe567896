"""The evidence that less noise needs: does the covariance still cover the drift in an outage?"""

from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from rspkf_ros.analysis.recording import gather
from rspkf_ros.analysis.tuning.objective import Trial, placing_sources
from rspkf_ros.jit.records import Vector

_FALSE_ALARM = 0.05  # The chance that the right noise fails the test.


def covers_outages(trial: Trial, positions: Vector) -> bool:
    """Withhold those sensors for every other horizon, and test the first reading after each."""
    model, packed = trial.estimator.model, trial.packed
    withheld = placing_sources(model)
    window = (packed.stamps - packed.stamps[0]) // max(round(trial.horizon * 1e9), 1)
    kept = np.flatnonzero(~np.isin(packed.sources, withheld) | (window % 2 == 0))
    packed, window = gather(packed, kept), window[kept]
    nis = replace(trial, packed=packed).run(positions).nis
    total = freedom = 0.0
    for index in withheld:
        own = np.flatnonzero((packed.sources == index) & ~np.isnan(nis))
        firsts = own[1:][np.diff(window[own]) > 0]
        total += nis[firsts].sum()
        freedom += packed.elements[firsts].sum() * len(model.sources[index].channels)
    return bool(freedom and total <= chdtri(freedom, _FALSE_ALARM))
