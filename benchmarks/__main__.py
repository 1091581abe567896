"""Run the named benchmarks, or all of them, each in a process of its own."""

import os
import subprocess
import sys

NAMES = (
    *("step", "terms", "scaling", "batch", "offline", "live", "recordings", "drives"),
    *("long_drives", "soak", "adaptation", "attitude", "smoothing", "adversary", "tuning"),
    *("faults", "failures"),
)


def main() -> int:
    chosen = sys.argv[1:] or NAMES
    if unknown := set(chosen) - set(NAMES):
        print(f"No benchmark {', '.join(sorted(unknown))}. Choose from: {', '.join(NAMES)}.")
        return 2
    failed = False
    for name in chosen:
        print(f"\n== {name}", flush=True)
        command = [sys.executable, "-m", f"benchmarks.{name}"]
        failed |= subprocess.call(command, env={**os.environ, "OPENBLAS_NUM_THREADS": "1"}) != 0
    return int(failed)


sys.exit(main())
