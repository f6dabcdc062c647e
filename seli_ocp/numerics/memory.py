"""Refuse work that cannot fit in memory, before the system has to kill the process."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..errors import InputError

_FLOAT = 8  # bytes
_TRIFLE = 2**27  # bytes that are not worth asking the system about
# A container's limit, under versions 2 and 1 of Linux's control groups.
_CONTAINER_LIMITS = "/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"


def require(floats: float, what: str, advice: str = "") -> None:
    """Raise `InputError` unless there is room for so many more floats, which `what` needs."""
    if (needed := _FLOAT * floats) > _TRIFLE and needed > (room := available()):
        message = f"{what} needs about {_size(needed)} of memory, but {_size(room)} is available"
        raise InputError(f"{message}; {advice}" if advice else message)


@contextmanager
def reported() -> Iterator[None]:
    """Turn a `MemoryError` inside the block into an `InputError` with advice.

    This catches what the estimates miss, such as address space that a library reserves and never
    uses.
    """
    try:
        yield
    except MemoryError as error:
        import psutil

        used = _size(psutil.Process().memory_info().vms)
        raise InputError(
            f"this needs more than the {used} of memory that it could get; use fewer states or "
            "classes, or a larger tol"
        ) from error


def count_that_fits(floats: float, wanted: int) -> int:
    """Return how many arrays of `floats` floats, up to `wanted`, fit in half the free memory."""
    if _FLOAT * floats * wanted <= _TRIFLE:
        return wanted
    return min(int(available() / (2 * _FLOAT * floats)), wanted)


def available() -> float:
    """Return the bytes that the machine, the container and `ulimit` still allow this process."""
    import psutil

    process = psutil.Process()
    used, rooms = process.memory_info(), [float(psutil.virtual_memory().available)]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # there is no such file, or it says "max"
            rooms.append(int(Path(path).read_text()) - used.rss)
    if hasattr(psutil, "RLIMIT_AS") and (limit := process.rlimit(psutil.RLIMIT_AS)[0]) >= 0:
        rooms.append(limit - used.vms)
    return max(min(rooms), 0.0)


def _size(count: float) -> str:
    """Format a number of bytes in MB or GB, to two significant digits."""
    amount, unit = (count / 1e6, "MB") if count < 1e9 else (count / 1e9, "GB")
    return f"{round(amount, 1 - math.floor(math.log10(max(amount, 1.0)))):,.12g} {unit}"
