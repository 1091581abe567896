"""States that turn with a rotation, in a model of one's own."""

import numpy as np
import pytest
from builders import array, array_sensor, estimator, feed
from numpy.testing import assert_allclose
from scipy.linalg import expm, logm
from scipy.spatial.transform import Rotation

from rspkf_ros import RspkfError, load_model
from rspkf_ros.adversary.samplers.sampling import draw_samples
from rspkf_ros.analysis.smoothing.smoother import Smoother
from rspkf_ros.core.sigma_point_filter import Axes
from rspkf_ros.fusion.inputs.packed_readings import pack_readings

BODY_SPEED = [f"unrotate(q, vector(vx, vy, vz))[{axis}]" for axis in range(3)]
TURNS = {"q": {"points": "x y z", "vectors": "vx vy vz"}}
ABOUT_ORIGIN = {"q": {"vectors": ["x y z", "vx vy vz"]}}
POSE = ("x", "y", "z", "q_x", "q_y", "q_z", "vx", "vy", "vz")
SPIN, PUSH = np.array([0.2, -0.1, 0.5]), np.array([1.0, 0.5, -2.0])


def glider(models=BODY_SPEED, variance=0.01, **changes):
    """A body that coasts at an unknown velocity, and whose heading is known to 0.3 rad."""
    small = dict.fromkeys(("x", "y", "z", "q_x", "q_y"), 1e-6)
    return {
        "states": "x y z q vx vy vz",
        "rotations": "q",
        "turns_with": TURNS,
        "initial.variance": small | {"q_z": 0.09} | dict.fromkeys(("vx", "vy", "vz"), 100.0),
        "process": {
            "derivative": {"x": "vx", "y": "vy", "z": "vz"},
            "noise": dict.fromkeys(("vx", "vy", "vz"), 0.01),
            "max_angle": 0.5,
            "mean": "centre",
        },
        "sensors": {"z": array_sensor(models, variance)},
        **changes,
    }


def speeds(count, values=(10.0, 0.0, 0.0), seed=0):
    noisy = np.random.default_rng(seed).normal(values, 0.1, (count, len(values)))
    return [("z", array(1 + k / 10, row)) for k, row in enumerate(noisy.tolist())]


def deviation(estimate, name):
    at = estimate.layout.states.index(name)
    return estimate.covariance[at, at] ** 0.5


def as_matrix(state):
    """An element of the group of extended poses, SE₂(3)."""
    matrix = np.eye(5)
    matrix[:3] = np.c_[Rotation.from_rotvec(state[3:6]).as_matrix(), state[6:], state[:3]]
    return matrix


def hat(error, mean):
    """The right-invariant error that a plain one stands for, as an element of the algebra."""
    turn, algebra = np.cross(np.eye(3), error[3:6]), np.zeros((5, 5))
    algebra[:3] = np.c_[turn, error[6:] - turn @ mean[6:], error[:3] - turn @ mean[:3]]
    return algebra


def random_belief(seed, size=0.1):
    random = np.random.default_rng(seed)
    root = random.normal(0, size / 3, (9, 9))
    return random.normal(0, [30] * 3 + [1] * 3 + [5] * 3), root @ root.T


def with_belief(settings, mean, covariance):
    filter_ = estimator(settings | {"initial.variance": 1.0, "process.max_angle": 2.5})
    filter_.runtime.set_states(list(range(9)), mean, covariance)
    return filter_


def test_an_update_is_the_unscented_filter_on_the_group():
    """Brossard, Barrau and Bonnabel's, with the matrix exponential. It keeps their error."""
    mean, covariance = random_belief(1, size=0.3)
    seen = as_matrix(mean)[:3, :3].T @ mean[6:] + [0.3, -0.2, 0.1]
    (got,) = with_belief(glider(turns_with=ABOUT_ORIGIN), mean, covariance).process(
        "z", array(1, seen)
    )

    errors = 3 * np.vstack([np.linalg.cholesky(covariance).T * sign for sign in (1, -1)])
    points = [expm(hat(error, mean)) @ as_matrix(mean) for error in errors]
    images = np.array([point[:3, :3].T @ point[:3, 3] for point in points])
    spread = np.cov(images.T, bias=True) + 0.01 * np.eye(3)
    gain = errors.T @ images / 18 @ np.linalg.inv(spread)
    step = gain @ (seen - images.mean(axis=0))
    assert_allclose(as_matrix(got.mean), expm(hat(step, mean)) @ as_matrix(mean), atol=1e-9)

    def to_invariant(about):
        errors = [hat(unit, about) for unit in np.eye(9)]
        return np.array([[*e[[2, 0, 1], [1, 2, 0]], *e[:3, 3:].ravel()] for e in errors]).T

    heading_row = np.eye(9)  # Of the step's Jacobian.
    heading_row[2, :2] = -step[4] / 2, step[3] / 2
    carried = np.linalg.solve(to_invariant(got.mean), heading_row @ to_invariant(mean))
    left = covariance - gain @ spread @ gain.T
    assert_allclose(got.covariance, carried @ left @ carried.T, atol=1e-9)


def test_a_prediction_carries_a_large_error_exactly():
    """For a strapdown body the invariant error moves linearly, however large it is."""
    mean, covariance = random_belief(2, size=0.5)
    push = [f"rotate(q, vector{tuple(PUSH.tolist())})[{axis}]" for axis in range(3)]
    rates = {"x": "vx", "y": "vy", "z": "vz", "q": SPIN.tolist()}
    rates |= dict(zip(POSE[6:], push, strict=True))
    process = {"derivative": rates, "max_step": 0.01}
    settings = glider(["0"], process=process, turns_with=ABOUT_ORIGIN)
    filter_ = with_belief(settings, mean, covariance)
    got = feed(filter_, [("z", array(t, [0.0])) for t in (1, 2)])[-1]

    def flown(pose):
        own, coasting = np.zeros((2, 5, 5))
        own[:3, :4], coasting[3, 4] = np.c_[np.cross(np.eye(3), SPIN), PUSH], 1
        return expm(-coasting) @ pose @ expm(own + coasting)

    assert_allclose(as_matrix(got.mean), centre := flown(as_matrix(mean)), atol=1e-7)
    basis = np.array([hat(unit, got.mean).ravel() for unit in np.eye(9)]).T
    moved = [
        logm(flown(expm(hat(error, mean)) @ as_matrix(mean)) @ np.linalg.inv(centre)).real.ravel()
        for error in np.linalg.cholesky(covariance).T
    ]
    root = np.linalg.lstsq(basis, np.transpose(moved), rcond=None)[0]
    assert_allclose(got.covariance, root @ root.T, atol=1e-6)


def test_a_speed_along_the_body_tells_nothing_of_the_heading():
    turning, plain = (
        feed(estimator(glider(turns_with=given)), speeds(300))[-1] for given in (TURNS, {})
    )
    assert deviation(turning, "q_z") == pytest.approx(0.3, rel=1e-3)
    assert deviation(turning, "vy") == pytest.approx(3, rel=0.02)
    assert deviation(plain, "q_z") < 0.1


def test_in_the_plane_states_turn_with_an_angle():
    body = ["vx*cos(yaw) + vy*sin(yaw)", "vy*cos(yaw) - vx*sin(yaw)"]
    settings = {
        "states": "yaw vx vy",
        "angles": "yaw",
        "turns_with": {"yaw": {"vectors": "vx vy"}},
        "initial.variance": {"yaw": 0.09, "vx": 100.0, "vy": 100.0},
        "process.noise": {"vx": 0.01, "vy": 0.01},
        "sensors": {"z": array_sensor(body, 0.01)},
    }
    last = feed(estimator(settings), speeds(300, (10.0, 0.0)))[-1]
    assert deviation(last, "yaw") == pytest.approx(0.3, rel=1e-3)
    assert last.state["vx"] == pytest.approx(10, abs=0.2)


@pytest.mark.parametrize("read", ["x y z", "vx vy vz"])
def test_a_large_step_along_the_worlds_axes_tells_nothing_of_it_either(read):
    """Such a sensor is linear, so the plain filter is exact."""
    far = np.array([4e5, 5e6, 0.0]) * (read == "x y z")
    path = [far + np.array([-8, 15, 0]) * (k / 10 if far.any() else 1) for k in range(30)]
    messages = [("z", array(1 + k / 10, row)) for k, row in enumerate(path)]
    unknown = {"initial__variance__x": 1e14, "initial__variance__y": 1e14}
    turning, plain = (
        feed(estimator(glider(read.split(), turns_with=given), **unknown), messages)[-1]
        for given in (TURNS, {})
    )
    assert_allclose(turning.mean, plain.mean, atol=1e-6)
    assert_allclose(turning.covariance[3:, 3:], plain.covariance[3:, 3:], atol=1e-6)


def test_smoothing_does_not_swing_a_start_that_was_unknown():
    fixes = array_sensor(["x", "y"], topic="fix")
    settings = glider(sensors={"z": array_sensor(BODY_SPEED, 0.01), "fix": fixes})
    settings["initial.variance"] |= {"x": 1e10, "y": 1e10}
    settings["process"]["noise"]["q"] = 1e-3
    filter_, readings = estimator(settings), []
    filter_.on_reading = readings.append
    course = 10 * np.array([np.cos(0.3), np.sin(0.3)])
    messages = [("fix", array(t + 0.05, [5e4, 9e4] + course * (t - 0.95))) for t in range(6, 16)]
    feed(filter_, sorted(messages + speeds(150), key=lambda m: [*m[1]["header"]["stamp"].values()]))
    first = next(Smoother(filter_.model).of_packed(pack_readings(readings)))
    assert first.mean[:2] == pytest.approx([5e4, 9e4], abs=3)


def test_the_origin_does_not_matter():
    near, far = (
        feed(estimator(glider(), initial__mean__x=east), speeds(100))[-1] for east in (0.0, 6e6)
    )
    assert_allclose(far.mean - 6e6 * np.eye(9)[0], near.mean, atol=1e-6)
    assert_allclose(far.covariance, near.covariance, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("spread", [0.1, 0.5, 1.2])
def test_the_covariance_covers_the_arc_of_a_doubtful_heading(spread):
    settings = {
        "states": "x y yaw",
        "angles": "yaw",
        "turns_with": {"yaw": {"points": "x y"}},
        "initial.variance": {"x": 1e-9, "y": 1e-9, "yaw": spread**2},
        "process": {"derivative": {"x": "10*cos(yaw)", "y": "10*sin(yaw)"}, "mean": "centre"},
        "sensors": {"z": array_sensor(["0"])},
    }
    last = feed(estimator(settings), [("z", array(t, [0.0])) for t in (1, 6, 11)])[-1]
    headings = np.random.default_rng(0).normal(0, spread, 400_000)
    assert last.covariance[0, 0] == pytest.approx(
        np.mean((100 - 100 * np.cos(headings)) ** 2), 0.02
    )
    assert last.covariance[1, 1] == pytest.approx((100 * spread) ** 2, rel=1e-6)


def test_sparing_the_heading_costs_the_speed_along_the_body_nothing():
    """The sensor's second part tells a gyro's bias, and so how far the heading has drifted."""

    def last(spared):
        sensor = array_sensor([*BODY_SPEED, "bias"], 0.01, spare={"states": spared})
        sensor["channels"]["c3"] |= {"when": "t > 9.85", "variance": 1e-8}
        settings = glider(states="x y z q vx vy vz bias", sensors={"z": sensor})
        settings["initial.variance"] |= {"bias": 1e-3}
        settings["process"]["derivative"]["q"] = "vector(0, 0, -bias)"
        messages = [
            (topic, array(1 + k / 10, [10, 0, 0, 0.03])) for k, topic in enumerate("z" * 100)
        ]
        return feed(estimator(settings), messages)[-1]

    free, spared = last(""), last("x y z q_z")
    assert free.state["q_z"] == pytest.approx(-0.3, abs=0.02) and abs(spared.state["q_z"]) < 1e-3
    along = [Rotation.from_rotvec(e.mean[3:6]).inv().apply(e.mean[6:9]) for e in (free, spared)]
    assert_allclose(*along, atol=0.02)


@pytest.mark.parametrize("weighting", ["measured", "identity"])
def test_a_spared_state_grows_by_its_process_alone(weighting):
    """Its rate is measured, so its variance soon grows in a straight line."""
    settings = {
        "states": "x v",
        "initial.variance": 1.0,
        "process": {"derivative": {"x": "v"}, "noise": {"v": 1.0}},
        "sensors": {"z": array_sensor(["v"], spare={"states": "x"})},
        "filter": {"tolerance": 0.05, "weighting": weighting},
    }
    estimates = feed(estimator(settings), speeds(3000, (1.0,)))
    first, second, third = (estimates[k].covariance[0, 0] for k in (999, 1999, 2999))
    assert third - second == pytest.approx(second - first, rel=0.01)
    assert min(np.linalg.eigvalsh(e.covariance)[0] for e in estimates) > 0


def test_the_adversarys_truth_has_the_law_that_the_filter_claims():
    data = draw_samples(load_model(glider()), 30, 400, rate=10.0, nominal=True)
    truth, estimate = data.states[:, -1], data.estimates[:, -1]
    true_turn, turn = Rotation.from_rotvec(truth[:, 3:6]), Rotation.from_rotvec(estimate[:, 3:6])
    # The truth coasts, whatever its heading's error. Noise of 0.01 m²/s³ moves it 0.3 m in 3 s.
    coasted = truth[:, :3] - data.states[:, 0, :3] - 2.9 * data.states[:, 0, 6:]
    assert np.std(coasted) == pytest.approx(0.28, rel=0.15)
    assert np.std((true_turn * turn.inv()).as_rotvec()[:, 2]) == pytest.approx(0.3, rel=0.1)
    along = true_turn.inv().apply(truth[:, 6:])
    assert np.std(data.measurements[:, -1] - along) == pytest.approx(0.1, rel=0.1)
    assert np.std(turn.inv().apply(estimate[:, 6:]) - along) == pytest.approx(0.052, rel=0.15)


@pytest.mark.parametrize(
    ("model", "about", "axes"),
    [
        (BODY_SPEED[0], None, (Axes.NONE, Axes.BODY)),
        ("hypot(vx, vy)", None, (Axes.NONE, Axes.BODY)),
        ("z", None, (Axes.BODY, Axes.NONE)),
        ("1e-9*vx", None, (Axes.NONE, Axes.WORLD)),
        ("rotate(q, unrotate(q, vector(vx, vy, vz)))[0]", None, (Axes.NONE, Axes.WORLD)),
        ("hypot(x, y)", None, (Axes.WORLD, Axes.NONE)),
        ("hypot(x - 4e5, y - 5e6)", None, (Axes.WORLD, Axes.NONE)),
        ("hypot(x - 4e5, y - 5e6)", [4e5, 5e6], (Axes.BODY, Axes.NONE)),
        ("sqrt(x - 100)", None, (Axes.WORLD, Axes.NONE)),
    ],
)
def test_the_equations_tell_whether_a_sensor_sees_the_worlds_axes(model, about, axes):
    turns = {"q": TURNS["q"] | ({"about": about} if about else {})}
    assert load_model(glider([model], turns_with=turns)).sources[0].turning_axes == axes


def test_a_plugin_is_tried_too(tmp_path, monkeypatch):
    source = "def make():\n    return {'z': lambda vx, vy: ((vx * vx + vy * vy) ** 0.5, vx)}\n"
    (tmp_path / "ground_speed.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    settings = glider(["", ""], plugin="ground_speed:make")
    for channel in settings["sensors"]["z"]["channels"].values():
        del channel["model"]
    assert load_model(settings).sources[0].sees_world == (False, True)


def test_a_discrete_process_turns_its_states_too():
    moved = {name: f"{name} + dt*v{name}" for name in "xyz"}
    process = {"next": moved, "period": 0.1, "noise": {"vx": 1e-3, "vy": 1e-3}, "max_angle": 0.5}
    last = feed(estimator(glider(process=process)), speeds(100))[-1]
    assert deviation(last, "q_z") == pytest.approx(0.3, rel=0.01)
    assert deviation(last, "y") == pytest.approx(0.3 * 99, rel=0.02)


@pytest.mark.parametrize(
    ("turns", "said"),
    [
        ({"qq": {"points": "x y"}}, "'qq' is no angle or rotation. Did you mean 'q'"),
        ({"q": {"points": "x y z vx"}}, "must be two or three states"),
        ({"q": {"points": "x y", "vectors": "y z"}}, "turns_with.q.vectors: 'y' cannot turn"),
        ({"q": {"vectors": "vx vyy"}}, "Did you mean 'vy'"),
        ({"q": {"vectors": ["vx vy", "z"]}}, "'z' must be two or three"),
    ],
)
def test_a_wrong_key_is_named(turns, said):
    with pytest.raises(RspkfError, match=said):
        load_model(glider(turns_with=turns))
