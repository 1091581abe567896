"""The robust filter in a compiled loop, on the paper's mass-spring trials."""

from collections.abc import Callable

from benchmarks.timing import interleaved
from rspkf_ros import Model
from rspkf_ros.studies.batch import sigma_point_filter
from rspkf_ros.studies.mass_spring import make_data, nominal_model
from rspkf_ros.studies.plant import STEPS

TRIALS = 1000


def main() -> None:
    measurements = make_data(TRIALS, seed=0)[1]["outliers"]
    unscented = nominal_model()

    def job(model: Model, tolerance: float) -> Callable[[], int]:
        return lambda: len(sigma_point_filter(model, measurements, tolerance)) * STEPS

    times = interleaved(
        {
            "UKF": job(unscented, 0.0),
            "RUKF, c = 0.01": job(unscented, 0.01),
            "RCKF, c = 0.01": job(nominal_model("RCKF"), 0.01),
        }
    )
    for name, time in times.items():
        print(
            f"{name:15} {time:6.3f} µs a step (target 1) {time / times['UKF']:5.2f} x UKF "
            f"{time * TRIALS * STEPS / 1e6:6.3f} s for {TRIALS:,} trials (target 1)"
        )


if __name__ == "__main__":
    main()
