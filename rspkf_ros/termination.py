"""The signals that end a process as Ctrl-C does, so that it removes its drafts."""

import signal


def termination_signals() -> list[signal.Signals]:
    """Under `nohup`, SIGHUP stays ignored."""
    ignores_hangup = signal.getsignal(signal.SIGHUP) is signal.SIG_IGN
    return [signal.SIGTERM] if ignores_hangup else [signal.SIGTERM, signal.SIGHUP]
