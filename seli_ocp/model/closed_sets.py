"""The closed sets of states under a stationary policy, and whether the start decides their weights.

A closed set is one that players never leave, and in which each state leads to every other
(Puterman, Markov Decision Processes, 1994). All here is read off the graph of the transitions.
States are numbered through all C classes, so there are N = C·n of them.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi as ca
import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, dijkstra

from ..numerics import SOLVE_ROUNDING, Array
from ..numerics.batch import Batch
from ..numerics.intervals import Interval
from .calls import enclosure
from .formulas import Formulas
from .graph import depend_on, nonzeros
from .system import System

# What is left of a vanishing mass, control or rate once an iteration has converged. An epidemic
# that has died down to this no longer connects the susceptible to the recovered.
_TRACE = SOLVE_ROUNDING


class _Transitions:
    """The E transitions of one class."""

    def __init__(self, f: Formulas) -> None:
        rates = ca.sparsify(f.rates)
        self._inputs, self._rates = [f.row, f.field, f.control], nonzeros(rates)
        self.source, self.target = (np.array(x, dtype=int) for x in rates.sparsity().get_triplet())
        self.rates = Batch(self._inputs, [self._rates])
        self.by_field = depend_on(self._rates, f.field)
        self.by_control = depend_on(self._rates, f.control)
        self.players_interact = bool(depend_on(f.running_terms, f.field).any())

    def can_vary(self, system: System) -> Array:
        """Tell whether each rate can change at all, given the class's numbers, (C, E)."""
        table, bounds = (system.table, system.table), (system.lower, system.upper)
        low, high = self._enclosure(table, system.field_range(np.zeros(())), bounds)
        return (self.by_field | self.by_control) & ~((low == 0) & (high == 0))

    def stay_positive(self, system: System, field: Array, control: Array) -> Array:
        """Tell which rates (C, E) are positive even if fields and controls are off by a trace."""
        near = [(x - _TRACE, x + _TRACE) for x in (field, control)]
        return self._enclosure((system.table, system.table), *near)[0] > 0

    @cached_property
    def _enclosure(self) -> Callable[..., Interval]:
        return enclosure(self._inputs, self._rates)


_transitions_of = lru_cache(maxsize=16)(_Transitions)


@dataclass(frozen=True, eq=False)
class ClosedSets:
    """K sets, of all classes together."""

    system: System
    member: Array  # (N,) each state's set, or −1 if it is transient
    destination: Array  # (N,) the only set that a state leads to, or −1 if it leads to several
    anchor: Array  # (K,) the state of each set that has the most mass
    is_open: Array  # (C, E) whether each transition has a positive rate
    is_at_start: bool  # whether the distribution is the initial one

    @classmethod
    def of(cls, system: System, mass: Array, control: Array) -> ClosedSets:
        """Under the controls (C, A), and the mean fields that they and the masses (C, n) make."""
        is_open = _open_transitions(system, mass, control)
        graph = _graph(system, is_open)
        source, target = graph.nonzero()
        count, component = connected_components(graph, connection="strong")
        is_closed = np.ones(count, dtype=bool)
        is_closed[component[source[component[source] != component[target]]]] = False
        by_mass = np.argsort(-mass.ravel(), kind="stable")
        anchor = np.sort(by_mass[np.unique(component[by_mass], return_index=True)[1]][is_closed])
        number = np.full(count, -1)
        number[component[anchor]] = np.arange(len(anchor))
        member, destination = number[component], np.arange(mass.size) // mass.shape[1]
        if len(anchor) > len(mass):
            nearest = dijkstra(graph.T, indices=anchor, min_only=True, return_predecessors=True)[2]
            destination = member[nearest]
            forks = source[destination[source] != destination[target]]
            destination[reachable(graph.T, forks)] = -1
        allowed = _TRACE * np.where(system.initial > 0, system.initial, 1.0)
        is_at_start = bool((np.abs(mass - system.initial) <= allowed).all())
        return cls(system, member, destination, anchor, is_open, is_at_start)

    @cached_property
    def depends_on_path(self) -> Array:
        """(C, E) The transitions through which the way to the long run decides the sets' weights.

        Such a rate moves with the mean fields, or with a control that responds to them. Without
        any, the probability of ending in each set is the same along every path.
        """
        transitions, system = self._transitions, self.system
        if not self._is_decisive.any() or self.is_at_start or not transitions.players_interact:
            return np.zeros_like(self.is_open)
        possible = _graph(system, self.is_open | self._can_vary)
        is_visited = reachable(possible, np.flatnonzero(system.initial))
        is_visited = is_visited.reshape(system.initial.shape)[:, transitions.source]
        return self._is_decisive & self._can_vary & is_visited

    @cached_property
    def is_contested(self) -> Array:
        """(C, E) The transitions by which a player with no discount chooses between sets.

        Each set then has its own average cost and its own origin of values, so H cannot rank them.
        """
        is_chosen = self._is_decisive & self._transitions.by_control
        is_chosen &= (self.system.discount == 0)[:, None]
        return is_chosen & self._can_vary if is_chosen.any() else is_chosen

    def ends(self, transition: int) -> tuple[int, int]:
        return self._transitions.source[transition], self._transitions.target[transition]

    @cached_property
    def _is_decisive(self) -> Array:
        """(C, E) Whether a transition can change the set in which a player ends."""
        destination = self.destination.reshape(self.system.initial.shape)
        before, after = (
            destination[:, end] for end in (self._transitions.source, self._transitions.target)
        )
        return (before != after) | (before < 0)

    @cached_property
    def _can_vary(self) -> Array:
        return self._transitions.can_vary(self.system)

    @property
    def _transitions(self) -> _Transitions:
        return _transitions_of(self.system.equations.formulas)


def reachable(graph: csr_array, starts: Array) -> Array:
    """Tell for each node whether a path leads to it from one of `starts`."""
    if not len(starts):
        return np.zeros(graph.shape[0], dtype=bool)
    return np.isfinite(dijkstra(graph, indices=np.unique(starts), min_only=True, unweighted=True))


def _open_transitions(system: System, mass: Array, control: Array) -> Array:
    transitions = _transitions_of(system.equations.formulas)
    is_tempered = np.zeros(control.shape, dtype=bool)
    for options, temperature in zip(system.choices, system.temperature.T, strict=True):
        is_tempered[:, options] = (temperature > 0)[:, None]
    for bound in (system.lower, system.upper):
        control = np.where((np.abs(control - bound) <= _TRACE) & ~is_tempered, bound, control)
    field = system.mean_fields(np.zeros(()), np.where(mass > _TRACE, mass, 0.0), control)
    (rates,) = transitions.rates(system.table, field, control)
    fastest = rates.max(axis=1, keepdims=True, where=np.isfinite(rates), initial=0.0)
    # A constant rate is real however small. So is a softmax's, unless a mean field may be fading.
    is_real = np.tile(~(transitions.by_field | transitions.by_control), (len(mass), 1))
    if not transitions.players_interact:
        has_softmax = np.zeros(mass.shape, dtype=bool)
        class_index, k = np.nonzero(is_tempered)
        has_softmax[class_index, np.array(system.equations.formulas.control_state, int)[k]] = True
        is_real |= has_softmax[:, transitions.source]
    is_faint = (rates > 0) & (rates <= _TRACE * fastest)
    if (is_faint & ~is_real).any():  # so is one that is small by its factor, as 1e-13·a at a = 1
        is_real |= transitions.stay_positive(system, field, control)
    return ~(rates <= 0) & (is_real | ~is_faint)


def _graph(system: System, is_edge: Array) -> csr_array:
    """(N, N), with the transitions for which `is_edge` (C, E) holds."""
    transitions, n = _transitions_of(system.equations.formulas), system.initial.shape[1]
    class_index, edge = np.nonzero(is_edge)
    ends = [class_index * n + end[edge] for end in (transitions.source, transitions.target)]
    size = system.initial.size
    return csr_array((np.ones(len(edge)), tuple(x.astype(np.int32) for x in ends)), (size, size))
