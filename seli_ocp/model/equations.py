"""The HJ and Kolmogorov equations of a game, compiled once for all classes and parameter values.

With rates q, running cost c, discount ρ, and budgets that use b at shadow prices μ,

    H_i = c_i + μ·exp(ρt)·b_i + Σ_j q_ij (u_j − u_i) − ρ·u_i
    −du_i/dt = min over the controls of H_i
    dm/dt = Qᵀ m                                    Q = q − diag(Σ_j q_ij)

u is a current value. A budget limits a plain total, so in current terms its price rises at the rate
of discount (Hotelling, J. Political Economy 39, 1931).
"""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..numerics.batch import Batch
from ..numerics.sparse import Pattern
from .breakpoints import find_thresholds
from .calls import is_called_with, isolated
from .choices import least_of_the_others
from .formulas import Formulas
from .graph import column, nonzeros, taken
from .spec import packed, unpacked

_KEPT = 16
_compiled: OrderedDict[str, Equations] = OrderedDict()


class ControlGroup(NamedTuple):
    """Controls of one state that interact. H is a sum over such groups, each minimised alone."""

    state: int
    controls: list[int]  # k indices among all the game's controls
    is_parabola: bool  # one control, whose curvature does not depend on it


class Equations:
    """A game's compiled functions, each built when first used. Shapes are those of `Formulas`.

    The docstring of each `Batch` gives its arguments, an arrow, and its results.
    """

    def __init__(self, formulas: Formulas) -> None:
        f = self.formulas = formulas
        n = f.occupancy.numel()
        self.point = [f.time, f.row, f.field, f.price]
        self.value = ca.SX.sym("u", n)
        price = f.price * ca.exp(f.discount * f.time)
        rates, self.cost = f.rates, ca.densify(f.running_cost + f.usage.T @ price)
        if ca.OP_CALL in f.operations:
            terms = isolated(ca.horzcat(rates, self.cost), column([f.control, f.field]))
            rates, self.cost = ca.horzsplit(terms, [0, n, n + 1])
        self.rate_matrix = rates - ca.diag(ca.densify(ca.sum2(rates)))
        source, target = (taken(self.value, end) for end in rates.sparsity().get_triplet())
        self.hamiltonians = self.cost + ca.sum2(rates * ca.SX(rates.sparsity(), target - source))
        if f.is_discounted:
            self.hamiltonians -= f.discount * self.value
        self.flux = self.rate_matrix.T @ f.occupancy
        # (F, n) What a player adds to each mean field, and the X fields in which that depends on
        # the player's controls. The last of those may be a planner's; see externalities.py.
        self.added, self.control_fields, self.externalities = f.quantity, f.control_fields, 0
        if f.control_fields and ca.OP_CALL in f.operations:
            self.added = isolated(f.quantity, f.control)
        self.quantity_is_constant = not ca.depends_on(f.quantity, f.time)
        self.varies_in_time = ca.depends_on(column([self.hamiltonians, f.parameters]), f.time)

    @staticmethod
    def of(formulas: Formulas) -> Equations:
        """Reuse the functions of a recent game that differs only in its numbers."""
        key = formulas.fingerprint()
        equations = _compiled.pop(key) if key in _compiled else Equations(formulas)
        _compiled[key] = equations
        if len(_compiled) > _KEPT:
            _compiled.popitem(last=False)
        return equations

    def __reduce__(self) -> tuple[Any, ...]:
        return _received, (self._packed,)

    @cached_property
    def _packed(self) -> bytes:
        return packed(self.formulas)

    def compile(
        self,
        inputs: Sequence[ca.SX],
        outputs: Sequence[ca.SX],
        wide: Sequence[int],
        matrices: Sequence[int] = (),
    ) -> Batch:
        """Compile a function. Its `wide` outputs grow both ways with n, and so may be sparse."""
        return Batch(inputs, outputs, [*wide, *matrices], wide if self.formulas.is_sparse else ())

    @cached_property
    def slope(self) -> ca.SX:
        """The slope ∂H/∂a, (A,), of each control in the Hamiltonian of its own state."""
        return ca.densify(ca.gradient(ca.sum1(self.hamiltonians), self.formulas.control))

    @cached_property
    def hessian(self) -> ca.SX:
        """∂²H/∂a² (A, A), with an entry only where two controls interact."""
        return ca.sparsify(ca.jacobian(self.slope, self.formulas.control))

    @cached_property
    def curvature(self) -> ca.SX:
        """The diagonal of `hessian`, (A,)."""
        return ca.densify(ca.diag(self.hessian)) if self.hessian.numel() else ca.SX(0, 1)

    @cached_property
    def constants(self) -> Batch:
        """row → lower, upper, limit, weight."""
        f = self.formulas
        return Batch([f.row], [f.lower, f.upper, f.limit, f.weight])

    @cached_property
    def temperature(self) -> Batch:
        """row → the temperature of each choice."""
        return Batch([self.formulas.row], [self.formulas.temperature])

    @cached_property
    def discount(self) -> Batch:
        """row → the discount, (1,)."""
        return Batch([self.formulas.row], [self.formulas.discount])

    @cached_property
    def parameter_values(self) -> Batch:
        """t, row → every parameter."""
        return Batch(self.point[:2], [self.formulas.parameters])

    @cached_property
    def quantity(self) -> Batch:
        """t, row, control → (F, n) what a player in each state adds to each mean field."""
        f = self.formulas
        return self.compile([f.time, f.row, f.control], [f.quantity], wide=[0])

    @cached_property
    def state_quantity(self) -> Batch:
        """t, row → `quantity`, with zeros for the `control_fields`."""
        quantity = ca.SX(self.formulas.quantity)
        if self.formulas.control_fields:
            quantity[self.formulas.control_fields, :] = ca.SX(*self.formulas.control_quantity.shape)
        return self.compile(self.point[:2], [quantity], wide=[0])

    @cached_property
    def control_terms(self) -> ca.SX:
        """(X, n) What a player adds to the `control_fields`."""
        n = self.value.numel()
        return (
            ca.sparsify(self.added[self.control_fields, :]) if self.control_fields else ca.SX(0, n)
        )

    @cached_property
    def control_quantity(self) -> Batch:
        """*points, u, control → `control_terms`."""
        inputs = [*self.point, self.value, self.formulas.control]
        return self.compile(inputs, [self.control_terms], wide=[0])

    @cached_property
    def generator(self) -> Batch:
        """*points, control → Q (n, n), the cost with the budgets' charges (n,), b (B, n)."""
        f = self.formulas
        return self.compile(
            [*self.point, f.control], [self.rate_matrix, self.cost, f.usage], [0], [2]
        )

    @property
    def pattern(self) -> Pattern:
        """The pattern of Q, in a game whose matrices are sparse."""
        return self.generator.pattern(0)

    @cached_property
    def terminal(self) -> Batch:
        """*points → the terminal cost (n,), and its derivative by the mean fields (n, F)."""
        cost = self.formulas.terminal_cost
        return self.compile(self.point, [cost, ca.jacobian(cost, self.formulas.field)], wide=[1])

    @cached_property
    def hamiltonian(self) -> Batch:
        """*points, u, control → H (n,)."""
        return Batch([*self.point, self.value, self.formulas.control], [self.hamiltonians])

    @cached_property
    def control_slopes(self) -> Batch:
        """*points, u, control → ∂H/∂a (A,), and ∂²H/∂a² (A,).

        An option's slope is taken against the best of the others, which would make room for it.
        """
        slope = ca.SX(self.slope)
        for options in self.formulas.choices:
            slope[options] -= least_of_the_others(slope[options])
        return Batch([*self.point, self.value, self.formulas.control], [slope, self.curvature])

    @cached_property
    def leverage(self) -> Batch:
        """*points, control → Σ |∂rate/∂a| (A,)."""
        control = self.formulas.control
        moves = ca.fabs(ca.jacobian(nonzeros(self.rate_matrix), control))
        return Batch([*self.point, control], [ca.sum1(moves).T / 2])

    @cached_property
    def thresholds(self) -> Batch | None:
        """*points, control → each threshold function, its slope in t, and in the mean fields."""
        f = self.formulas
        if (levels := find_thresholds(f)).is_empty():
            return None
        outputs = [levels, ca.jacobian(levels, f.time), ca.jacobian(levels, f.field)]
        return self.compile([*self.point, f.control], outputs, wide=[2])

    @cached_property
    def hamiltonian_by_field(self) -> Batch:
        """*points, u, control → ∂H/∂γ (n, F), by the mean fields γ."""
        slope = ca.jacobian(self.hamiltonians, self.formulas.field)
        return self.compile([*self.point, self.value, self.formulas.control], [slope], wide=[0])

    @cached_property
    def outputs(self) -> Batch:
        """*points, control, m → every output."""
        f = self.formulas
        return Batch([*self.point, f.control, f.occupancy], [f.outputs])

    @cached_property
    def is_quadratic(self) -> bool:
        """Whether H is a polynomial of degree 2 at most in the controls, so defined for all."""
        control = self.formulas.control
        if ca.OP_CALL in self.formulas.operations and is_called_with(self.hamiltonians, control):
            return False
        return control.is_empty() or not any(ca.which_depends(self.slope, control, 2, False))


@lru_cache(maxsize=_KEPT)
def _received(payload: bytes) -> Equations:
    return Equations.of(unpacked(payload))


@lru_cache(maxsize=16)
def control_groups(equations: Equations) -> list[ControlGroup]:
    """Split the controls into groups that do not interact in H, sorted by state.

    The options of choices are left out, as they interact with no other control.
    """
    f, hessian = equations.formulas, equations.hessian
    if not f.control_state:
        return []
    links = coo_array((np.ones(hessian.nnz()), hessian.sparsity().get_triplet()), hessian.shape)
    members: dict[int, list[int]] = {}
    options = set(f.options)
    for k, label in enumerate(connected_components(links, directed=False)[1].tolist()):
        if k not in options:
            members.setdefault(label, []).append(k)
    pattern = ca.jacobian_sparsity(equations.curvature, f.control)
    curved = {k for k, by in zip(*pattern.get_triplet(), strict=True) if k == by}
    return sorted(
        ControlGroup(f.control_state[own[0]], own, len(own) == 1 and own[0] not in curved)
        for own in members.values()
    )
