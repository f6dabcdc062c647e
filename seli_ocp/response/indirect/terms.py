"""Extract the terms of H that a numerical minimiser needs, and lay out its answer."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from ...model.controls import inset
from ...model.equations import ControlGroup, Equations, control_groups
from ...model.formulas import Formulas
from ...model.graph import Entries, column, nonzeros, taken, varying_part
from ...numerics import EPSILON, Array

UNBOUNDED = 1e15  # a minimiser beyond this is taken to be infinite
NO_RIVAL = 1e100  # the lead of a minimum that is the only one


class Terms(NamedTuple):
    """These are H, its derivatives and the bounds, in terms of one group's k controls alone."""

    control: ca.SX  # (k,)
    lower: ca.SX
    upper: ca.SX
    height: ca.SX  # H, less the terms that lack these controls
    gradient: ca.SX
    hessian: ca.SX
    size: ca.SX  # (k,) the summed magnitudes of the gradient's terms, which set its rounding
    cross_curvature: ca.SX  # (k,) Σ |∂²H/∂a∂γ| over the mean fields γ


class Slopes(NamedTuple):
    """The derivatives of H by all A controls, each in terms of its own group's controls alone."""

    gradient: ca.SX  # (A,)
    hessian: ca.SX  # (A, A)
    size: ca.SX  # (A,) as in `Terms`
    cross_curvature: ca.SX  # (A,)


@lru_cache(maxsize=16)
def slopes_of(equations: Equations) -> Slopes:
    f, value = equations.formulas, ca.fabs(equations.value)
    cost = ca.sum1(f.running_cost + f.usage.T @ f.price)
    source, target = (taken(value, end) for end in f.rates.sparsity().get_triplet())
    size = ca.fabs(ca.gradient(cost, f.control))
    size += ca.fabs(ca.jacobian(nonzeros(f.rates), f.control)).T @ (source + target)
    cross = ca.sum2(ca.fabs(ca.jacobian(equations.slope, f.field)))
    parts = equations.slope, equations.hessian, ca.densify(size), ca.densify(cross)

    # A state's first groups are set free of its other controls at once, then its second, and so on.
    rank, earlier = np.full(len(f.control_state), -1), Counter[int]()
    for group in control_groups(equations):
        rank[group.controls] = earlier[group.state]
        earlier[group.state] += 1
    entries, ranks = column(map(nonzeros, parts)), np.concatenate([rank[x.row()] for x in parts])
    for own in range(rank.max(initial=-1) + 1):
        if others := np.flatnonzero(rank != own).tolist():
            index = np.flatnonzero(ranks == own).tolist()
            entries[index] = ca.substitute(entries[index], f.control[others], _inside(f, others))
    split = ca.vertsplit(entries, np.cumsum([0, *(x.nnz() for x in parts)]).tolist())
    return Slopes(*(ca.SX(x.sparsity(), own) for x, own in zip(parts, split, strict=True)))


def separate_terms(equations: Equations, controls: Sequence[int]) -> list[ca.SX]:
    """Return the symbols, bounds and `Slopes` of controls that interact with none, as columns."""
    f, slopes = equations.formulas, slopes_of(equations)
    every = slopes._replace(hessian=ca.diag(slopes.hessian))
    return [taken(x, controls) for x in (f.control, f.lower, f.upper, *every)]


def terms_of(equations: Equations, groups: Iterable[ControlGroup]) -> Iterator[Terms]:
    f, slopes = equations.formulas, slopes_of(equations)
    control, lower, upper, hamiltonians = map(
        Entries, (f.control, f.lower, f.upper, equations.hamiltonians)
    )
    gradient, hessian, size, cross = map(Entries, slopes)
    inside = Entries(_inside(f, list(range(f.control.numel()))))
    for state, own, _ in groups:
        symbols = control(own)
        height = varying_part(hamiltonians([state]), symbols)
        if others := [k for k in f.state_controls[state] if k not in own]:
            height = ca.substitute(height, control(others), inside(others))
        derivatives = gradient(own), hessian(own, own)
        yield Terms(symbols, lower(own), upper(own), height, *derivatives, size(own), cross(own))


def flattened(terms: Terms) -> tuple[ca.SX, ca.SX]:
    """Return the controls, and all the other terms as one dense column."""
    return terms.control, ca.densify(column(map(ca.vec, terms[1:])))


def unflattened(control: ca.SX, entries: ca.SX) -> Terms:
    k = control.numel()
    terms = Terms(control, *ca.vertsplit(entries, np.cumsum([0, k, k, 1, k, k * k, k, k]).tolist()))
    return terms._replace(hessian=ca.reshape(terms.hessian, k, k))


def _inside(f: Formulas, others: list[int]) -> ca.SX:
    """Return values inside the bounds for the controls `others`, to substitute into H.

    Other groups only add a constant, so any values at which their terms are defined will do.
    """
    lower, upper = f.lower[others], f.upper[others]
    room = ca.fmin((upper - lower) / 2, 1)
    return ca.fmin(ca.fmax(0, lower + room), upper - room)


def choice_rows(
    control: Array, bounds: tuple[Array, Array], shape: list[Array], lead: Array | float = NO_RIVAL
) -> Array:
    """Make a `Choice`'s rows (..., k, 7) from the slope, curvature, size and cross curvature.

    `lead` changes sign when the control jumps from one basin to another.
    """
    (low, high), (slope, curvature, size, cross_curvature) = inset(*bounds), shape
    # Off a bound, the slope that H would have there if it were a parabola: this keeps the
    # switching function continuous when the control leaves the bound gradually.
    stiffness = np.clip(curvature, 1e-100, 1e100)
    on_bound = np.where((control > low) & (control < high), 0.0, slope)
    at_lower = on_bound - stiffness * np.maximum(control - low, 0.0)
    at_upper = -on_bound - stiffness * np.maximum(high - control, 0.0)
    noise = 16 * EPSILON * size
    control = np.where(np.abs(control) < UNBOUNDED, control, np.inf)
    switches = np.clip([at_lower, at_upper], -1e300, 1e300)
    columns = [
        control,
        *switches,
        np.broadcast_to(lead, control.shape),
        noise,
        curvature,
        cross_curvature,
    ]
    return np.stack(columns, axis=-1)


def on_the_bound(control: Array, bounds: tuple[Array, Array]) -> Array:
    """Move a control that has stopped just short of a bound onto it."""
    low, high = inset(*bounds)
    return np.where(control <= low, bounds[0], np.where(control >= high, bounds[1], control))
