"""Compile the filter now, so that no start of the node has to.

Run it when you build a robot's image, with RSPKF_CACHE set as it will be on the robot. The node
takes code for its own processor if there is any, and else the fastest that it can run.

Example: rspkf cache --cpu generic
"""

import argparse
import os
import subprocess
import sys

from rspkf_ros.errors import RspkfError
from rspkf_ros.jit.cache import cache_folder, chosen_folder
from rspkf_ros.jit.processors import GENERIC, PORTABLE

_NATIVE = "native"
_FILL = "from rspkf_ros.fusion.engine.warm_up import fill_cache; fill_cache()"


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cpu",
        nargs="+",
        choices=[*PORTABLE, _NATIVE],
        default=[GENERIC],
        help="generic (the default) runs on every processor of this architecture, and native is "
        "this machine's own",
    )


def run(args: argparse.Namespace) -> None:
    folder = chosen_folder()
    is_new = not folder.exists()
    if cache_folder() != folder:
        raise RspkfError(f"Cannot keep code in {folder}. Set RSPKF_CACHE to a folder of yours.")
    if is_new:
        folder.chmod(0o755)  # The robot may run as another user.
    for cpu in dict.fromkeys(args.cpu):
        print(f"Compiling for {cpu}. It takes a minute or two.", flush=True)
        # Numba settles on a processor as it is imported, so each needs a process.
        env = {key: value for key, value in os.environ.items() if not key.startswith("NUMBA_CPU_")}
        if cpu != _NATIVE:
            env |= {"NUMBA_CPU_NAME": cpu, "NUMBA_CPU_FEATURES": ""}
        if subprocess.run([sys.executable, "-c", _FILL], env=env, check=False).returncode:
            raise RspkfError(f"Compiling for {cpu} failed, as shown above.")
    print(f"The code is in {folder}.")
