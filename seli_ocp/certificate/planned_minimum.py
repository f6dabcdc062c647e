"""That a planner's control is the least of H at every time, and not only at the sampled ones.

Two things can hide from samples: another basin of H in a control, and a short span of time in which
a control should leave its bound. A few controls that interact are judged together. In a larger
group each is judged with the others held, and the whole group is only shown to be no saddle.
"""

from __future__ import annotations

from collections.abc import Iterator

import casadi as ca
import numpy as np
from scipy.sparse.csgraph import connected_components

from ..model.control_problem import ControlProblem
from ..model.controls import inset
from ..model.families import families
from ..model.graph import column, has_any, scalars, varying_part
from ..model.inlining import inlined
from ..numerics import Array
from ..numerics.batch import Batch
from ..numerics.failures import Breakdown
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import basis
from ..response.indirect.terms import UNBOUNDED
from .bounding import BranchAndBound, Finding
from .costates import Hamiltonian

_MOST_TOGETHER = 3  # the boxes of a branch and bound multiply with each further control
_FLAT = 1e-7  # a curvature this small, beside the largest, may be the result's own error


def doubted_groups(problem: ControlProblem, own: Hamiltonian, hessian: Array) -> list[list[int]]:
    """The controls in which H may have another basin, given its Hessian (..., M, M) at samples.

    A line or a convex quadratic has one basin. So has the entropy of a choice of several options.
    """
    is_option = np.zeros(problem.system.lower.shape)
    for options in problem.system.choices:
        is_option[:, options] = len(options) > 2
    is_judged = problem.joined(is_option, np.zeros(len(problem.levers))) == 0
    judged = np.flatnonzero(is_judged & (problem.bounds[0] < problem.bounds[1]))
    count, label = connected_components(own.interact[np.ix_(judged, judged)])
    groups = []
    for members in (judged[label == k].tolist() for k in range(count)):
        groups += [members] if len(members) <= _MOST_TOGETHER else [[k] for k in members]
    return [
        group
        for group in groups
        if own.bends_with[np.ix_(group, group)].any()
        or concavity(hessian[..., group, :][..., group]).any()
    ]


def concavity(hessian: Array) -> Array:
    """The most negative curvature of each finite matrix, over the largest of all; or zero."""
    spectrum = np.linalg.eigvalsh(hessian)
    share = -spectrum.min(axis=-1, initial=0.0) / np.abs(spectrum).max(initial=1e-300)
    return np.where(share > _FLAT, share, 0.0)


def deeper_basins(
    problem: ControlProblem,
    own: Hamiltonian,
    path: Piecewise,
    groups: list[list[int]],
    margin: float,
) -> Iterator[tuple[int, Finding]]:
    """Each group's first control, and where other values lower H by more than `margin`.

    The components of `path` are the inputs of H, one after another.
    """
    inputs, controls, mesh = column(own.inputs), scalars(own.inputs[2]), path.mesh
    bounds = np.clip(inset(*problem.bounds), -UNBOUNDED, UNBOUNDED)
    first = own.inputs[0].numel() + own.inputs[1].numel()
    for k in groups:
        control = column(controls[j] for j in k)
        height = ca.densify(inlined(varying_part(own.expression, control)))
        (own_part,) = families([(control, height)], may_merge=False)
        if has_any(own_part.terms, {ca.OP_CALL}):
            raise Breakdown(
                f"{problem.control_labels[k[0]]} passes through a function whose range cannot be "
                "bounded, so no minimum of H can be shown to be the least"
            )
        coefficients = Batch([inputs], [ca.vec(own_part.parts)])

        def along(
            cells: Array, t: Array, k: list[int] = k, of: Batch = coefficients
        ) -> tuple[Array, Array]:
            fractions = (t - mesh.start[cells, None]) / mesh.width[cells, None]
            at = basis(fractions, path.size) @ path.coefficients[cells]
            at[..., 0] = t
            w = at[..., first : first + len(controls)]
            np.clip(w, *bounds, out=w)
            return of(at)[0], w[..., k]

        search = BranchAndBound(own_part, is_rough=True).over_time
        low, high = (np.tile(end[k], (len(mesh), 1)) for end in bounds)
        yield k[0], search(along, mesh, (low, high), np.full(len(mesh), margin))


def longest_dips(pull: Piecewise, is_held: Array, noise: Array) -> tuple[Array, Array]:
    """The durations and the heights of the spans in which `pull` is positive; both (K, M).

    `pull` is how H's slope draws each control off the bound on which it `is_held` in that cell.
    Only a span that peaks inside a cell counts, and only if that peak is above `noise` (M,).
    """
    series = pull.coefficients
    duration, height = np.zeros((2, *is_held.shape))
    could_rise = series[:, 0] + np.abs(series[:, 1:]).sum(axis=1) > noise
    for cell, k in np.argwhere(is_held & could_rise & np.isfinite(series).all(axis=1)):
        own, turns = turning_points(series[cell, :, k])
        if (peak := own(turns).max(initial=0.0)) > noise[k]:
            edges = np.unique(np.clip([0, 1, *own.roots().real], 0, 1))
            is_positive = own((edges[1:] + edges[:-1]) / 2) > 0
            duration[cell, k] = np.diff(edges) @ is_positive * pull.mesh.width[cell]
            height[cell, k] = peak
    return duration, height


def turning_points(coefficients: Array) -> tuple[np.polynomial.Chebyshev, Array]:
    """A cell's series, less the terms that are rounding; and where inside the cell it may turn."""
    series = np.polynomial.Chebyshev(coefficients, domain=[0, 1])
    series = series.trim(1e-15 * np.abs(series.coef).max())
    turns = series.deriv().roots().real
    return series, turns[(turns > 0) & (turns < 1)]
