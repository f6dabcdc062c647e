"""Read arrays from a .npz file that may be damaged or foreign.

`numpy.load` allocates whatever size an array claims to have, so each is checked here first.
"""

from __future__ import annotations

import math
import os
import stat
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
from numpy.lib import format as npy

from ...errors import InputError
from ...files import refusing, user_path
from ...numerics import Array

MAX_BYTES = 2**31  # of the file, and of its arrays once unpacked

_KINDS = {"f": "64-bit floats", "i": "64-bit integers", "S": "bytes"}


@dataclass(frozen=True)
class Arrays:
    archive: zipfile.ZipFile

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self.archive.namelist()

    def read(self, name: str, kind: str, *shape: int | None) -> Array:
        """Read an array of a `kind` in `_KINDS`. None in `shape` stands for any length."""
        if name not in self:
            raise InputError(f"the array {name} is missing")
        member = self.archive.getinfo(f"{name}.npy")
        # Only these two are unpacked within a bound on memory.
        if member.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise InputError(f"the array {name} is compressed in a way that NumPy does not write")
        with refusing(f"the array {name} is damaged ({{}})"), self.archive.open(member) as stream:
            npy.read_magic(stream)
            found, is_fortran, dtype = npy.read_array_header_1_0(stream)
            _check_layout(name, kind, shape, found, dtype)
            size = math.prod(found) * dtype.itemsize
            if size != member.file_size - stream.tell():
                raise ValueError("its size does not match its shape")
            values = np.frombuffer(stream.read(size), dtype)
            values = values.reshape(found, order="F" if is_fortran else "C")
        return values.astype(dtype.newbyteorder("="), order="C")

    def finite(self, name: str, *shape: int | None) -> Array:
        values = self.read(name, "f", *shape)
        if not np.isfinite(values).all():
            raise InputError(f"{name} must be finite")
        return values


@contextmanager
def open_arrays(path: str | os.PathLike[str]) -> Iterator[Arrays]:
    path = user_path(path)
    with refusing("{}"):
        status = os.stat(path)
        if not stat.S_ISREG(status.st_mode):
            raise InputError("it is not a file")
        check_size(status.st_size)
        with open(path, "rb") as stream:
            start = stream.read(2)
    if start != b"PK":
        raise InputError("it is not a .npz file" if start else "it is empty")
    with refusing("it is truncated or damaged"):
        archive = zipfile.ZipFile(path)
    with archive:
        check_size(sum(member.file_size for member in archive.infolist()))
        yield Arrays(archive)


def check_size(size: int) -> None:
    if size > MAX_BYTES:
        raise InputError(f"it holds {size:,} bytes; the limit for a result is {MAX_BYTES:,}")


def _check_layout(
    name: str, kind: str, shape: tuple[int | None, ...], found: tuple[int, ...], dtype: np.dtype
) -> None:
    if dtype.kind != kind or (kind != "S" and dtype.itemsize != 8):
        raise InputError(f"the array {name} must hold {_KINDS[kind]}, not {dtype.name}")
    if len(found) != len(shape) or any(n not in (None, found[k]) for k, n in enumerate(shape)):
        wanted = str(shape).replace("None", "any")
        raise InputError(f"the array {name} must have shape {wanted}, not {found}")
