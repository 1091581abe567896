"""Compile in another process, which gives its memory back as it ends."""

import os
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def running(function: Callable[[], None], **options: Any) -> Iterator["subprocess.Popen[bytes]"]:
    """A new Python that calls a module's function, and ends with this block at the latest.

    It has a session of its own, so that Ctrl-C reaches this process alone.
    """
    code = f"from {function.__module__} import {function.__name__} as work; work()"
    env = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable, "-c", code]
    with subprocess.Popen(command, env=env, start_new_session=True, **options) as child:
        try:
            yield child
        finally:
            child.kill()
