"""Where results go: the folder of --out, and the object of --json."""

from __future__ import annotations

import argparse
import json
import math
import tempfile
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any, overload

from ..errors import InputError
from ..files import atomic_write, user_path
from ..results.solution import Solution
from ..results.stationary import StationarySolution
from .terminal import Progress, say


@overload
def prepare_folder(name: str) -> Path: ...
@overload
def prepare_folder(name: None) -> None: ...
def prepare_folder(name: str | None) -> Path | None:
    """Make the folder, if one was asked for, and check before any long work that it takes files."""
    if name is None:
        return None
    if not name:
        raise InputError("--out needs the name of a folder, got ''")
    folder = user_path(name)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except FileExistsError:
        raise InputError(f"--out {name} is a file, not a folder") from None
    except OSError as error:
        raise InputError(f"cannot write into --out {name}: {error.strerror or error}") from None
    return folder


def save_result(
    folder: Path,
    stem: str,
    solution: Solution | StationarySolution | None,
    record: dict[str, Any],
    progress: Progress,
) -> None:
    """Write a result, if there is one, and summary.json with the files so far."""
    if solution is not None:
        progress.update(f"writing {stem}.npz and {stem}.csv")
        solution.save(folder / f"{stem}.npz")
        solution.to_csv(folder / f"{stem}.csv")
        record["files"] += [f"{stem}.npz", f"{stem}.csv"]
    record["files"] = sorted({*record["files"], "summary.json"})
    write_json(folder / "summary.json", record)


def conclude(
    args: argparse.Namespace,
    record: Mapping[str, Any],
    show: Callable[[], None] | None,
    failure: Exception | None,
) -> int:
    """Print the record for --json, or else `show` the result, if any. Then raise any failure."""
    if args.json:
        print_json(record)
    elif show is not None:
        show()
        if args.out is not None:
            say()
            say_written(user_path(args.out), record["files"])
    if failure is not None:
        raise failure
    return 0


def say_written(folder: Path, files: Iterable[str]) -> None:
    say(f"Wrote into {folder}: {', '.join(files)}")


def write_json(path: Path, data: Any) -> None:
    with atomic_write(path) as stream:
        stream.write(f"{_to_json(data)}\n".encode())


def print_json(data: Any) -> None:
    print(_to_json(data), flush=True)


def _to_json(data: Any) -> str:
    """Strict JSON in ASCII. Arrays become lists, and NaN and infinities become null."""
    return json.dumps(_plain(data), indent=2, allow_nan=False)


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
