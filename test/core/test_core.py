"""The compiled filter against independent oracles and closed forms."""

import numpy as np
import oracle
import pytest
from builders import array, array_sensor, estimator, feed
from filterpy.kalman import KalmanFilter, MerweScaledSigmaPoints
from filterpy.kalman import UnscentedKalmanFilter as Ukf
from numpy.testing import assert_allclose

from rspkf_ros import RspkfError, load_model

RULES = {
    "cubature": ({"rule": "cubature"}, oracle.cubature(3)),
    "unscented": ({"rule": "unscented"}, oracle.unscented(3, 1.0, 2.0, 0.0)),
    "negative centre": (
        {"rule": "unscented", "alpha": 0.5, "kappa": 1.0},
        oracle.unscented(3, 0.5, 2.0, 1.0),
    ),
    "hermite 2": ({"rule": "gauss_hermite", "order": 2}, oracle.gauss_hermite(3, 2)),
    "hermite 5": ({"rule": "gauss_hermite", "order": 5}, oracle.gauss_hermite(3, 5)),
}
Q, R = np.diag([0.3, 0.2, 0.1]), np.array([[0.5, 0.1], [0.1, 0.4]])
MEAN, PRIOR = np.array([0.5, -0.2, 1.0]), np.array([[1, 0.2, 0], [0.2, 2, 0.3], [0, 0.3, 0.5]])


def f(x, u=0.0, t=0.0):
    return np.array(
        [0.2 * x[0] + x[1] + 0.5 * np.cos(2 * x[1]) + u, 0.6 * x[1], 0.5 * np.sin(x[0] + t)]
    )


def h(x):
    return np.array([x[0] + 0.1 * np.sqrt(1 + x[1] ** 2), x[2] - 0.3 * x[1]])


def nonlinear(filter_, driven=False):
    sensor = array_sensor(["a + 0.1*sqrt(1 + b**2)", "c - 0.3*b"], covariance=R.ravel().tolist())
    u, t = ("u", "t") if driven else (0, 0)
    moves = {"a": f"0.2*a + b + 0.5*cos(2*b) + {u}", "b": "0.6*b", "c": f"0.5*sin(a + {t})"}
    return {
        "states": "a b c",
        "initial": {"mean": MEAN.tolist(), "covariance": PRIOR.ravel().tolist()},
        "process": {"period": 1.0, "next": moves, "noise": np.diag(Q).tolist()},
        "inputs": {"u": {"topic": "u", "type": sensor["type"], "read": {"u": "position[0]"}}},
        "sensors": {"z": sensor},
        "filter": filter_,
    }


def linear(a, c, q, r, prior, **filter_):
    names = [f"x{i}" for i in range(len(a))]

    def rows(matrix):
        return [
            " + ".join(f"{v!r}*{n}" for v, n in zip(row, names, strict=True))
            for row in matrix.tolist()
        ]

    return {
        "states": names,
        "initial": {"covariance": prior.ravel().tolist()},
        "process": {"period": 1.0, "next": rows(a), "noise": q},
        "sensors": {"z": array_sensor(rows(c), r)},
        "filter": filter_,
    }


def run(settings, measurements, period=1.0):
    messages = [("z", array(1 + k * period, y)) for k, y in enumerate(measurements)]
    return feed(estimator(settings), messages)


@pytest.mark.parametrize("weighting", ["identity", "measured", [2.0, 0.0, 0.5]], ids=str)
@pytest.mark.parametrize("name", RULES)
def test_agrees_with_algorithm_1_with_inputs_and_varying_model_and_tolerance(name, weighting):
    given, rule = RULES[name]
    options = {**given, "weighting": weighting, "tolerance": "0.05*(1 + sin(t))"}
    filter_, random = estimator(nonlinear(options, driven=True)), np.random.default_rng(1)
    mean, covariance = MEAN, PRIOR
    for t in range(30):
        y, u = random.normal(size=2), random.normal()
        (got,) = filter_.process("z", array(5 + t, y))
        filter_.process("u", array(5 + t, [u]))
        c = 0.05 * (1 + np.sin(t))
        mean, covariance, theta = oracle.update(rule, mean, covariance, h, R, y, c, weighting)
        assert_allclose(got.mean, mean, rtol=0, atol=1e-9)
        assert_allclose(got.covariance, covariance, rtol=0, atol=1e-9)
        assert got.theta == pytest.approx(theta, abs=1e-9)
        mean, covariance = oracle.predict(rule, mean, covariance, lambda x: f(x, u, t), Q)  # noqa: B023


@pytest.mark.parametrize("name", ["negative centre", "cubature"])
def test_without_tolerance_it_is_filterpys_filter(name):
    scales = (1.0, 0.0, 0.0) if name == "cubature" else (0.5, 2.0, 1.0)
    other = Ukf(3, 2, 1.0, h, lambda x, dt: f(x), MerweScaledSigmaPoints(3, *scales))
    other.x, other.P, other.Q, other.R = MEAN.copy(), PRIOR.copy(), Q, R
    filter_ = estimator(nonlinear(RULES[name][0]))
    filter_.process("u", array(1, [0.0]))
    for k, y in enumerate(np.random.default_rng(2).normal(size=(30, 2))):
        other.predict()
        other.update(y)
        (got,) = filter_.process("z", array(2 + k, y))
        assert_allclose(got.mean, np.ravel(other.x), rtol=0, atol=1e-9)
        assert_allclose(got.covariance, other.P, rtol=0, atol=1e-9)


@pytest.mark.parametrize(("n", "m"), [(1, 1), (3, 11), (8, 8), (9, 2), (17, 9)])
def test_on_a_linear_model_it_is_the_kalman_filter(n, m):
    random = np.random.default_rng(n)
    a, c = random.normal(size=(n, n)) / np.sqrt(n), random.normal(size=(m, n))
    kalman = KalmanFilter(n, m)
    kalman.F, kalman.H, kalman.Q, kalman.R = a, c, 0.1 * np.eye(n), 0.5 * np.eye(m)
    measurements = random.normal(size=(15, m))
    for y, got in zip(
        measurements, run(linear(a, c, 0.1, 0.5, np.eye(n)), measurements), strict=True
    ):
        kalman.update(y)
        assert_allclose(got.mean, kalman.x.ravel(), rtol=0, atol=1e-9)
        assert_allclose(got.covariance, kalman.P, rtol=0, atol=1e-9)
        kalman.predict()


@pytest.mark.parametrize("weighting", ["identity", "measured"])
@pytest.mark.parametrize(("n", "m"), [(1, 1), (2, 5), (6, 3), (10, 10), (19, 7)])
def test_theta_spends_exactly_the_tolerance(n, m, weighting):
    random = np.random.default_rng(100 * n + m)
    c = random.normal(size=(m, n))
    filter_ = estimator(linear(np.eye(n), c, 0.0, 1.0, np.eye(n), weighting=weighting))
    w = np.eye(n) if weighting == "identity" else c.T @ c
    for tolerance in [1e-12, 10.0, *10 ** random.uniform(-7, 1, 40)]:
        axes = np.linalg.qr(random.normal(size=(n, n)))[0]
        prior = axes * 10 ** random.uniform(-2, 1, n) @ axes.T
        filter_.reset()
        filter_.runtime.filter.covariance[:n, :n] = prior
        filter_.set_tolerance(tolerance)
        (got,) = filter_.process("z", array(1, np.zeros(m)))
        posterior = np.linalg.inv(np.linalg.inv(prior) + c.T @ c)
        x = got.theta * np.linalg.eigvals(posterior @ w).real
        assert 0.5 * np.sum(np.log1p(-x) + x / (1 - x)) == pytest.approx(tolerance, rel=1e-7, abs=0)
        expected = np.linalg.inv(np.linalg.inv(posterior) - got.theta * w)
        assert_allclose(got.covariance, expected, rtol=1e-8, atol=1e-9)


def test_measured_weighting_does_not_depend_on_units():
    a, c = np.array([[1, 0.1], [0, 0.9]]), np.array([[1.0, 0.5]])
    measurements = np.random.default_rng(3).normal(size=(40, 1))

    def final(weighting, unit):
        scale, back = np.diag([unit, 1.0]), np.diag([1 / unit, 1.0])
        noise = [0.01 * unit**2, 0.02]
        model = linear(
            scale @ a @ back, c @ back, noise, 1.0, scale**2, weighting=weighting, tolerance=0.05
        )
        last = run(model, measurements)[-1]
        return np.append(back @ last.mean, back @ last.covariance @ back)

    assert_allclose(final("measured", 1000.0), final("measured", 1.0), rtol=1e-9)
    assert not np.allclose(final("identity", 1000.0), final("identity", 1.0), rtol=0.01)


def speed_only(weighting):
    return {
        "states": "position speed",
        "initial": {"variance": 1.0},
        "process": {"derivative": {"position": "speed"}, "noise": {"position": 0.05, "speed": 0.1}},
        "sensors": {"z": array_sensor(["speed"], 0.01)},
        "filter": {"tolerance": 0.01, "weighting": weighting},
    }


def test_measured_weighting_leaves_an_unobserved_variance_to_its_process_noise():
    last = run(speed_only("measured"), np.ones((3001, 1)), 0.02)[-1]
    assert 1 + 0.05 * 60 < last.covariance[0, 0] < 1.02 * (1 + 0.05 * 60)


def test_a_runaway_under_identity_is_caught_and_named():
    filter_ = estimator(speed_only("identity"))
    estimates = feed(filter_, [("z", array(1 + k / 50, [1.0])) for k in range(3001)])
    assert "'position'" in filter_.health.errors["runaways"]
    assert "measured" in filter_.health.errors["runaways"]
    assert estimates[-1].covariance[0, 0] < 2e9
    assert estimates[-1].mean[1] == pytest.approx(1.0)


@pytest.mark.parametrize("slope", [0.0, 1e-12, 1e-6, 1e-3])
def test_a_nearly_blind_sensor_does_not_inflate(slope):
    model = linear(np.eye(1), np.array([[slope]]), 0.0, 1.0, np.eye(1), tolerance=0.1)
    assert run(model, np.zeros((2000, 1)))[-1].covariance[0, 0] <= 1 + 1e-6


@pytest.mark.parametrize("tolerance", [0.0, 1e-6, 0.1, 10.0])
@pytest.mark.parametrize("weighting", ["identity", "measured"])
def test_extreme_scales_keep_the_covariance_symmetric_and_positive(weighting, tolerance):
    options = {"rule": "unscented", "alpha": 1e-3, "weighting": weighting, "tolerance": tolerance}
    a, c = np.array([[1, 0.1], [0, 1]]), np.array([[1.0, 0]])
    estimates = run(linear(a, c, 1e-18, 1e-12, np.diag([1e8, 1e-10]), **options), np.ones((200, 1)))
    for got in estimates:
        assert got.status == "used"
        assert (got.covariance == got.covariance.T).all()
        np.linalg.cholesky(got.covariance)
    assert estimates[-1].mean[0] == pytest.approx(1.0)
    if not tolerance:
        assert estimates[0].covariance[0, 0] == pytest.approx(1e-12, rel=1e-6, abs=0)


def test_a_state_with_no_variance_stays_put():
    model = linear(
        np.eye(2),
        np.ones((1, 2)),
        0.0,
        1.0,
        np.diag([1.0, 0.0]),
        tolerance=0.1,
        weighting="identity",
    )
    last = run(model, np.ones((50, 1)))[-1]
    assert last.mean[0] == pytest.approx(1.0, abs=1e-3)
    assert last.mean[1] == 0
    assert not last.covariance[1].any()


def test_an_indefinite_covariance_from_a_negative_weight_is_repaired_and_counted():
    options = {"rule": "unscented", "beta": 0.0, "kappa": -0.5}
    settings = linear(np.eye(1), np.eye(1), 0.01, 1.0, np.eye(1), **options)
    filter_ = estimator(settings, process__next=["x0**2"])
    estimates = feed(filter_, [("z", array(1 + k, [0.0])) for k in range(2)])
    assert filter_.health.events["repairs"] == 1
    assert estimates[1].status == "used"
    assert estimates[1].covariance[0, 0] > 0


def test_too_many_gauss_hermite_points_are_refused_with_the_count():
    with pytest.raises(RspkfError, match=r"filter\.order.*14,348,907 points"):
        load_model(linear(np.eye(15), np.ones((1, 15)), 1.0, 1.0, np.eye(15), rule="gauss_hermite"))


def test_a_derivative_is_integrated_to_fourth_order():
    def error(step):
        process = {"derivative": {"p": "v", "v": "-4*p + cos(t)"}, "max_step": step}
        initial = {"mean": {"p": 1.0}, "variance": 0.0}
        model = {
            "states": "p v",
            "initial": initial,
            "process": process,
            "sensors": {"z": array_sensor(["p"])},
        }
        return abs(run(model, np.zeros((2, 1)), 3.0)[-1].mean[0] - (2 * np.cos(6) + np.cos(3)) / 3)

    assert error(0.05) < 1e-5
    assert error(0.1) / error(0.05) > 8


def test_angles_are_averaged_and_subtracted_on_the_circle():
    model = {
        "states": "yaw",
        "angles": "yaw",
        "initial": {"mean": {"yaw": np.pi - 0.01}, "variance": 0.04},
        "sensors": {"z": array_sensor(["atan2(sin(yaw), cos(yaw))"], 0.04)},
    }
    (got,) = estimator(model, sensors__z__channels__c0__angle=True).process(
        "z", array(1, [0.05 - np.pi])
    )
    assert got.mean[0] == pytest.approx(0.02 - np.pi)
    assert got.covariance[0, 0] == pytest.approx(0.02)
