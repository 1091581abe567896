"""Each baseline filter against a case with a known answer."""

import numpy as np
import pytest
from scipy.optimize import brentq, minimize
from scipy.stats import norm

from rspkf_ros import load_model
from rspkf_ros.share import share_path
from rspkf_ros.studies.batch import sigma_point_filter
from rspkf_ros.studies.correntropy import correntropy_filter
from rspkf_ros.studies.extended import extended_filter
from rspkf_ros.studies.mass_spring import make_data, nominal_model
from rspkf_ros.studies.particles import particle_filter, widening

A, C = np.array([[0.9, 0.2], [-0.1, 0.8]]), np.array([[1.0, 0.5], [0.0, -2.0]])
Q, R = np.diag([0.3, 0.1]), np.diag([0.5, 2.0])
MEAN, PRIOR = np.array([1.0, -2.0]), np.array([[2.0, 0.6], [0.6, 1.0]])
VALUES = np.random.default_rng(0).normal(size=(3, 12, 2))


@pytest.fixture(scope="module")
def linear():
    channels = {
        "u": {"field": "point.x", "model": "a + 0.5*b", "variance": 0.5},
        "v": {"field": "point.y", "model": "-2*b", "variance": 2.0},
    }
    return load_model(
        {
            "states": "a b",
            "initial": {"mean": {"a": 1.0, "b": -2.0}, "covariance": PRIOR.ravel().tolist()},
            "process": {
                "period": 0.1,
                "next": {"a": "0.9*a + 0.2*b", "b": "-0.1*a + 0.8*b"},
                "noise": {"a": 0.3, "b": 0.1},
            },
            "sensors": {
                "y": {"topic": "y", "type": "geometry_msgs/PointStamped", "channels": channels}
            },
            "filter": {"rule": "unscented", "alpha": 0.5, "kappa": 1.0, "weighting": "identity"},
        }
    )


def inflated(covariance, tolerance):
    eigenvalues = np.linalg.eigvalsh(covariance)

    def excess(theta):
        left = 1 - theta * eigenvalues
        return 0.5 * np.sum(np.log(left) + 1 / left - 1) - tolerance

    theta = brentq(excess, 0, (1 - 1e-9) / eigenvalues[-1], xtol=1e-15)
    return np.linalg.inv(np.linalg.inv(covariance) - theta * np.eye(2))


def kalman(values, tolerance=0.0, r=R, f=None, h=None, start=(MEAN, PRIOR), q=Q):
    """The robust EKF. `f` and `h` return a value and its Jacobian."""
    f, h = f or (lambda x: (A @ x, A)), h or (lambda x: (C @ x, C))
    means = np.empty((*values.shape[:2], 2))
    for trial, rows in enumerate(values):
        x, p = start
        for step, y in enumerate(rows):
            expected, c = h(x)
            gain = p @ c.T @ np.linalg.inv(c @ p @ c.T + r)
            means[trial, step] = x + gain @ (y - expected)
            x, a = f(means[trial, step])
            p = a @ inflated(p - gain @ c @ p, tolerance) @ a.T + q
    return means


@pytest.mark.parametrize("tolerance", [0.0, 0.001, 0.3])
@pytest.mark.parametrize("run", [sigma_point_filter, extended_filter])
def test_a_linear_model_gives_the_robust_kalman_filter(linear, run, tolerance):
    assert run(linear, VALUES, tolerance) == pytest.approx(kalman(VALUES, tolerance), abs=1e-6)


@pytest.mark.parametrize("tolerance", [0.0, 0.05])
def test_the_ekf_agrees_with_jacobians_worked_out_by_hand(tolerance):
    def f(x):
        value = [0.2 * x[0] + x[1] + 0.5 * np.cos(2 * x[1]) - 1, 0.95 * x[1]]
        return np.array(value), np.array([[0.2, 1 - np.sin(2 * x[1])], [0, 0.95]])

    def h(x):
        root = np.hypot(1, x[1])
        value = [x[0] + 0.1 * (root - 1), 0.1 * (x[0] - x[1])]
        return np.array(value), np.array([[1, 0.1 * x[1] / root], [0.1, -0.1]])

    model, one = load_model(share_path("config/worst_case.yaml")), np.eye(2)
    expected = kalman(VALUES, tolerance, one, f, h, (np.zeros(2), one), one)
    assert extended_filter(model, VALUES, tolerance) == pytest.approx(expected, abs=1e-4)


def test_the_ekf_does_not_difference_across_the_jump_in_friction():
    states, data = make_data(20, seed=0)
    means = extended_filter(nominal_model(), data["outliers"], 0.0)
    assert np.abs(means - states)[:, :3].max() < 5


def test_a_wide_kernel_gives_the_kalman_filter(linear):
    assert correntropy_filter(linear, VALUES, 1e6) == pytest.approx(kalman(VALUES), abs=1e-8)


def test_each_update_maximises_the_correntropy(linear):
    width, values = 2.0, np.array([[[3.0, 1.0], [2.5, 4.0]]])
    x, p, whiten = MEAN, PRIOR, np.diag(np.diag(R) ** -0.5)
    for y, found in zip(values[0], correntropy_filter(linear, values, width)[0], strict=True):
        inverse = np.linalg.inv(np.linalg.cholesky(p))

        def kernels(state, x=x, y=y, inverse=inverse):
            residuals = np.append(inverse @ (state - x), whiten @ (y - C @ state))
            return np.exp(-0.5 * (residuals / width) ** 2)

        best = minimize(lambda state: -kernels(state).sum(), x, tol=1e-10).x
        assert found == pytest.approx(best, abs=1e-4)
        prior, noise = np.split(kernels(best), 2)
        seen = C.T @ np.diag(noise / np.diag(R))
        gain = np.linalg.solve(inverse.T @ np.diag(prior) @ inverse + seen @ C, seen)
        left = np.eye(2) - gain @ C
        x, p = A @ best, A @ (left @ p @ left.T + gain @ R @ gain.T) @ A.T + Q


def test_correntropy_ignores_a_gross_outlier(linear):
    assert correntropy_filter(linear, np.full((1, 1, 2), 1e3), 2.0)[0, 0] == pytest.approx(MEAN)


@pytest.mark.parametrize("radius", [None, 0.5])
def test_many_particles_approach_the_kalman_filter(linear, radius):
    found = particle_filter(linear, VALUES, 100_003, np.random.default_rng(1), radius)
    nominal, widened = kalman(VALUES), kalman(VALUES, r=widening(0.5, 2) * R)
    right, wrong = (widened, nominal) if radius else (nominal, widened)
    assert np.abs(found - right).max() < 0.03 < np.abs(found - wrong).max() / 5


@pytest.mark.parametrize("radius", [1e-4, 0.1, 0.8])
def test_the_widened_density_lies_on_the_edge_of_the_ball(radius):
    wide = norm(scale=np.sqrt(widening(radius, 1)))
    assert wide.std() > 1
    assert wide.expect(lambda y: wide.logpdf(y) - norm.logpdf(y)) == pytest.approx(radius)
    assert widening(3 * radius, 3) == pytest.approx(wide.var())


def test_only_the_entropy_filter_ignores_what_no_particle_explains(linear):
    values, random = np.full((1, 1, 2), 50.0), np.random.default_rng(0)
    assert particle_filter(linear, values, 5000, random, 0.1)[0, 0] == pytest.approx(MEAN, abs=0.1)
    assert np.abs(particle_filter(linear, values, 5000, random)[0, 0] - MEAN).max() > 1


@pytest.mark.parametrize(
    "run",
    [
        lambda model, values: sigma_point_filter(model, values, 0.01),
        lambda model, values: extended_filter(model, values, 0.01),
        lambda model, values: correntropy_filter(model, values, 2.0),
        lambda model, values: particle_filter(model, values, 100, np.random.default_rng(0)),
    ],
)
def test_a_failed_trial_is_marked_and_spoils_no_other(linear, run):
    values = VALUES.copy()
    values[1, 4] = np.nan
    failed = np.zeros((3, 12), bool)
    failed[1, 4:] = True
    assert (np.isnan(run(linear, values)).any(axis=2) == failed).all()
