"""The memory of the process: what can fit in it, and when it is freed."""

import atexit
import ctypes
import gc
from contextlib import suppress
from functools import cache
from pathlib import Path

from xthief.exceptions import XthiefError


@cache
def _memory() -> int:
    """The machine's memory in bytes, or its container's if that is less."""
    import psutil

    total = psutil.virtual_memory().total
    with suppress(OSError, ValueError):
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return total


def check_memory(values: float, what: str, way_out: str) -> None:
    """Refuse a job that would hold `values` float64 numbers at once, if they cannot fit."""
    if (needed := 8 * values) > (memory := _memory()):
        raise XthiefError(
            f"{what} needs about {needed / 1e9:,.0f} GB of memory, "
            f"and this machine has {memory / 1e9:,.0f} GB. {way_out}"
        )


def release_memory() -> None:
    """Hand freed memory back to the system. Of the C libraries, only glibc needs to be asked."""
    with suppress(AttributeError, OSError, TypeError):
        ctypes.CDLL(None).malloc_trim(0)


def collect_garbage_rarely() -> None:
    """Set the garbage collector of a process that is ours alone: a command, or its worker.

    The libraries create a hundred thousand objects that stay. Searching them while they load, and
    once more at the end, would make a short command take a sixth longer.
    """
    gc.freeze()
    gc.set_threshold(20_000)
    atexit.register(gc.freeze)
