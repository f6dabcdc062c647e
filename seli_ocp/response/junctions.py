"""Find the times at which a best response meets a bound, leaves one or jumps."""

from __future__ import annotations

import numpy as np

from ..numerics import EPSILON, Array
from ..numerics.mesh import JUNCTION, Cuts, Mesh
from ..numerics.piecewise import Piecewise
from ..numerics.polynomials import lobatto_points
from ..numerics.roots import bracketed_roots
from .problem import Market


def find_junctions(
    market: Market, value: Piecewise, tolerance: float, policy: Piecewise | None = None
) -> Cuts:
    """The roots of the switching functions along a value function, for each of its classes.

    The terms' thresholds count as switching functions, and under a fixed `policy` only they do.
    """
    mesh, equations = value.mesh, market.system.equations

    def switches(owner: Array, t: Array, u: Array | None = None) -> tuple[Array, Array]:
        points = market.points(owner, t)
        if policy is None:
            choice = equations.minimiser(points, value(t, owner) if u is None else u)
            control, switch = choice.control, choice.switch.reshape(len(t), -1)
            noise = choice.noise.repeat(3, axis=-1)
        else:
            control, (switch, noise) = policy(t, owner), np.empty((2, len(t), 0))
        if equations.thresholds is None:
            return switch, noise
        levels = np.nan_to_num(
            equations.thresholds(*points, control)[0], posinf=1e300, neginf=-1e300
        )
        return np.hstack([switch, levels]), np.hstack([noise, np.full_like(levels, 1e-15)])

    fractions = lobatto_points(value.size + 1)
    owner, t = mesh.owner.repeat(len(fractions)), mesh.times(fractions).ravel()
    switch, noise = switches(owner, t, value.across(fractions).reshape(len(t), -1))
    grazes = _grazes(mesh, switch.reshape(len(mesh), len(fractions), -1), fractions)
    if len(grazes[0]):
        more = (*grazes, *switches(*grazes))
        joined = [
            np.concatenate(pair) for pair in zip((owner, t, switch, noise), more, strict=True)
        ]
        order = np.lexsort((joined[1], joined[0]))
        owner, t, switch, noise = (part[order] for part in joined)

    sign = settled_sign(owner, switch, noise)
    left, which = np.nonzero((sign[1:] != sign[:-1]) & (owner[1:] == owner[:-1])[:, None])
    before, behind = switch[left, which], switch[left + 1, which]
    roots = t[left]  # right as it is where the function is zero to within rounding
    if len(open_ := np.flatnonzero(np.abs(before) > noise[left, which])):
        classes, columns = owner[left[open_]], which[open_]
        roots[open_] = bracketed_roots(
            lambda index, x: switches(classes[index], x)[0][np.arange(len(x)), columns[index]],
            (t[left[open_]], t[left[open_] + 1]),
            (before[open_], behind[open_]),
            max(tolerance, 4 * EPSILON * mesh.horizon),
        )
    return Cuts.of(owner[left], roots, JUNCTION)


def settled_sign(owner: Array, switch: Array, noise: Array) -> Array:
    """The sign of each column, where a value lost in rounding takes its neighbour's in time.

    A player who is indifferent thus keeps doing the same, rather than following the rounding. The
    sign is 0 only for a class that is indifferent throughout.
    """
    sign = (switch > noise).astype(np.int8) - (switch < -noise)
    if (unsure := np.flatnonzero(sign.any(axis=0) & ~sign.all(axis=0))).size:
        part, rows = sign[:, unsure], np.arange(len(sign))[:, None]
        earlier = np.maximum.accumulate(np.where(part != 0, rows, 0), axis=0)
        later = np.minimum.accumulate(np.where(part != 0, rows, len(sign) - 1)[::-1], axis=0)[::-1]
        before, after = (
            np.take_along_axis(part, source, axis=0) * (owner[source] == owner[:, None])
            for source in (earlier, later)
        )
        sign[:, unsure] = np.where(before != 0, before, after)
    return sign


def _grazes(mesh: Mesh, switch: Array, fractions: Array) -> tuple[Array, Array]:
    """The classes and times at which a function may cross zero and return between two samples.

    These are the vertices, close to zero or beyond it, of parabolas through three samples in a row.
    """
    gaps = np.diff(fractions)[:, None]
    with np.errstate(all="ignore"):
        slopes = np.diff(switch, axis=1) / gaps
        bend = np.diff(slopes, axis=1) / (gaps[1:] + gaps[:-1])
        shift = -(slopes[:, :-1] / bend + gaps[:-1]) / 2
        middle = switch[:, 1:-1]
        is_close = (shift > -gaps[:-1]) & (shift < gaps[1:]) & (bend * middle > 0)
        is_close &= 2 * np.abs(bend) * shift**2 > np.abs(middle)
    cell, sample, which = np.nonzero(is_close)
    fraction = fractions[sample + 1] + shift[cell, sample, which]
    return mesh.owner[cell], mesh.start[cell] + mesh.width[cell] * fraction
