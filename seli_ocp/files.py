"""Read and write users' files safely.

A crash while writing loses nothing, a spreadsheet runs nothing that was exported, and a damaged
file raises `InputError`.
"""

from __future__ import annotations

import csv
import errno
import io
import os
import re
import secrets
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from .errors import InputError, brief

# How expat, zlib and SciPy's threads say it, in exceptions of their own.
_NO_MEMORY = re.compile(r"out of memory: line|Error -4 while|std::bad_alloc|Resource temporarily")
_REASON_LENGTH = 200  # a library may quote a whole line of the file


def check_path(path: Any) -> None:
    if not isinstance(path, str | os.PathLike) or "\0" in str(path):
        raise InputError(f"path must be a file's name, got {brief(path)}")


def user_path(path: str | os.PathLike[str]) -> Path:
    """Check a path, and read a leading ~ as a shell does. Applying this twice changes nothing."""
    check_path(path)
    expanded = Path(os.path.expanduser(path))
    # Path drops the "./" by which "./~" names a folder that is really called ~.
    return expanded.absolute() if str(expanded).startswith("~") else expanded


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a binary file that replaces `path` only once it is whole."""
    target = user_path(path).resolve()
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        try:
            # On a full disk even closing fails, as it flushes; the draft goes all the same.
            with open(draft, "xb") as stream:
                yield stream
                stream.flush()
                os.fsync(stream.fileno())
            os.replace(draft, target)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from None


def write_csv(
    path: str | os.PathLike[str], header: Sequence[str], rows: Iterable[Sequence[Any]]
) -> None:
    """Write UTF-8 CSV atomically. Text that a spreadsheet would run gets a leading apostrophe."""
    with atomic_write(path) as stream:
        text = io.TextIOWrapper(stream, encoding="utf-8", newline="")
        writer = csv.writer(text)
        writer.writerow(map(_inert, header))
        writer.writerows(map(_inert, row) for row in rows)
        text.detach()


def _inert(cell: Any) -> Any:
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell


def data_frame(columns: Mapping[str, Any]) -> Any:
    """Make a pandas DataFrame of `columns`, or say how to install pandas."""
    try:
        import pandas
    except ImportError:
        raise ImportError("to_pandas needs pandas: pip install 'seli-ocp[pandas]'") from None
    return pandas.DataFrame(columns)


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
    """Tell a machine that ran out of memory while reading from a file that is damaged."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    # openpyxl and NetworkX catch everything in places, and raise something else.
    earlier = error.__context__
    return bool(_NO_MEMORY.match(str(error))) or (
        earlier is not None and _is_out_of_memory(earlier)
    )
