"""Find the times at which functions change sign, along every class's mesh at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from . import EPSILON, Array
from .mesh import JUNCTION, Cuts, Mesh
from .polynomials import lobatto_points
from .roots import bracketed_roots

# (class index, t), each (points,) → k functions there, and how large rounding alone can make
# each; both (points, k).
Functions: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]


def sign_changes(functions: Functions, mesh: Mesh, samples: int, tolerance: float) -> Cuts:
    """The roots, to `tolerance` in time, that `samples` points in each cell reveal."""
    fractions = lobatto_points(samples)
    class_index, t = mesh.class_index.repeat(samples), mesh.times(fractions).ravel()
    values, noise = functions(class_index, t)
    grazes = _grazes(mesh, values.reshape(len(mesh), samples, -1), fractions)
    if len(grazes[0]):
        more = (*grazes, *functions(*grazes))
        joined = [
            np.concatenate(pair) for pair in zip((class_index, t, values, noise), more, strict=True)
        ]
        order = np.lexsort((joined[1], joined[0]))
        class_index, t, values, noise = (part[order] for part in joined)

    sign = settled_sign(class_index, values, noise)
    is_one_class = class_index[1:] == class_index[:-1]
    left, which = np.nonzero((sign[1:] != sign[:-1]) & is_one_class[:, None])
    before, behind = values[left, which], values[left + 1, which]
    roots = t[left]  # right as it is where the function is zero to within rounding
    if len(open_ := np.flatnonzero(np.abs(before) > noise[left, which])):
        classes, columns = class_index[left[open_]], which[open_]
        roots[open_] = bracketed_roots(
            lambda index, x: functions(classes[index], x)[0][np.arange(len(x)), columns[index]],
            (t[left[open_]], t[left[open_] + 1]),
            (before[open_], behind[open_]),
            max(tolerance, 4 * EPSILON * mesh.horizon),
        )
    return Cuts.of(class_index[left], roots, JUNCTION)


def settled_sign(class_index: Array, switch: Array, noise: Array) -> Array:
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
            np.take_along_axis(part, source, axis=0) * (class_index[source] == class_index[:, None])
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
    return mesh.class_index[cell], mesh.start[cell] + mesh.width[cell] * fraction
