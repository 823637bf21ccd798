"""Handing freed memory back to the operating system."""

import ctypes
import sys


def release_freed_memory() -> None:
    """Hand freed memory back to the system.

    Arrow and glibc keep what each thread has freed, so a process would grow to the sum of its threads' peaks.
    """
    if arrow := sys.modules.get("pyarrow"):
        arrow.default_memory_pool().release_unused()
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)
