"""The processors that code is compiled for."""

import functools
import os
import platform
from pathlib import Path

from rspkf_ros.digests import digest

GENERIC, NATIVE = "generic", "native"

_V2 = ("cx16", "lahf_lm", "popcnt", "pni", "ssse3", "sse4_1", "sse4_2")
_V3 = (*_V2, "avx", "avx2", "bmi1", "bmi2", "f16c", "fma", "abm", "movbe", "xsave")
_V4 = (*_V3, "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl")
_X86 = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2}

PORTABLE: dict[str, tuple[str, ...]] = (_X86 if platform.machine() == "x86_64" else {}) | {
    GENERIC: ()
}
"""LLVM's name for each, the fastest first, with the features that its code needs."""

CHOICE = "RSPKF_CPU"
"""How `rspkf cache` tells its processes which processor to compile for."""

_FEATURES = ("flags", "Features")
_MODEL = ("vendor_id", "cpu family", "model", "CPU implementer", "CPU part")


@functools.cache
def _host() -> dict[str, str]:
    """What the kernel says of the first core."""
    with Path("/proc/cpuinfo").open(errors="replace") as file:
        lines = (line.partition(":") for line in iter(lambda: file.readline().strip(), ""))
        return {key.strip(): value.strip() for key, _, value in lines}


def host_features() -> set[str]:
    """As Linux names them."""
    return {feature for key in _FEATURES for feature in _host().get(key, "").split()}


def chosen() -> str:
    """LLVM's name of the processor to compile for, or NATIVE."""
    return os.environ.get(CHOICE) or NATIVE


def is_ahead_of_time() -> bool:
    """Then only a shared library for the chosen processor, in the chosen folder, will do."""
    return CHOICE in os.environ


def target() -> str:
    """`chosen`, as a name that tells one native processor from another."""
    if chosen() != NATIVE:
        return chosen()
    description = repr((sorted(host_features()), [_host().get(key) for key in _MODEL]))
    return f"{NATIVE}.{digest(description)[:8]}"


def runnable(features: set[str]) -> list[str]:
    """Those of PORTABLE whose code runs on a processor with these features."""
    return [name for name, needs in PORTABLE.items() if features.issuperset(needs)]


def has_wide_registers() -> bool:
    """Whether eight doubles fit one register of the chosen processor."""
    return "avx512f" in (host_features() if chosen() == NATIVE else PORTABLE.get(chosen(), ()))
