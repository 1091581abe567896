"""On a linear model, states without sigma points give Algorithm 1 on all the states."""

import numpy as np
import oracle
import pytest
from builders import ARRAY, array, array_sensor, estimator
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from rspkf_ros.fusion.errors.error_records import ChannelErrors

DT, LASTS, DRIFT = 0.1, 2.0, 0.003
NOISE = np.array([[0.5, 0.2], [0.2, 0.3]])


def linear_model(seed, n, learn=True):
    """Its terms are an input's offset, two offsets of a sensor, and a slow error."""
    random, names = np.random.default_rng(seed), [f"s{i}" for i in range(n)]
    step = 0.8 * np.eye(n) + random.normal(0, 0.1, (n, n)) / n**0.5
    push, sees = random.normal(size=n), random.normal(size=(2, n))

    def row(factors):
        return " + ".join(f"{a!r}*{name}" for a, name in zip(factors.tolist(), names, strict=True))

    terms = {
        "offset_c0": {"deviation": 0.7, "mean": 0.2, "drift": DRIFT},
        "offset_both": {"deviation": 0.4, "of": "c0 c1", "per": 3, "learn": learn},
        "slow_c1": {"deviation": 0.6, "time": LASTS, "learn": learn},
    }
    drive = {"topic": "u", "type": ARRAY, "read": {"u": "position[0]"}, "infer_terms": False}
    sensor = array_sensor(map(row, sees), covariance=NOISE.ravel().tolist(), infer_terms=False)
    settings = {
        "states": names,
        "initial": {"variance": 2.0},
        "process": {
            "next": [f"{row(a)} + {b!r}*u" for a, b in zip(step, push.tolist(), strict=True)],
            "period": DT,
            "noise": 0.1,
        },
        "inputs": {"drive": drive | {"terms": {"offset_u": {"deviation": 0.3}}}},
        "sensors": {"z": sensor | {"terms": terms}},
        "filter": {"calibrate": True},
    }
    settings["process"]["next"] = dict(zip(names, settings["process"]["next"], strict=True))
    kept = 1 / (1 + DT / LASTS)
    whole = block_diag(step, np.diag([1, 1, 1, kept]))
    whole[:n, n] = -push
    return settings, (
        whole,
        np.append(push, np.zeros(4)),
        np.diag([*[0.1] * n, 0, DRIFT * DT, 0, 0.36 * (1 - kept**2)]),
        np.hstack([sees, [[0, 1, 3, 0], [0, 0, 3, 1]]]),
        np.array([*[0.0] * n, 0, 0.2, 0, 0]),
        np.diag([*[2.0] * n, 0.09, 0.49, 0.16, 0.36]),
    )


def compare(filter_, matrices, update):
    step, push, noise, _, mean, covariance = matrices
    for row in filter_.runtime.sensors[1].errors.channels:
        ChannelErrors.over(row).learns = 0  # The oracle's slow error has a fixed size.
    filter_.process("u", array(1, [1.5]))
    for k, measured in enumerate(np.random.default_rng(0).normal(size=(12, 2))):
        if k:
            mean, covariance = step @ mean + 1.5 * push, step @ covariance @ step.T + noise
        (found,) = filter_.process("z", array(1 + DT * k, measured))
        mean, covariance = update(mean, covariance, measured)
        assert_allclose(found.belief[: len(mean)], mean, atol=1e-7)
        assert_allclose(found.layout.joint_covariance(found.belief), covariance, atol=1e-7)


@pytest.mark.parametrize(("n", "rule"), [(2, "gauss_hermite"), (5, "unscented"), (8, "cubature")])
@pytest.mark.parametrize("weighting", ["measured", "identity"])
@pytest.mark.parametrize("tolerance", [0, 0.02])
def test_the_robust_filter_is_the_papers_on_all_states(n, rule, weighting, tolerance):
    settings, matrices = linear_model(n, n)
    settings["filter"] |= {"rule": rule, "weighting": weighting, "tolerance": tolerance}
    weights = weighting if weighting == "measured" else [1] * n + [0] * 4

    def update(mean, covariance, measured):
        given = oracle.cubature(n + 4), mean, covariance, matrices[3].dot, NOISE, measured
        return oracle.update(*given, tolerance, weights)[:2]

    compare(estimator(settings), matrices, update)


def test_a_term_that_is_not_learnt_is_schmidts_consider_state():
    settings, matrices = linear_model(0, 11, learn=False)
    sees = matrices[3]

    def update(mean, covariance, measured):
        gain = covariance @ sees.T @ np.linalg.inv(sees @ covariance @ sees.T + NOISE)
        gain[-2:] = 0
        left = np.eye(len(mean)) - gain @ sees
        after = left @ covariance @ left.T + gain @ NOISE @ gain.T
        return mean + gain @ (measured - sees @ mean), after

    compare(estimator(settings), matrices, update)
