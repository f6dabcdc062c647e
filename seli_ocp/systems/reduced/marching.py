"""Mean fields from one forward integration, in which players react to them as they unfold.

An outbreak from a tiny seed grows by many orders of magnitude. Iteration gains only one e-folding a
step on it, and Newton's method is drawn to the solution without an outbreak; stepping forward in
time has neither trouble. This gives guesses only, so it is rough.
"""

from __future__ import annotations

import numpy as np
from scipy.integrate import solve_ivp

from ...numerics import Array
from ...numerics.failures import Breakdown
from ...numerics.mesh import Mesh
from ...numerics.piecewise import Piecewise, interpolate
from ...numerics.sparse import times
from ...response.method import Method
from .fixed_point import FixedPoint

_MOST_EVALUATIONS = 6000
_MOST_INTERVALS = 100


def march(point: FixedPoint, method: Method) -> Piecewise:
    """Players keep to the point's value function, or to the problem's fixed policy."""
    problem, value, price = point.problem, point.response.value_curve, point.flow.price
    system, equations = problem.system, problem.system.equations
    policy = problem.policy or point.response.control_curve
    classes, evaluations = np.arange(len(system.share)), 0

    def fields(t: Array, mass: Array) -> Array:
        """From masses (..., C, n)."""
        own = system.mean_fields(t, mass, policy(t[..., None], classes))
        ordinary = own.shape[-1] - equations.externalities
        if ordinary < own.shape[-1]:
            own[..., ordinary:] = point.flow.field(t)[..., ordinary:]
        return np.clip(own, *system.field_range(t))

    def flux(time: float, flat: Array) -> Array:
        nonlocal evaluations
        if (evaluations := evaluations + 1) > _MOST_EVALUATIONS:
            raise Breakdown("the population is too stiff to step forward explicitly")
        t, mass = np.array(time), flat.reshape(system.initial.shape)
        points = system.points(classes, t, fields(t, mass), price)
        control = method.feedback(system, points, value(t, classes), policy(t, classes))
        return times(equations.generator(*points, control)[0].mT, mass).ravel()

    with np.errstate(all="ignore"):
        path = solve_ivp(
            flux, (0.0, system.horizon), system.initial.ravel(),
            rtol=1e-4, atol=1e-16, max_step=system.horizon / 20, dense_output=True,
        )  # fmt: skip
    if not path.success:
        raise Breakdown("the population could not be stepped forward")
    edges = np.append(path.t[: -1 : max(2, len(path.t) // _MOST_INTERVALS)], system.horizon)

    def along(t: Array) -> Array:
        return fields(t, path.sol(t.ravel()).T.reshape(*t.shape, *system.initial.shape))

    return interpolate(Mesh.common(edges), point.setup.scheme.degree + 1, along)
