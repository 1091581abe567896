"""The target density and its samplers, against closed forms and importance sampling."""

import itertools
import re

import numpy as np
import oracle
import pytest
from builders import array_sensor
from numpy.polynomial.hermite_e import hermegauss
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import lfilter

from rspkf_ros import RspkfError, load_model
from rspkf_ros.adversary.density.target import PROPOSALS, Integration, Target
from rspkf_ros.adversary.routes.schedule import regular_readings
from rspkf_ros.adversary.samplers import chains
from rspkf_ros.adversary.samplers.mixing import Diagnostics, mixing
from rspkf_ros.adversary.samplers.sampling import draw_samples
from rspkf_ros.share import share_path


def scalar(a, q, c, h="x", variance=1.0, weighting="identity"):
    """x' = a x + w and y = h(x) + v, from x ~ N(0, 1)."""
    return load_model(
        {
            "states": "x",
            "initial.variance": 1.0,
            "process": {"period": 1.0, "next": {"x": f"{a}*x"}, "noise": {"x": q}},
            "sensors.z": array_sensor([h], variance),
            "filter": {"tolerance": c, "weighting": weighting},
        }
    )


def scalar_gains(a, q, c, steps):
    """The robust filter's gain and θ at each step. With var v = 1, P is the gain."""
    prior, found = 1.0, []
    ratio = oracle.find_theta(np.eye(1), c) if c else 0.0
    for _ in range(steps):
        posterior = prior / (prior + 1)
        found.append((posterior, ratio / posterior))
        prior = a * a * posterior / (1 - ratio) + q
    return found


def scalar_errors(data, a, q, c):
    """Each sample's mean squared error, under a filter written here."""
    mean, errors = 0.0, []
    for t, (gain, _) in enumerate(scalar_gains(a, q, c, len(data.stamps))):
        mean = mean + gain * (data.measurements[:, t, 0] - mean)
        errors.append((data.states[:, t, 0] - mean) ** 2)
        mean = a * mean
    return np.mean(errors, axis=0)


def exact_error(a, q, c, steps):
    """The least favorable law is Gaussian in the stacked noises. Returns the robust MSE."""
    noises, rows = np.eye(2 * steps), []
    precision, error = np.eye(2 * steps), np.zeros(2 * steps)
    for t, (gain, theta) in enumerate(scalar_gains(a, q, c, steps)):
        error = a * error + (np.sqrt(q) if t else 1.0) * noises[2 * t]
        error = (1 - gain) * error - gain * noises[2 * t + 1]
        precision -= theta * np.outer(error, error)
        rows.append(error)
    return np.trace(rows @ np.linalg.solve(precision, np.transpose(rows))) / steps


def standard_error(values, data):
    return values.std() / np.sqrt(data.diagnostics.ess)


def target_of(model, steps, *integration, **more):
    return Target(model, regular_readings(model, steps), Integration(*integration, **more), 0)


# a, var w, steps and c; then the standard and robust MSE on nominal and on least favorable data.
TABLE = [
    ((1, 0.01, 51, 2e-4), (0.1212, 0.1219), (0.1550, 0.1542)),
    ((1, 0.01, 51, 0.01), (0.1212, 0.1529), (0.7609, 0.6935)),
    ((1, 0.01, 1000, 0.01), (0.0965, 0.1337), (0.8799, 0.7931)),
    ((0.9, 1, 1000, 0.05), (0.5973, 0.6026), (1.0824, 1.0762)),
]


@pytest.mark.parametrize(
    ("row", "options"),
    [
        *itertools.product(TABLE, [{"nominal": True}, {"sampler": "default"}]),
        (TABLE[0], {"sampler": "paper"}),
    ],
    ids=str,
)
def test_the_exact_linear_figures(row, options):
    (a, q, steps, c), nominal, worst = row
    data = draw_samples(scalar(a, q, c), steps, 3000 if steps < 100 else 300, seed=1, **options)
    assert data.diagnostics.mixed
    for tolerance, wanted in zip((0, c), nominal if "nominal" in options else worst, strict=True):
        errors = scalar_errors(data, a, q, tolerance)
        assert abs(errors.mean() - wanted) < 3.5 * standard_error(errors, data) < 0.07 * wanted
    assert_allclose(((data.states - data.estimates) ** 2).mean(axis=(1, 2)), errors, rtol=1e-5)
    if options.get("sampler") == "default":
        assert data.diagnostics.acceptance == 1


def test_a_rejection_repeats_the_sample():
    assert exact_error(1, 0.01, 0.01, 51) == pytest.approx(0.6935, abs=1e-4)
    a, q, c, steps = 0.9, 0.3, 0.02, 8
    data = draw_samples(scalar(a, q, c), steps, 20_000, sampler="paper", chains=1, thin=1)
    report, errors = data.diagnostics, scalar_errors(data, a, q, c)
    moved = report.accepted[0, report.burn_in :]
    assert_array_equal(np.diff(data.states[:, 0, 0]) != 0, moved[1:])
    exact, noise = exact_error(a, q, c, steps), standard_error(errors, data)
    assert abs(errors.mean() - exact) < 3.5 * noise
    # A chain that advanced on acceptance alone, as the paper prints it, would hold just these.
    assert abs(errors[moved].mean() - exact) > 5 * noise


@pytest.mark.parametrize("weighting", ["identity", "measured", {"p": 2.0, "s": 0.5}], ids=str)
@pytest.mark.parametrize("proposal", ["feedback", "innovations"])
def test_a_linear_target_is_drawn_exactly(proposal, weighting):
    """Every weight is one, so the normalisers are right too. Noise is correlated, and c varies."""
    both = array_sensor(["p", "p + 2*s"], covariance=[1.0, 0.3, 0.3, 0.5])
    for channel in both["channels"].values():
        del channel["variance"]
    speed = array_sensor(["s"], 0.2, topic="speed", tolerance="0.02*(1 + sin(t))")
    model = load_model(
        {
            "states": "p s",
            "initial": {"mean": {"p": 5.0, "s": 1.0}, "covariance": [1.0, 0.4, 0.4, 2.0]},
            "process": {"derivative": {"p": "s", "s": "1 - p"}, "noise": {"p": 0.0, "s": 0.3}},
            "sensors": {"both": both, "speed": speed},
            "filter": {"tolerance": 0.01, "weighting": weighting},
        }
    )
    target, rng = target_of(model, 40), np.random.default_rng(0)
    weights = [target.draw(proposal, rng.standard_normal(target.size)) for _ in range(5)]
    assert_allclose(weights, 0, atol=1e-6)
    assert target.trace.tilt > 1


def papers_f(x, swing):
    x1, x2 = x[..., 0], x[..., 1]
    return np.stack([0.2 * x1 + x2 + swing * np.cos(2 * x2) - 1, 0.95 * x2], axis=-1)


def papers_h(x, bend):
    x1, x2 = x[..., 0], x[..., 1]
    return np.stack([x1 + bend * (np.sqrt(1 + x2**2) - 1), 0.1 * x1 - 0.1 * x2], axis=-1)


def papers_model(c=2e-4, bend=0.1, swing=0.5, weighting="identity"):
    changes = {"filter.tolerance": c, "filter.weighting": weighting}
    changes["sensors.output.channels.y1.model"] = f"x1 + {bend}*(sqrt(1 + x2**2) - 1)"
    changes["process.next.x1"] = f"0.2*x1 + x2 + {swing}*cos(2*x2) - 1"
    return load_model(share_path("config/worst_case.yaml")).changed(changes)


def weigh(states, measurements, c=2e-4, bend=0.1, swing=0.5, weighting="identity", nodes=3):
    """For runs of the paper's example: log(target / nominal), and the robust filter's MSE.

    All runs are filtered at once. M_t is a plain quadrature over the state and the sensor noise.
    """
    unit, mean_weights, weights = oracle.unscented(2, 0.5, 2.0, 1.0)
    points, masses = hermegauss(nodes)
    grid = np.array(list(itertools.product(points, repeat=2)))
    mass = np.outer(masses, masses).ravel() / masses.sum() ** 2

    def transform(mean, covariance, function):
        offsets = unit @ np.linalg.cholesky(covariance).swapaxes(1, 2)
        images = function(mean[:, None] + offsets)
        average = mean_weights @ images
        spread = (images - average[:, None]).swapaxes(1, 2) * weights
        return average, spread @ (images - average[:, None]) + np.eye(2), spread @ offsets

    count, steps, _ = states.shape
    mean, covariance = np.zeros((count, 2)), np.tile(np.eye(2), (count, 1, 1))
    log_weight, squares = np.zeros((2, count))
    for x, y in zip(states.swapaxes(0, 1), measurements.swapaxes(0, 1), strict=True):
        expected, k_y, k_yx = transform(mean, covariance, lambda x: papers_h(x, bend))
        gain = np.linalg.solve(k_y, k_yx)  # Transposed.
        posterior = covariance - k_yx.swapaxes(1, 2) @ gain
        slope = np.linalg.solve(covariance, k_yx.swapaxes(1, 2))
        root = np.eye(2) if weighting == "identity" else slope
        w = root @ root.swapaxes(-1, -2)
        spectrum = np.linalg.eigvalsh(root.swapaxes(-1, -2) @ posterior @ root).T
        theta, width = np.zeros(count), 1 / spectrum[-1]
        for _ in range(30):
            width = width / 2
            shrunk = 1 - (theta + width) * spectrum
            theta += width * (0.5 * (np.log(shrunk) + 1 / shrunk - 1).sum(axis=0) < c)
        offsets = grid @ np.linalg.cholesky(covariance).swapaxes(1, 2)
        clean = offsets - (papers_h(mean[:, None] + offsets, bend) - expected[:, None]) @ gain
        u, v = clean @ root, grid @ gain @ root
        sizes = sum((u[:, :, None, i] - v[:, None, :, i]) ** 2 for i in range(2))
        log_weight -= np.log(np.exp(0.5 * theta[:, None, None] * sizes) @ mass @ mass)
        mean = mean + ((y - expected)[:, None] @ gain)[:, 0]
        log_weight += 0.5 * theta * (((x - mean)[:, None] @ root) ** 2).sum(axis=(1, 2))
        squares += ((x - mean) ** 2).sum(axis=1)
        inflated = np.linalg.inv(np.linalg.inv(posterior) - theta[:, None, None] * w)
        mean, covariance, _ = transform(mean, inflated, lambda x: papers_f(x, swing))
    return log_weight, squares / steps


def by_importance(count, steps, **settings):
    """The least favorable MSE with its standard error, and the nominal MSE."""
    rng = np.random.default_rng(7)
    states = rng.standard_normal((count, steps, 2))
    for t in range(1, steps):
        states[:, t] += papers_f(states[:, t - 1], settings.get("swing", 0.5))
    measurements = papers_h(states, settings.get("bend", 0.1)) + rng.standard_normal(states.shape)
    log_weight, errors = weigh(states, measurements, **settings)
    share = np.exp(log_weight) / np.exp(log_weight).sum()
    return share @ errors, np.linalg.norm(share * (errors - share @ errors)), errors.mean()


def assert_agrees(data, reference):
    wanted, doubt, nominal = reference
    errors = ((data.states - data.estimates) ** 2).sum(axis=2).mean(axis=1)
    allowed = 3.5 * np.hypot(doubt, standard_error(errors, data))
    assert abs(errors.mean() - wanted) < allowed < abs(nominal - wanted)


@pytest.fixture(scope="module")
def papers_answer():
    return by_importance(8000, 51)


@pytest.mark.parametrize(("sampler", "method"), [("default", "auto"), ("paper", "monte_carlo")])
def test_the_papers_example_agrees_with_importance_sampling(papers_answer, sampler, method):
    data = draw_samples(papers_model(), 51, 3000, sampler=sampler, integration=Integration(method))
    assert_agrees(data, papers_answer)
    report = data.diagnostics.summary()
    assert report["mixed"] and report["acceptance"] > 0.8 and not report["warnings"]
    if sampler == "paper":
        assert 250 < report["monte_carlo_r"]["median"] < 400  # The paper's typical range.


BENT = {"c": 0.008, "bend": 0.15, "swing": 0.1, "weighting": "measured"}
SHARP = {**BENT, "c": 0.004, "bend": 0.8, "swing": 0.5}  # The filter can be led to lose track.


@pytest.fixture(scope="module")
def bent_answer():
    return by_importance(15_000, 18, **BENT, nodes=4)


@pytest.mark.parametrize("proposal", [*PROPOSALS[:4], "paper"])
def test_every_proposal_reaches_the_same_law(bent_answer, proposal, monkeypatch):
    """With a spread that makes the default sampler begin with short windows, and keep them."""
    monkeypatch.setattr(chains, "choose_proposal", lambda *_: chains.Pilot(proposal, 0.0, 3.0))
    sampler = "paper" if proposal == "paper" else "default"
    data = draw_samples(papers_model(**BENT), 18, 2000, sampler=sampler, burn_in=0, thin=4)
    assert data.diagnostics.acceptance < 0.99
    assert_agrees(data, bent_answer)


@pytest.mark.parametrize("weighting", ["identity", "measured"])
@pytest.mark.parametrize(
    ("integration", "accuracy"),
    [(Integration(nodes=25), 1e-5), (Integration(), 2e-3), (Integration("monte_carlo"), 0.03)],
    ids=["fine", "auto", "monte_carlo"],
)
def test_the_density_of_a_run(weighting, integration, accuracy):
    settings = {**SHARP, "weighting": weighting}
    target = target_of(papers_model(**settings), 6, *integration)
    found = target.draw("nominal", np.random.default_rng(3).standard_normal(target.size))
    run = target.trace.states[None], target.trace.fields.reshape(1, 6, 2)
    assert found == pytest.approx(weigh(*run, **settings, nodes=25)[0][0], abs=accuracy)


def log_normalisers(model, *integration, **more):
    target = target_of(model, 20, *integration, **more)
    weight = target.draw("nominal", np.zeros(target.size))
    return target.trace.tilt - weight, np.repeat(*np.array([*enumerate(target.integral.draws)]).T)


def test_the_three_normalisers_give_the_closed_form():
    model = scalar(0.9, 1.0, 0.002)
    exact = sum(-0.5 * np.log(1 - theta * p) for p, theta in scalar_gains(0.9, 1.0, 0.002, 20))
    closed, draws = log_normalisers(model)
    assert closed == pytest.approx(exact, rel=1e-8) and not len(draws)
    assert log_normalisers(model, "quadrature", 7)[0] == pytest.approx(exact, rel=1e-8)
    counts = []
    for accuracy in (4e-3, 1e-3):
        found, draws = log_normalisers(model, "monte_carlo", accuracy=accuracy, cap=20_000)
        assert 0 < abs(found - exact) < 3.5 * np.sqrt(20) * accuracy / 1.96
        counts.append(draws.mean())
    assert 10 < counts[1] / counts[0] < 25  # r goes with the inverse square of the accuracy.
    assert set(log_normalisers(model, "monte_carlo", accuracy=1e-9, cap=150)[1]) == {150}
    assert set(log_normalisers(model, "monte_carlo", accuracy=1.0, initial=70)[1]) == {70}


def test_a_tolerance_too_large_names_the_largest_that_works():
    def attack(c):
        return draw_samples(scalar(0.5, 0.5, c, "x + 3*tanh(x)", 0.1), 5)

    with pytest.raises(RspkfError, match="too large.*filter.tolerance") as refusal:
        attack(0.5)
    largest = float(re.search(r"largest that works is (\S+)\. ", str(refusal.value))[1])
    assert np.isfinite(attack(largest).states).all()
    with pytest.raises(RspkfError, match="too large"):
        attack(1.15 * largest)


def test_windows_mix_where_the_papers_sampler_collapses():
    model, options = papers_model(0.01), {"steps": 400, "max_iterations": 600}
    assert draw_samples(model, **options).diagnostics.mixed
    stuck = draw_samples(model, **options, sampler="paper").diagnostics
    assert not stuck.mixed and "not mixed" in stuck.warnings[-1]


def test_a_filter_that_loses_track_is_reported():
    warnings = draw_samples(papers_model(**SHARP), 18, 2000).diagnostics.warnings
    assert any("loses track" in warning for warning in warnings)


def test_a_seed_fixes_the_samples_and_progress_reaches_its_end():
    ticks = []
    first = draw_samples(papers_model(), 10, 7, 5, progress=lambda *tick: ticks.append(tick))
    assert_array_equal(first.states, draw_samples(papers_model(), 10, 7, 5).states)
    assert not np.isin(first.states, draw_samples(papers_model(), 10, 7, 6).states).any()
    assert ticks == sorted(ticks) and ticks[-1] == (first.diagnostics.accepted.size,) * 2


@pytest.mark.parametrize("rho", [0.0, 0.5, 0.9])
def test_mixing_figures_of_an_autoregression(rho):
    series = lfilter([1], [1, -rho], np.random.default_rng(0).standard_normal((4, 100_000)))
    r_hat, *times = mixing(series, thin=3)
    assert r_hat < 1.01
    assert_allclose(times, [(1 + r) / (1 - r) for r in (rho, rho**3)], rtol=0.12)
    assert mixing(series + 2 * series.std() * np.eye(4, 1))[0] > 1.2


def test_chains_that_never_move_have_not_mixed():
    report = Diagnostics("default", 0.0)
    report.judge(np.arange(4.0)[:, None, None] * np.ones((4, 100, 2)), 10)
    assert not report.mixed and report.summary()["r_hat"] is None


def test_faults_have_the_papers_laws_and_share_the_controls_truth():
    model = scalar(1, 0.0, 0.01, variance=4.0)
    control = draw_samples(model, 200, 100, nominal=True)
    x, y = control.states, control.measurements
    assert (y - x).var() == pytest.approx(4, rel=0.03)

    def faulty(fault):
        data = draw_samples(model, 200, 100, fault=fault)
        assert_allclose(data.states, x, atol=1e-12)
        return data.measurements

    assert_allclose(faulty("drift"), y + 1, atol=1e-12)
    assert_allclose(faulty("dead_zone"), np.where(abs(y) < 0.2, 0, y), atol=1e-12)
    for fault, share, instead in (("intermittent", 0.2, y - x), ("outliers", 0.1, None)):
        found = faulty(fault)
        hit = abs(found - y) > 1e-9
        instead = x + np.sqrt(5) * (y - x) if instead is None else instead
        assert hit.mean() == pytest.approx(share, abs=0.01)
        assert_allclose(found[hit], instead[hit], atol=1e-9)


def test_angles_are_drawn_on_the_circle():
    """A compass that turns through ±π many times has the law of the walk on a line."""
    a, q, c, size = 1, 0.01, 0.01, 0.01
    changes = {"angles": "x", "initial.variance": size, "sensors.z.channels.c0.angle": True}
    model = scalar(a, q * size, c, variance=size).changed({**changes, "process.next.x": "x + 0.5"})
    data = draw_samples(model, 51, 1500)
    assert max(abs(data.states).max(), abs(data.measurements).max()) <= np.pi
    errors = (np.angle(np.exp(1j * (data.states - data.estimates))) ** 2).mean(axis=(1, 2)) / size
    assert abs(errors.mean() - 0.6935) < 3.5 * standard_error(errors, data)
