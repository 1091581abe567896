"""Is the heading's covariance honest after an hour of dead reckoning, or a long loss of fixes?"""

import gc
import sys
from typing import Any

import numpy as np

from benchmarks.drives import Run, run
from benchmarks.simulator import DATUM, Drive, Record

KINDS = ("reckoning", "outage")
_HOUR, _OUTAGE = 3600.0, 1800.0
_WITH_FIXES = 120.0  # Seconds before an outage, and after it.
_REGAINED = 30.0  # Seconds after an outage, from which the fixes should have placed the robot.


def long_case(
    preset: str, kind: str, seed: int, share: float = 1.0
) -> tuple[Drive, dict[str, Any], list[Record]]:
    """A vehicle on wheels and a gyro, and a model that is right for it. `share` shortens it."""
    random = np.random.default_rng([seed, KINDS.index(kind)])

    def between(low: float, high: float) -> float:
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    has_fixes, speed = kind == "outage", between(2, 25)
    seconds = share * _OUTAGE + 2 * _WITH_FIXES if has_fixes else share * _HOUR
    stops = [(0.0, random.uniform(2, 20))] * int(random.random() < 0.7)
    stops += [(at, at + random.uniform(5, 30)) for at in random.uniform(0, seconds, seed % 3)]
    noise = {"speed_noise": between(0.02, 0.2), "turn_noise": between(1e-4, 1e-2)}
    heading = random.uniform(-np.pi, np.pi) * has_fixes
    options = {"round_earth": has_fixes and preset == "inertial", "braking_time": 2 + speed / 2}
    drive = Drive(seed, seconds, speed, tuple(stops), heading, **options, **noise)

    hz, gyro, push = random.choice([20, 25, 50]), between(1e-7, 1e-5), between(1e-4, 1e-2)
    mount = [*random.uniform(-0.5, 0.5, 3).tolist(), *random.uniform(-3, 3, 3).tolist()]
    bias, drift = between(1e-4, 1e-2), between(1e-12, 1e-9)
    biases = random.normal(0, [bias] * 3 + [0.2] * 3)
    deviations, drifts = np.sqrt([gyro * hz, push * hz, 1]), [drift] * 3 + [1e-6] * 3
    records = drive.imu("imu", hz, deviations, mount, biases, preset == "inertial", drifts)
    rates = ("vroll", "vpitch", "vyaw") if preset == "inertial" else ("vyaw",)
    imu = {"kind": "imu", "topic": "imu", "mount": mount}
    imu |= {"bias_variance": dict.fromkeys(rates, bias**2)}
    imu |= {"bias_noise": dict.fromkeys(rates, drift)}
    records += drive.wheels("wheels", random.choice([5, 10, 20]), between(0.02, 0.1))
    wheels = {"kind": "twist", "topic": "wheels", "use": "vx vy vz"}
    model = {"preset": preset, "sensors": {"imu": imu, "wheels": wheels}}
    model["filter"] = {"calibrate": False}  # Its sensors have no lasting errors but those biases.
    model["motion"] = {"gyro_noise": gyro, "accel_noise": push}
    if preset == "planar":
        model["motion"] = {"turn_noise": noise["turn_noise"], "slip": 0.0, "turn_slip": 0.0}
        wheels["use"] = "vx"
    if has_fixes:
        fixes = drive.fixes("gnss", random.choice([1, 5]), between(0.1, 2) ** 2 * np.eye(3))
        records += [fix for fix in fixes if not _WITH_FIXES < fix[0] < seconds - _WITH_FIXES]
        model["sensors"]["gnss"], model["datum"] = {"kind": "fix", "topic": "gnss"}, DATUM
    return drive, model, records


def score(result: Run, kind: str) -> list[float]:
    """The NEES of the heading and the position while reckoning, and of both once fixes are back."""
    since = _WITH_FIXES if kind == "outage" else 5.0
    until = result.times[-1] - _WITH_FIXES * (kind == "outage") - 1
    times, series = result.times[result.times >= since], ([5], [0, 1])
    spans = [times < until] + [times > until + _REGAINED] * (kind == "outage")
    return [result.nees(axes, since)[span].mean() for span in spans for axes in series]


def main(count: int = 50) -> None:
    print("NEES per degree of freedom, as mean, median and worst of the drives' means")
    names = "heading", "position", "heading afterwards", "position afterwards"
    for preset in ("inertial", "planar"):
        for kind in KINDS:
            rows, warned = [], 0
            for seed in range(count):
                result = run(*long_case(preset, kind, seed))
                rows.append(score(result, kind))
                warned += bool(result.warnings)
                gc.freeze()  # The collector would otherwise walk every module again and again.
            print(f"{preset}, {kind}: {warned} of {count} warn")
            for name, nees in zip(names, np.transpose(rows), strict=False):
                print(f"  {name:20} {nees.mean():.2f}, {np.median(nees):.2f}, {nees.max():.1f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
