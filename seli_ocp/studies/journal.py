"""A sweep's folder: one line of JSON for each point, added as it finishes.

Lines are only ever added, and each names its scenario. A line that a kill has torn is passed over,
so its point is solved again.
"""

from __future__ import annotations

import hashlib
import json
import math
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import casadi as ca
import numpy as np

from ..errors import InputError, brief
from ..files import user_path
from ..model.formulas import Formulas
from ..model.game import Game
from ..model.values import Steps
from ..results.solution import Solution
from .grid import Point
from .points import INVALID, NOT_CONVERGED, SOLVED, Answer, Job, Record

_OPENING = b'{"scenario": "'
_LONGEST_LINE = 1 << 24
# Folders exist whose fingerprint is of dense matrices. Beyond this, a solve took over 15 GB.
_ONCE_DENSE = 500
# A result that is given as an option is known by samples of it. They are rounded, as a program that
# resumes a sweep may have solved for that result again.
_SAMPLE_TIMES, _SAMPLE_DECIMALS = 17, 6


def fingerprint(game: Game, job: Job, options: Mapping[str, Any]) -> str:
    """Hash everything that a point's record depends on, except the point itself."""
    system = game.system
    formulas = system.equations.formulas
    if formulas.is_sparse and len(game.states) <= _ONCE_DENSE:
        formulas = Formulas.of(game.spec, most_dense_states=_ONCE_DENSE)
    facts = [
        formulas.fingerprint(),
        [game.states, game.controls, game.mean_fields, game.outputs, game.parameters],
        [system.table, system.initial, game.class_names],
        [(axis.name, axis.class_index) for axis in job.axes],
        job.columns,
        dict(options) | ({} if job.solver == "solve" else {"solver": job.solver}),
    ]
    text = json.dumps(facts, sort_keys=True, default=_as_json)
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def _as_json(value: Any) -> Any:
    if isinstance(value, ca.SX):
        return ca.Function("term", ca.symvar(value), [value]).serialize()
    if isinstance(value, Steps):
        return vars(value)
    if isinstance(value, Answer):
        at = [np.linspace(0, value.horizon, _SAMPLE_TIMES)] if isinstance(value, Solution) else []
        samples = value.mean_field(value.mean_fields, *at), value.control(value.controls, *at)
        return [np.round(x, _SAMPLE_DECIMALS) + 0.0 for x in (*samples, value.cost)]
    return np.asarray(value, float).tolist()


@dataclass(frozen=True)
class Journal:
    folder: Path
    scenario: str

    @classmethod
    def of(cls, out: Any, scenario: str) -> Journal:
        if not isinstance(out, str | os.PathLike) or not str(out) or "\0" in str(out):
            raise InputError(f"out must be a folder's name, got {brief(out)}")
        return cls(user_path(out).absolute(), scenario)

    @property
    def path(self) -> Path:
        return self.folder / "sweep.jsonl"

    def solution_path(self, point: Point) -> Path:
        return self.folder / "solutions" / f"{'_'.join(map(repr, point))}.npz"

    def resume(self, job: Job) -> dict[Point, Record]:
        """Read the points that need not be solved again. A crashed one is not among them."""
        records = {}
        with self._reporting():
            (self.folder / "solutions" if job.keep else self.folder).mkdir(
                parents=True, exist_ok=True
            )
            with open(self.path, "a+b") as stream:
                stream.seek(0)
                line = stream.readline(_LONGEST_LINE)
                if not _OPENING.startswith(line.rstrip(b"\0\n")[: len(_OPENING)]):
                    raise InputError(
                        f"{self.path} is not the record of a sweep; use another folder"
                    )
                last = b"\n"
                while line:
                    if record := self._parse(line, job):
                        records[record.point] = record
                    last, line = line, stream.readline(_LONGEST_LINE)
                if not last.endswith(b"\n"):
                    stream.write(b"\n")
        return records

    def add(self, record: Record, solution: Answer | None) -> None:
        if solution is not None:
            solution.save(self.solution_path(record.point))
        entry = {"scenario": self.scenario, **vars(record)}
        for key in ("results", "figures"):  # JSON has no infinity or NaN
            entry[key] = {name: x if math.isfinite(x) else str(x) for name, x in entry[key].items()}
        with self._reporting(), open(self.path, "ab") as stream:
            stream.write(f"{json.dumps(entry)}\n".encode())

    def _parse(self, line: bytes, job: Job) -> Record | None:
        try:
            entry = json.loads(line)
            scenario = entry["scenario"]
            results, figures = (
                {name: float(x) for name, x in entry[key].items()} for key in ("results", "figures")
            )
            point = tuple(map(float, entry["point"]))
            record = Record(point, entry["status"], str(entry["message"]), results, figures)
        except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
            return None
        if scenario != self.scenario:
            raise InputError(
                f"{self.folder} holds another sweep, whose game, swept parameters, reported "
                "quantities or solver options differ; use another folder, or empty this one"
            )
        if record.status != SOLVED:
            return record if record.status in (NOT_CONVERGED, INVALID) else None
        is_whole = list(results) == [column.label for column in job.columns]
        return record if is_whole and (not job.keep or self.solution_path(point).exists()) else None

    @contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise InputError(f"cannot use {self.path}: {error.strerror or error}") from None
