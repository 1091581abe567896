"""A Python as apt leaves it on a robot: no compiler, no linker, and none of the tools' packages."""

import os
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[2]
LACKING = ("numba", "llvmlite", "scipy", "rosbags", "orjson", "joblib", "tqdm", "matplotlib")
PYTHON = (sys.executable, "-S")


def lean_environment(folder, env=os.environ):
    """Variables for PYTHON, whose packages are links in `folder`."""
    site, paths = folder / "site", [*sys.path, *env.get("PYTHONPATH", "").split(os.pathsep)]
    site.mkdir()
    installed = [Path(path) for path in paths if path.endswith(("-packages", "/python"))]
    for entry in (entry for path in installed if path.is_dir() for entry in path.iterdir()):
        if not (entry.name.lower().startswith(LACKING) or (site / entry.name).exists()):
            (site / entry.name).symlink_to(entry)
    return {**env, "PYTHONPATH": f"{ROOT}{os.pathsep}{site}", "PATH": "", "TMPDIR": str(folder)}
