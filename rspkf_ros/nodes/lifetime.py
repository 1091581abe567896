"""What the two nodes share as processes: signals, the log, errors and exit codes."""

import logging
import os
import re
import signal
import sys
import threading
from collections.abc import Callable
from typing import Any

from rspkf_ros.errors import RspkfError
from rspkf_ros.termination import termination_signals

BAD_INPUT = 2
"""The exit code when a node cannot do its work at all."""

stopping = threading.Event()
"""Set by SIGINT, SIGTERM and SIGHUP."""

_running = threading.Event()
_log = logging.getLogger("rspkf")


class _Forward(logging.Handler):
    """Sends the package's log to a node's, or to standard error while there is no node."""

    target: Any = None

    def emit(self, record: logging.LogRecord) -> None:
        text = self.format(record)
        # rclpy binds a severity to each line that logs, so each needs its own.
        if self.target is None:
            print(f"[{record.levelname}] {text}", file=sys.stderr)
        elif record.levelno >= logging.ERROR:
            self.target.error(text)
        elif record.levelno >= logging.WARNING:
            self.target.warning(text)
        else:
            self.target.info(text)


_forward = _Forward()


def log_through(node: Any) -> None:
    """From now on the `rspkf` logger writes to this node's log."""
    _forward.target = node.get_logger()


def stop_gently() -> None:
    """From now on a signal only sets `stopping`. Until now it broke into the work."""
    _running.set()


def _on_signal(*_: object) -> None:
    first = not stopping.is_set()
    stopping.set()
    if first and not _running.is_set():
        raise KeyboardInterrupt


def start_ros(argv: list[str]) -> None:
    """Initialise rclpy, and leave signals to this module."""
    import rclpy
    from rclpy.signals import SignalHandlerOptions

    try:
        rclpy.init(args=argv, signal_handler_options=SignalHandlerOptions.NO)
    except RuntimeError as error:
        if re.search(r"logging|log dir|expand_user|home dir", str(error), re.IGNORECASE):
            mend = (
                "Set ROS_LOG_DIR to a folder that can be written, as a service with no HOME must."
            )
            raise RspkfError(f"ROS has nowhere to write its log. {mend} ({error})") from None
        raise RspkfError(f"ROS cannot start with these arguments: {error}") from None


def run_process(work: Callable[[], int], interrupted: int = 0) -> int:
    """The exit code of `work`, or `interrupted`. Set RSPKF_DEBUG to see tracebacks."""
    # Threads only slow the small matrices here. BLAS reads this when NumPy is first imported.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    _log.addHandler(_forward)
    _log.setLevel(logging.INFO)
    _log.propagate = False
    try:
        for number in (signal.SIGINT, *termination_signals()):
            signal.signal(number, _on_signal)
        return work()
    except KeyboardInterrupt:
        return interrupted
    except Exception as error:
        if stopping.is_set():  # An extension module may wrap the interrupt in an error of its own.
            return interrupted
        if os.environ.get("RSPKF_DEBUG"):
            raise
        _log.error("%s", _explain(error))
        return BAD_INPUT
    finally:
        # Python restores the default handlers as it exits, and a second Ctrl-C would then kill it.
        for number in (signal.SIGINT, *termination_signals()):
            signal.signal(number, signal.SIG_IGN)
        _forward.target = None
        if (rclpy := sys.modules.get("rclpy")) and rclpy.ok():
            rclpy.shutdown()


def _explain(error: Exception) -> str:
    if isinstance(error, RspkfError | OSError):
        return str(error)
    if isinstance(error, ModuleNotFoundError):
        return f'{error}. Source ROS 2, or in the checkout run: pip install ".[ros]"'
    return f"A bug in rspkf: {error!r}. Run again with RSPKF_DEBUG=1, and report the traceback."
