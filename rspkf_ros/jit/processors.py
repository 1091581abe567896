"""The processors that compiled code can be made for ahead of time."""

import platform

GENERIC = "generic"

_V2 = ("cx16", "sahf", "popcnt", "sse3", "ssse3", "sse4.1", "sse4.2")
_V3 = (*_V2, "avx", "avx2", "bmi", "bmi2", "f16c", "fma", "lzcnt", "movbe", "xsave")
_V4 = (*_V3, "avx512f", "avx512bw", "avx512cd", "avx512dq", "avx512vl")
_X86 = {"x86-64-v4": _V4, "x86-64-v3": _V3, "x86-64-v2": _V2}

PORTABLE: dict[str, tuple[str, ...]] = (_X86 if platform.machine() == "x86_64" else {}) | {
    GENERIC: ()
}
"""LLVM's name for each, the fastest first, with the features that its code needs."""


def runnable(features: str) -> list[str]:
    """Those whose code runs on a processor with these features, as LLVM lists them."""
    present = set(features.split(","))
    return [name for name, needs in PORTABLE.items() if all(f"+{n}" in present for n in needs)]
