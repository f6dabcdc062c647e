"""Find many roots at once: within given brackets, or anywhere along every class's mesh."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import TypeAlias

import numpy as np

from . import EPSILON, OPERATION_ROUNDING, Array
from .mesh import JUNCTION, RESOLUTION, Cuts, Mesh
from .polynomials import fitting, lobatto_points


def bracketed_roots(
    function: Callable[[Array, Array], Array],
    ends: tuple[Array, Array],
    values: tuple[Array, Array],
    tolerance: float,
) -> Array:
    """Find where each function changes sign between its two `ends`, at which it has `values`.

    `function(index, x)` evaluates the functions numbered `index`. This is Chandrupatla's method:
    inverse quadratic interpolation where that is safe, else bisection, so a jump is located too.
    SciPy's version spends more on bookkeeping in each step than a step costs here.
    """
    (a, b), (fa, fb) = ends, values
    roots = np.empty(len(a))
    index = np.arange(len(a))
    with np.errstate(all="ignore"):
        fraction = np.nan_to_num(fa / (fa - fb), nan=0.5)
        for _ in range(200):
            margin = np.minimum(tolerance / (2 * np.abs(b - a)), 0.5)
            x = a + np.minimum(np.maximum(fraction, margin), 1 - margin) * (b - a)
            fx = function(index, x)
            same = (fx > 0) == (fa > 0)
            c, fc = np.where(same, a, b), np.where(same, fa, fb)
            b, fb = np.where(same, b, a), np.where(same, fb, fa)
            a, fa = x, fx
            xi, phi = (a - b) / (c - b), (fa - fb) / (fc - fb)
            is_safe = (phi**2 < xi) & ((1 - phi) ** 2 < 1 - xi)
            quadratic = fa / (fb - fa) * fc / (fb - fc)
            quadratic += (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
            fraction = np.where(is_safe, quadratic, 0.5)
            roots[index] = a + fraction * (b - a)
            more = np.abs(fraction * (b - a)) > tolerance / 2
            if not more.any():
                break
            index, a, b, fa, fb, fraction = (x[more] for x in (index, a, b, fa, fb, fraction))
    return roots


# (class index, t), each (points,) → k functions there, and how large rounding alone can make
# each; both (points, k).
Functions: TypeAlias = Callable[[Array, Array], tuple[Array, Array]]

_FEWEST_SAMPLES = 8  # fewer could not show whether a function is resolved
_UNRESOLVED = 0.02  # the last terms of a function's series, as a part of its variation
_NARROWEST = 2.0**-9  # halving stops at this fraction of the horizon, as noise never resolves
_MOST_LOOKS = 20  # rounds of sampling; each samples a dip about four times as closely as the last


def sign_changes(
    functions: Functions, mesh: Mesh, samples: int, tolerance: float, accuracy: float = 0.0
) -> Cuts:
    """Find when functions change sign, along every class's mesh at once, to `tolerance` in time.

    The search starts from `samples` points in each cell. The functions are known to the relative
    `accuracy`, so ripples below that are not looked into.
    """
    ripple = max(accuracy / OPERATION_ROUNDING, 1.0)
    class_index, t, values, noise = _sampled(functions, mesh, max(samples, _FEWEST_SAMPLES), ripple)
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
    """Return each column's sign. A value within its `noise` takes its neighbour's sign in time.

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


def _sampled(functions: Functions, mesh: Mesh, count: int, ripple: float) -> list[Array]:
    """Return sorted classes, times, values and noise, dense enough to show each change of sign.

    The mesh need not resolve these functions: a control on its bound hides them from the value
    function. So cells are halved until they do, and each dip towards zero is looked at closely.
    """
    fractions, found, narrowest = lobatto_points(count), [], _NARROWEST * mesh.horizon
    for _ in range(_MOST_LOOKS):
        times, class_index = mesh.times(fractions), mesh.class_index.repeat(count)
        found.append((class_index, times.ravel(), *functions(class_index, times.ravel())))
        values, noise = (part.reshape(len(mesh), count, -1) for part in found[-1][2:])
        with np.errstate(all="ignore"):
            is_step, is_unresolved = _shapes(values, ripple * noise)
            is_halved = is_unresolved.any(axis=1) & (mesh.width > narrowest)
            is_smooth = ~(is_step | is_unresolved | is_halved[:, None])
            dips = _has_dip(values, ripple * noise, fractions) & is_smooth[:, None]
        halved, middle = np.flatnonzero(is_halved), mesh.start + mesh.width / 2
        cell, sample = np.nonzero(dips.any(axis=2))
        start = np.concatenate([mesh.start[halved], middle[halved], times[cell, sample]])
        end = np.concatenate([middle[halved], mesh.end[halved], times[cell, sample + 2]])
        parent = np.concatenate([halved, halved, cell])
        mesh = Mesh(mesh.class_index[parent], start, end, mesh.origin[parent])
        if not len(mesh := mesh.take(mesh.width > RESOLUTION * end)):
            break
    if len(found) == 1:
        return list(found[0])
    joined = [np.concatenate(parts) for parts in zip(*found, strict=True)]
    order = np.lexsort((joined[1], joined[0]))
    return [part[order] for part in joined]


def _shapes(values: Array, noise: Array) -> tuple[Array, Array]:
    """Tell from samples (cells, count, k) if a function steps once, and if it may hide a root."""
    tail = np.abs(_last_terms(values.shape[1]) @ (values - values[:, :1])).sum(axis=1)
    variation = np.ptp(values, axis=1)
    matters = variation > np.maximum(np.abs(values).min(axis=1) / 4, 10 * noise.max(axis=1))
    steps = np.diff(values, axis=1)
    is_one_step = np.abs(steps).max(axis=1) > 0.9 * np.abs(steps).sum(axis=1)
    return is_one_step, matters & ~is_one_step & (tail > _UNRESOLVED * variation)


@cache
def _last_terms(count: int) -> Array:
    return fitting(lobatto_points(count))[-2:]


def _has_dip(values: Array, noise: Array, fractions: Array) -> Array:
    """Tell if a function may cross zero and return within three samples; (cells, count − 2, k).

    It may if the parabola through them turns there, and bends enough to reach zero.
    """
    gaps, middle = np.diff(fractions)[:, None], values[:, 1:-1]
    slopes = np.diff(values, axis=1) / gaps
    bend = np.diff(slopes, axis=1) / (gaps[1:] + gaps[:-1])
    shift = -(slopes[:, :-1] / bend + gaps[:-1]) / 2
    # Each turn belongs to the nearest middle sample, with a little overlap.
    before, after = 0.6 * gaps[:-1], 0.6 * gaps[1:]
    before[0], after[-1] = gaps[0], gaps[-1]
    is_turn = (shift > -before) & (shift < after) & (bend * middle > 0)
    is_turn &= (values[:, :-2] * middle > 0) & (values[:, 2:] * middle > 0)
    is_near = np.abs(middle) < 2 * np.abs(bend) * np.maximum(gaps[1:], gaps[:-1]) ** 2
    return (
        is_turn & is_near & (np.abs(values[:, 2:] + values[:, :-2] - 2 * middle) > noise[:, 1:-1])
    )
