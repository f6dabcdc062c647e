"""Follow the barrier's path, and try each schedule that it shows."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ...model.conditions import Conditions
from ...model.controls import FREE
from ...numerics import Array
from ...numerics.history import History
from ...numerics.mesh import Mesh
from ...response.policy import Policy
from ...response.problem import Discretisation
from ..reduced.fixed_point import FixedPoint
from .cells import first_cells
from .finishing import finished
from .interior import Interior
from .iterate import Iterate, by_class
from .path import barrier_path, first_point
from .reading import schedules
from .schedule import Schedule
from .scheduled import Arcs

_LEGIBLE = 5e-5  # a barrier above this blurs too many arcs for a schedule to be worth trying
_FIRST_CELLS = 30.0  # resolutions of the barrier: the first cells do not follow its layers


@dataclass
class MixedSearch:
    conditions: Conditions
    setup: Discretisation
    history: History
    point: Interior | None = None  # the least smoothed equilibrium so far
    readings: list[Schedule] = field(default_factory=list)  # the first one of each barrier

    def singular_spans(self) -> list[tuple[int, int, float, float]]:
        """Those of the last reading in which H is linear in a control that is off its bounds."""
        if self.point is None or not self.readings:
            return []
        iterate = self.point.iterate
        bend = self.conditions.shape(*iterate.arguments)[0].max(axis=(0, 1))
        return [x for x in self.readings[-1].interior_spans(iterate.system) if bend[x[:2]] == 0]

    def candidates(self, near: FixedPoint, tolerance: float) -> Iterator[Arcs]:
        """Equilibria whose bounds and signs hold, as far as this search can tell."""
        for point in barrier_path(first_point(self.conditions, near, self.setup), self.setup):
            self.point = point
            self.history.check_limit()
            self.history.note(point.barrier, len(point.mesh))
            found = list(schedules(point)) if point.barrier < _LEGIBLE else []
            self.readings += found[:1]
            for schedule in found:
                rough = point.iterate.on(schedule.start, self.setup.scheme)
                arcs = Arcs(self.conditions, point.scales, rough, schedule, point.is_binding)
                start = first_cells(point.iterate, arcs, _FIRST_CELLS * point.resolution)
                solved = finished(arcs.on(start, schedule, point.iterate), self.setup, tolerance)
                if solved is not None:
                    yield solved


def policy_of(iterate: Iterate, mesh: Mesh, active_set: Array) -> Policy:
    """`active_set` is (K, d or 1, C, A)."""
    control = by_class(iterate.z.control)
    points = iterate.flow.points(mesh.class_index[:, None], mesh.times(iterate.scheme.nodes))
    active_set = np.broadcast_to(by_class(active_set), control.shape).astype(np.int8)
    held = iterate.system.clip(control, mesh.class_index[:, None])
    control = np.where(active_set == FREE, control, held)
    return Policy(mesh, points, control, active_set, 0 * control[:, 0], np.zeros(len(mesh)))
