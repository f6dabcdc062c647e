"""Split each state's controls into groups that do not interact in its Hamiltonian."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from .equations import Equations


class ControlGroup(NamedTuple):
    """H is a sum over its groups, so each can be minimised alone."""

    state: int
    controls: list[int]  # k indices among all the game's controls
    is_parabola: bool  # one control, whose curvature does not depend on it


@lru_cache(maxsize=16)
def control_groups(equations: Equations) -> list[ControlGroup]:
    """Of all controls but the options of choices, which interact with no others; by state."""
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
