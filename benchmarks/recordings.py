"""Accuracy on recordings of real robots. They lie in $RSPKF_DATA, with `examples` beside it."""

import logging
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from rspkf_ros import Estimate, Model, load_model, run_bag
from rspkf_ros.analysis.recording import record
from rspkf_ros.analysis.scores import Errors, Track, nearest, score
from rspkf_ros.analysis.truth import read_topic
from rspkf_ros.bags.reader import Bag
from rspkf_ros.parameters.parameter_file import read_document
from rspkf_ros.share import share_path

DATA = Path(os.environ.get("RSPKF_DATA") or Path(__file__).resolve().parents[2] / "shared" / "data")
CAR_ANTENNA = (0.0, 0.05, 0.65)
FIRST_FILES = ("plaza1", "comma", "berlin", "euroc", "snapir", "victoria")
"""Each has a model as a new user would write it, with no tuning."""
BAGS = {"jackal": "jackal.bag", "husky_inertial": "husky.bag"}
"""Those that are not named as their first file is."""
JACKAL_END = (2.34, 2.70)
_ALIGNED_OVER, _GPS_VARIANCE = 15.0, 1.0  # Metres, and m².


def model_for(name: str) -> Model:
    """The model of this name, from config/ or from the examples."""
    if name in ("woods", "labyrinth"):
        return load_model(DATA.parent / "examples" / f"{name}.yaml")
    if name in (*FIRST_FILES, "first_labyrinth", "jackal", "flight", "husky_inertial"):
        return load_model(DATA.parent / "examples/first" / f"{name.removeprefix('first_')}.yaml")
    document = read_document([share_path(f"config/{name}.yaml")])
    map_ = {"tables.landmark": str(DATA / "mrclam_map.csv")} if name == "mrclam" else {}
    return Model(document.changed(map_))


def _track(model: Model, estimates: list[Estimate]) -> Track:
    return Track(
        np.array([estimate.stamp for estimate in estimates]),
        np.array([estimate.mean for estimate in estimates]),
        np.array([estimate.covariance for estimate in estimates]),
        datum=model.datum(estimates[-1].belief),
    )


def position_errors(
    model: Model, bag: str, topic: str = "/ground_truth", align: bool = False
) -> Errors:
    """Against the positions on a topic of the same bag."""
    with Bag(DATA / bag) as opened:
        truth = read_topic(opened, topic)
    track = _track(model, list(run_bag(model, DATA / bag)))
    return score(model.space, track, truth, align)["position"]


def steered_errors() -> Errors:
    """victoria under the kinds. Its truth is the antenna's, which is far from the base."""
    model = model_for("ackermann")
    with Bag(DATA / "victoria") as bag:
        truth, recording = read_topic(bag), record(model, bag)
    antenna = (*model.settings["sensors"]["gps"]["mount"][:3], 0.0, 0.0, 0.0, 1.0)
    return score(model.space, recording.track(truth), truth, lever=antenna)["position"]


def outage_errors(model: Model) -> tuple[np.ndarray, np.ndarray]:
    """The car's horizontal error just before each outage ends: in metres, and in sigmas."""
    track = _track(model, list(run_bag(model, DATA / "car")))
    with Bag(DATA / "car") as bag:
        truth, fixes = read_topic(bag).in_metres(track.datum), read_topic(bag, "/fix").stamps
    last = np.searchsorted(truth.stamps, fixes[1:][np.diff(fixes) > 5e9]) - 1
    at = np.searchsorted(track.stamps, truth.stamps[last], "right") - 1
    antenna = track.means[at, :3] + Rotation.from_rotvec(track.means[at, 3:6]).apply(CAR_ANTENNA)
    errors = (antenna - truth.positions[last])[:, :2]
    whitened = np.linalg.solve(np.linalg.cholesky(track.covariances[at, :2, :2]), errors[..., None])
    return np.linalg.norm(errors, axis=1), np.linalg.norm(whitened[..., 0], axis=1)


def flight_errors() -> Errors:
    """Of the orientation of a simulated drone whose heading nothing sees."""
    model = model_for("flight")
    track = _track(model, list(run_bag(model, DATA / "flight")))
    poses = np.hstack([track.means[:, :3], Rotation.from_rotvec(track.means[:, 3:6]).as_quat()])
    track = replace(track, poses=poses, pose_covariances=track.covariances[:, :6, :6])
    with Bag(DATA / "flight") as bag:
        return score(model.space, track, read_topic(bag))["orientation"]


def reckoned_errors(name: str) -> tuple[np.ndarray, np.ndarray, float]:
    """The Husky's level errors at each withheld fix, in metres and in deviations, and its last
    deviation. Its frame is laid on the fixes by the first metres, where it is known best."""
    model = model_for(name)
    track = _track(model, list(run_bag(model, DATA / "husky.bag")))
    with Bag(DATA / "husky.bag") as bag:
        truth = read_topic(bag, "/fix").in_metres(None)
    at = nearest(track.stamps, truth.stamps)
    ours, theirs = track.means[at, :2] @ [1, 1j], truth.positions[:, :2] @ [1, 1j]
    early = np.arange(len(at)) < np.argmax(abs(ours) > _ALIGNED_OVER)
    ours, theirs = ours - ours[early].mean(), theirs - theirs[early].mean()
    misses = ours - theirs * np.exp(1j * np.angle(np.vdot(theirs[early], ours[early])))
    spreads = track.covariances[at, :2, :2] + _GPS_VARIANCE * np.eye(2)
    level = np.transpose([misses.real, misses.imag])[..., None]
    whitened = np.linalg.solve(np.linalg.cholesky(spreads), level)[..., 0]
    return abs(misses), np.linalg.norm(whitened, axis=1), float(np.trace(spreads[-1]) ** 0.5)


def jackal_miss() -> float:
    """How far the skid-steered Jackal's dead reckoning ends from where it should."""
    *_, last = run_bag(model_for("jackal"), DATA / "jackal.bag")
    return float(np.linalg.norm(last.mean[:2] - JACKAL_END))


def fastest_move(bag: str) -> tuple[float, float, int]:
    """Under the default model: the highest speed and turn rate between stamps, and bad messages."""
    model = model_for("planar")
    estimates = list(run_bag(model, DATA / bag))
    track = _track(model, estimates)
    seconds = np.maximum(np.diff(track.stamps) / 1e9, 0.05)
    moved = np.linalg.norm(np.diff(track.means[:, :2], axis=0), axis=1)
    turned = np.abs(np.diff(np.unwrap(track.means[:, 2])))
    refused = sum(estimate.status not in ("used", "stuck") for estimate in estimates)
    return (moved / seconds).max(), (turned / seconds).max(), refused


def main() -> None:
    if not DATA.is_dir():
        print(f"Skipped: no recordings in {DATA}. Set RSPKF_DATA.")
        return
    logging.disable(logging.WARNING)
    print("Position RMSE in m (NEES per degree of freedom): with terms; without; standard without")
    for name, *where in (
        ("woods", "woods"),
        ("labyrinth", "labyrinth"),
        ("mrclam", "mrclam"),
        ("husky", "husky.bag", "/fix", True),
        ("husky_gps", "husky.bag", "/fix"),
        ("first_labyrinth", "labyrinth"),
        *((name, name) for name in FIRST_FILES),
    ):
        calibrating = model_for(name).changed({"filter.calibrate": True})
        models = calibrating, calibrating.without_terms(), calibrating.without_terms().standard()
        scores = [position_errors(model, *where) for model in models]
        print(f"{name:16}", "; ".join(f"{one.rmse:.3f} ({one.nees:.2f})" for one in scores))
    errors = steered_errors()
    print(f"victoria under the kinds: {errors.rmse:.3f} ({errors.nees:.2f})")
    print(f"jackal ends {jackal_miss():.2f} m off")
    errors = flight_errors()
    print(f"flight's orientation: {errors.rmse:.2f} rad ({errors.nees:.2f})")
    metres, sigmas, last = reckoned_errors("husky_inertial")
    print(
        f"husky under inertial ends {metres[-1]:.0f} m off, at a deviation of {last:.0f} m",
        end="; ",
    )
    print(f"it is at most {sigmas.max():.1f} deviations off")
    for name in ("car", "inertial"):
        metres, sigmas = outage_errors(model_for(name))
        print(
            f"car under {name}.yaml: median {np.median(metres):.2f} m of {metres.round(1)}",
            end="; ",
        )
        print(f"{(sigmas < 3).sum()} of {len(sigmas)} within 3 sigma")
    for bag in ("turtlebot_jazzy", "turtlebot_dropouts"):
        print("{}: at most {:.2f} m/s and {:.2f} rad/s; {} refused".format(bag, *fastest_move(bag)))


if __name__ == "__main__":
    main()
