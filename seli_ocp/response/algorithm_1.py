"""Algorithm 1 of Abuzainab and Saad (arXiv:1802.06887): the forward–backward sweep.

Integrate the population forward under the old control, integrate the HJ equations backward under
the resulting mean fields, take their best response as the new control, and stop when the control no
longer moves. Nothing accelerates or safeguards it, so it can cycle.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..model.flow import MeanFieldFlow
from ..numerics import EPSILON, Array
from ..numerics.mesh import JUNCTION, KINK, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import fitting, gauss_points
from .indirect.method import Indirect

_NORM_POINTS = 1001  # ‖α − α_old‖ is the largest difference on this many equally spaced times
_INSTANT = 1e-10  # of the horizon
_JUMP = 30.0  # times the inner tolerance: a smaller step in a mean field may be the mesh's error


class Algorithm1(Indirect):
    """The backward sweep is the indirect response. This adds the control that it iterates on."""

    def __init__(self, policy: Piecewise, damping: float) -> None:
        self.policy, self._damping = policy, damping

    def change_to(self, new: Piecewise) -> float:
        """‖α − α_old‖."""
        t, classes = np.linspace(0.0, new.mesh.horizon, _NORM_POINTS), new.mesh.classes[:, None]
        return float(np.abs(new(t, classes) - self.policy(t, classes)).max(initial=0.0))

    def update(self, new: Piecewise, tolerance: float) -> None:
        self.policy = _blend(new, self.policy, self._damping, tolerance) if self._damping else new

    def with_kinks(self, flow: MeanFieldFlow, tolerance: float) -> MeanFieldFlow:
        """The mean fields bend where the old control did, so the backward sweep's mesh should.

        Those of controls also jump where it did. The certificate measures such a jump in time.
        """
        mesh, system = flow.field.mesh, flow.system
        bends = np.isin(mesh.start, self.policy.mesh.times_of(JUNCTION))
        ends = flow.field.ends()[..., system.equations.formulas.control_fields]
        steps = np.append(0.0, np.abs(ends[1:, 0] - ends[:-1, 1]).max(axis=1, initial=0.0))
        jumps = (steps > _JUMP * tolerance) & ~np.isin(mesh.start, system.breakpoints)
        marked = replace(mesh, origin=np.select([jumps, bends], [JUNCTION, KINK], mesh.origin))
        return replace(flow, field=replace(flow.field, mesh=marked))


def _blend(new: Piecewise, old: Piecewise, damping: float, tolerance: float) -> Piecewise:
    """(1 − damping)·new + damping·old, keeping only the old breakpoints that still matter."""
    nodes, horizon = gauss_points(new.size), new.mesh.horizon

    def values(mesh: Mesh) -> Array:
        t, class_index = mesh.times(nodes), mesh.class_index[:, None]
        return (1 - damping) * new(t, class_index) + damping * old(t, class_index)

    both = Mesh.cut(Cuts.join([new.mesh.cuts, old.mesh.cuts]), horizon)
    coarse = Piecewise(new.mesh, fitting(nodes) @ values(new.mesh))
    error = np.abs(coarse(both.times(nodes), both.class_index[:, None]) - values(both))
    parent = new.mesh.locate(both.class_index, both.start + both.width / 2)[0]
    poor = parent[error.max(axis=(1, 2), initial=0.0) > tolerance]
    mesh = Mesh.cut(Cuts.join([new.mesh.cuts, both.cuts.take(np.isin(parent, poor))]), horizon)
    coefficients = fitting(nodes) @ values(mesh)
    # Jumps too close for a mesh to part leave a ramp in which the rounding of t itself would show.
    rounding = np.abs(coefficients[:, 1:]).max(axis=(1, 2), initial=0.0) * EPSILON * horizon
    coefficients[(mesh.width < _INSTANT * horizon) & (rounding > tolerance * mesh.width), 1:] = 0.0
    return Piecewise(mesh, coefficients)
