"""Give back the memory that loading and compiling leave behind."""

import ctypes
import gc
import mmap
import re
from contextlib import suppress
from pathlib import Path

_LLVM_MAPPING = re.compile(
    r"^(\w+)-(\w+) r-.p .*/lib(?:llvmlite|LLVM)[^/\n]*\n(?:.*\n)*?Anonymous: +(\d+) kB\n"
    r"(?:.*\n)*?Swap: +(\d+) kB",
    re.MULTILINE,
)


def shed_compiler() -> None:
    """Drop LLVM's code from this process, and return freed memory to the system.

    It is there only for a plugin, or with no linker. Only pages that still equal the file go, so
    the system reads them again if LLVM is called.
    """
    gc.collect()
    with suppress(OSError, AttributeError):  # It is only a saving, and needs Linux and glibc.
        libc = ctypes.CDLL(None)
        mappings = Path("/proc/self/smaps").read_text(errors="replace")
        for first, last, changed, swapped in _LLVM_MAPPING.findall(mappings):
            if changed == swapped == "0":
                start, size = int(first, 16), int(last, 16) - int(first, 16)
                libc.madvise(ctypes.c_void_p(start), ctypes.c_size_t(size), mmap.MADV_DONTNEED)
        libc.malloc_trim(0)
