"""Tell a damaged file from a machine that has run out of memory while reading it."""

from __future__ import annotations

import errno
import re
from collections.abc import Iterator
from contextlib import contextmanager

from ...errors import InputError

# How expat, zlib and SciPy's threads say it, in exceptions of their own.
_NO_MEMORY = re.compile(r"out of memory: line|Error -4 while|std::bad_alloc|Resource temporarily")
_REASON_LENGTH = 200  # a library may quote a whole line of the file


@contextmanager
def refusing(message: str) -> Iterator[None]:
    """Turn whatever a library raises on bad bytes into `message`, with its reason for any {}."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if _is_out_of_memory(error):
            raise MemoryError from error
        reason = " ".join((getattr(error, "strerror", None) or str(error)).split())
        raise InputError(message.replace("{}", reason[:_REASON_LENGTH])) from None


def _is_out_of_memory(error: BaseException) -> bool:
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    # openpyxl and NetworkX catch everything in places, and raise something else.
    earlier = error.__context__
    return bool(_NO_MEMORY.match(str(error))) or (
        earlier is not None and _is_out_of_memory(earlier)
    )
