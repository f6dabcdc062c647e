"""That a planner's control is the least of H at every time, and not only at the sampled ones.

Two things can hide from samples: another basin of H in a control, and a short span of time in which
a control should leave its bound. Each control is judged with the others held.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np

from ..hamiltonian.terms import UNBOUNDED
from ..model.control_problem import ControlProblem
from ..model.controls import inset
from ..model.families import families
from ..model.graph import column, nodes, scalars, varying_part
from ..model.inlining import inlined
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.failures import Breakdown
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import basis
from .bounding import across_kinks
from .costates import Hamiltonian
from .passing import Passage, PassingBasins


def deeper_basins(
    problem: ControlProblem, own: Hamiltonian, path: Piecewise, doubted: Array, margin: float
) -> Iterator[tuple[int, Passage]]:
    """For each `doubted` control, where another value lowers H by more than `margin`.

    The components of `path` are the inputs of H, one after another.
    """
    inputs, controls, mesh = column(own.inputs), scalars(own.inputs[2]), path.mesh
    bounds = np.clip(inset(*problem.bounds), -UNBOUNDED, UNBOUNDED)
    first = own.inputs[0].numel() + own.inputs[1].numel()
    for k in np.flatnonzero(doubted).tolist():
        height = ca.densify(inlined(varying_part(own.expression, controls[k])))
        (own_part,) = families([(controls[k], height)], may_merge=False)
        height, control = own_part.terms, own_part.control
        if any(node.is_output() for node in nodes([height])):
            raise Breakdown(
                f"{problem.control_labels[k]} passes through a function whose range cannot be "
                "bounded, so no minimum of H can be shown to be the least"
            )
        coefficients = Batch([inputs], [ca.vec(own_part.parts)])

        def along(
            cells: Array, t: Array, k: int = k, of: Batch = coefficients
        ) -> tuple[Array, Array]:
            fractions = (t - mesh.start[cells, None]) / mesh.width[cells, None]
            at = basis(fractions, path.size) @ path.coefficients[cells]
            at[..., 0] = t
            w = at[..., first : first + len(controls)]
            np.clip(w, *bounds, out=w)
            return of(at)[0], w[..., k, None]

        search = PassingBasins(
            height, control, own_part.coefficients, across_kinks(height, control)
        )
        low, high = (np.full((len(mesh), 1), end[k]) for end in bounds)
        yield k, search(along, mesh, (low, high), np.full(len(mesh), margin))


def longest_dips(pull: Piecewise, is_held: Array, noise: Array) -> tuple[Array, Array]:
    """The durations and the heights of the spans in which `pull` is positive; both (K, M).

    `pull` is how H's slope draws each control off the bound on which it `is_held` in that cell.
    Only a span that peaks inside a cell counts, and only if that peak is above `noise` (M,).
    """
    series = pull.coefficients
    duration, height = np.zeros((2, *is_held.shape))
    could_rise = series[:, 0] + np.abs(series[:, 1:]).sum(axis=1) > noise
    for cell, k in np.argwhere(is_held & could_rise & np.isfinite(series).all(axis=1)):
        own = np.polynomial.Chebyshev(series[cell, :, k], domain=[0, 1])
        own = own.trim(1e-15 * np.abs(own.coef).max())
        turns = own.deriv().roots().real
        if (peak := own(turns[(turns > 0) & (turns < 1)]).max(initial=0.0)) > noise[k]:
            edges = np.unique(np.clip([0, 1, *own.roots().real], 0, 1))
            is_positive = own((edges[1:] + edges[:-1]) / 2) > 0
            duration[cell, k] = np.diff(edges) @ is_positive * pull.mesh.width[cell]
            height[cell, k] = peak
    return duration, height
