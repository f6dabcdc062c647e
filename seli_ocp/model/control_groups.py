"""Split each state's controls into groups that do not interact in its Hamiltonian."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np

from .equations import Equations


class ControlGroup(NamedTuple):
    """H is a sum over its groups, so each can be minimised alone."""

    state: int
    controls: list[int]  # k indices among all the game's controls
    gradient: ca.SX  # (k,) of H
    hessian: ca.SX  # (k, k)
    is_parabola: bool  # one control, whose curvature does not depend on it


@lru_cache(maxsize=16)
def control_groups(equations: Equations) -> list[ControlGroup]:
    """Of all controls but the options of choices, which interact with no others."""
    f, groups = equations.formulas, []
    states = np.array(f.control_state, dtype=int)
    states[f.options] = -1
    for state in np.unique(states[states >= 0]).tolist():
        own = np.flatnonzero(states == state)
        hessian, gradient = ca.hessian(equations.hamiltonians[state], f.control[own.tolist()])
        for members in _components(ca.sparsify(hessian).sparsity()):
            controls, block = own[members].tolist(), hessian[members, members]
            is_parabola = len(members) == 1 and not ca.depends_on(block, f.control[controls])
            groups.append(ControlGroup(state, controls, gradient[members], block, is_parabola))
    return groups


def _components(pattern: ca.Sparsity) -> list[list[int]]:
    count, order, offsets = (pattern + ca.Sparsity.diag(pattern.size1())).scc()
    return sorted(sorted(order[offsets[k] : offsets[k + 1]]) for k in range(count))
