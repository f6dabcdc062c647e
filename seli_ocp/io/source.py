"""Open a user's file: unpack it, hold it to its limits, and find its encoding."""

from __future__ import annotations

import bz2
import codecs
import gzip
import io
import lzma
import os
import re
import stat
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TypeAlias

from ..errors import InputError, brief
from ..files import refusing, user_path
from . import limits
from .options import option

FilePath: TypeAlias = str | os.PathLike[str]

_PACKED: dict[bytes, Callable[..., Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
# UTF-32 comes first, as its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8-sig",
}
_BLOCK = 2**18
_WESTERN = "cp1252"
# In that code page: Cyrillic, Greek or Chinese; Japanese; Polish; UTF-8 with a damaged byte.
_GARBLED = re.compile(r"[^\0-\xa0–—‘’“”…€]{4,}|ƒ\w*|[£¥³¹¯][^\W\d]+|[ÂÃ][\xa1-\xbf]")


def require(package: str, purpose: str) -> Any:
    try:
        return import_module(package)
    except ImportError:
        raise InputError(f"{purpose} needs {package}: run `pip install {package}`") from None


@dataclass(frozen=True)
class Source:
    """A file that is within its limits."""

    path: Path
    unpack: Callable[..., IO[bytes]]
    size: int  # unpacked
    lines: int
    is_zip: bool
    encoding: str
    is_guess: bool  # nothing marks the encoding, and it is not UTF-8

    @property
    def notes(self) -> list[str]:
        guess = f"{self.path.name} is not UTF-8 and was read as Windows-1252"
        return [f"{guess}; set {option('encoding')} if names look wrong"] if self.is_guess else []

    def pieces(self) -> Iterator[str]:
        """The text in pieces of bounded size, with "\\n" for every kind of line end."""
        try:
            with io.TextIOWrapper(self.unpack(self.path, "rb"), self.encoding) as stream:
                while piece := stream.read(_BLOCK):
                    if "\0" in piece:
                        raise InputError("this is not a text file")
                    # Joined files keep a byte-order mark at each seam; DOS marks a file's end.
                    yield piece.replace("\ufeff", "").replace("\x1a", "")
        except UnicodeError:
            raise self._undecodable() from None

    def blocks(self) -> Iterator[str]:
        """The text in runs of whole lines, each line ending in "\\n"."""
        rest = ""
        for piece in self.pieces():
            # A piece is shorter than the limit, so only the line that it continues can pass it.
            if len(rest) + len(piece.partition("\n")[0]) > limits.LINE_LENGTH:
                raise InputError(f"a line is over the limit of {limits.LINE_LENGTH:,} characters")
            block, end, rest = (rest + piece).rpartition("\n")
            if end:
                yield block + end
        if rest:
            yield rest + "\n"

    def text(self) -> str:
        """The whole text."""
        text = "".join(self.pieces())
        if self.is_guess and (run := _GARBLED.search(text)):
            line = text.count("\n", 0, run.start()) + 1
            column = run.start() - text.rfind("\n", 0, run.start())
            raise InputError(
                f"row {line}, character {column}: the file is not UTF-8, and as Windows-1252 it "
                f"reads {brief(run[0])}; save it as UTF-8, or set {option('encoding')} (such as "
                "'cp1251')"
            )
        return text

    def _undecodable(self) -> InputError:
        row = 1
        with (
            io.TextIOWrapper(self.unpack(self.path, "rb"), self.encoding, "replace") as lines,
            suppress(UnicodeError),
        ):
            row = next((i for i, line in enumerate(lines, 1) if "\ufffd" in line), 1)
        tried = "UTF-8 or Windows-1252" if self.is_guess else self.encoding
        return InputError(
            f"row {row} is not text in {tried}; save it as UTF-8, or set {option('encoding')}"
        )


def open_source(path: FilePath, limit: int, encoding: str | None = None) -> Source:
    """Run through a file once, unparsed, so that an oversized one is refused before any work."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, got {brief(path)}")
    with refusing("cannot read the file: {}"):
        file = user_path(path)
        status = file.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError("this is a folder, a pipe or a device, not a file")
        check_size("the file holds", status.st_size, limit)
        with open(file, "rb") as stream:
            magic = stream.read(8)
        unpack = next((how for mark, how in _PACKED.items() if re.match(mark, magic)), open)
    damaged = "cannot read the file: it is damaged or cut short ({})"
    with refusing(damaged), unpack(file, "rb") as stream:
        head, size, lines, is_utf8 = _survey(stream, limit)
    _check_kind(head)
    known = _marked_encoding(head) or _checked_encoding(encoding) or ("utf-8" if is_utf8 else None)
    is_zip = head.startswith(b"PK\x03\x04")
    return Source(file, unpack, size, lines, is_zip, known or _WESTERN, known is None)


def _survey(stream: IO[bytes], limit: int) -> tuple[bytes, int, int, bool]:
    """The first bytes, the size, the number of lines, and whether all of it is UTF-8."""
    decoder = codecs.getincrementaldecoder("utf-8")()
    head, size, lines, is_utf8 = b"", 0, 0, True
    while block := stream.read(_BLOCK):
        head = head or block[:4096]
        size += len(block)
        check_size("the file unpacks to", size, limit)
        lines += block.count(b"\n") if b"\n" in block else block.count(b"\r")
        if lines > limits.LINES:
            raise InputError(f"the file has more than the limit of {limits.LINES:,} lines")
        try:
            is_utf8 = is_utf8 and decoder.decode(block) is not None
        except UnicodeDecodeError:
            is_utf8 = False
    return head, size, lines, is_utf8 and not decoder.getstate()[0]


def check_size(what: str, size: int, limit: int) -> None:
    if size > limit:
        raise InputError(f"{what} more than the limit of {limit / limits.MIB:,g} MiB")


def _check_kind(head: bytes) -> None:
    if not head:
        raise InputError("the file is empty")
    if head[257:262] == b"ustar":
        raise InputError("this is a tar archive; unpack it and give the file that is inside")
    if head.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an .xls or a password-protected workbook; save it as xlsx or CSV")


def _marked_encoding(head: bytes) -> str | None:
    for mark, name in _MARKS.items():
        if head.startswith(mark):
            return name
    # Without a mark, UTF-16 shows in the zero half of each digit, separator and Latin letter.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 8 + 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    declared = re.match(rb"\s*<\?xml[^>]*encoding=[\"']([\w-]+)", head)
    # This much could be read as ASCII, so the file was saved again if it claims to be UTF-16.
    if declared and not declared[1].lower().startswith(b"utf"):
        return _checked_encoding(declared[1].decode())
    return None


def _checked_encoding(encoding: str | None) -> str | None:
    try:
        return encoding if encoding is None else io.TextIOWrapper(io.BytesIO(), encoding).encoding
    except (LookupError, TypeError, ValueError):
        raise InputError(f"unknown encoding {brief(encoding)}; try 'cp1252' or 'cp1251'") from None
