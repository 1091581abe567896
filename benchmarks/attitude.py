"""`preset: attitude` beside VQF, on simulated motions and on BROAD.

Name a folder of BROAD's .mat files to run those too: python -m benchmarks.attitude FOLDER
"""

import logging
import sys
from collections.abc import Iterable
from pathlib import Path

import numpy as np
from scipy.io import loadmat
from scipy.spatial.transform import Rotation
from vqf import VQF

from benchmarks.imu_motions import MOTIONS, Trial, bag_errors, degrees_rms, errors, simulate
from benchmarks.recordings import DATA
from rspkf_ros import load_model
from rspkf_ros.jit.records import Matrix

_SCALAR_LAST = [1, 2, 3, 0]


def _vqf_errors(trial: Trial) -> Matrix:
    """With its defaults, and every sample of the magnetometer."""
    found = VQF(1 / trial.rate).updateBatch(*(np.ascontiguousarray(x, float) for x in trial[1:4]))
    turns = Rotation.from_quat(found["quat9D"][trial.scored][:, _SCALAR_LAST])
    return (turns * trial.truth.inv()).as_rotvec()


def _broad_trial(path: Path) -> Trial:
    """As in BROAD's paper, only the motion is scored."""
    data = loadmat(path, squeeze_me=True)
    scored = np.flatnonzero((data["movement"] > 0) & np.isfinite(data["opt_quat"][:, 0]))
    truth = Rotation.from_quat(data["opt_quat"][scored][:, _SCALAR_LAST])
    sensors = data["imu_gyr"], data["imu_acc"], 1e-6 * data["imu_mag"]
    return Trial(float(data["sampling_rate"]), *sensors, scored, truth)


def _compare(trials: Iterable[tuple[str, Trial]]) -> None:
    print(f"{'RMS error in degrees':48}   whole     VQF    tilt     VQF    NEES")
    rows = []
    for name, trial in trials:
        (ours, variances), theirs = errors(trial), _vqf_errors(trial)
        rows.append([degrees_rms(e[:, :axes]) for axes in (3, 2) for e in (ours, theirs)])
        rows[-1].append(np.mean(ours**2 / variances))
        print(f"{name:48}", *(f"{x:7.2f}" for x in rows[-1]), flush=True)
    print(f"{'mean':48}", *(f"{x:7.2f}" for x in np.mean(rows, axis=0)), end="\n\n")


def main() -> None:
    logging.disable(logging.WARNING)
    _compare((motion, simulate(motion)) for motion in MOTIONS)
    if (DATA / "broad").is_dir():
        model = load_model(DATA.parent / "examples" / "first" / "broad.yaml")
        print(f"The bag of BROAD's trial 7: {degrees_rms(bag_errors(model, DATA / 'broad')):.2f}°")
    for folder in sys.argv[1:]:
        _compare((path.stem, _broad_trial(path)) for path in sorted(Path(folder).glob("*.mat")))


if __name__ == "__main__":
    main()
