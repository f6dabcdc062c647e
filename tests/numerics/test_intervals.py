import casadi as ca
import numpy as np
import pytest

import seli_ocp as so
from seli_ocp.numerics.intervals import Enclosure

X, Y = ca.SX.sym("x"), ca.SX.sym("y")
UNARY = (
    "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf "
    "erfinv floor ceil sign fabs logic_not"
)
BINARY = "fmin fmax fmod remainder atan2 hypot copysign power lt le eq ne"
TERMS = {name: getattr(ca, name)(X) for name in UNARY.split()}
TERMS |= {name: getattr(ca, name)(X, Y) for name in BINARY.split()}
TERMS |= {
    "arithmetic": -(X + Y) * (X - 2 * Y) / Y + 1 / X,
    "powers": X**2 + Y**3 - X**-2 + Y**2.5,
    "whole powers": ca.power(X, ca.floor(Y)),
    "and": ca.logic_and(X > 0, Y),
    "or": ca.logic_or(X > 0, Y < 1),
    "choice": ca.if_else(X > 0, 1 / X, Y),
}


@pytest.mark.parametrize("name", TERMS)
def test_bounds_hold_all_over_a_box_and_close_in_on_a_point(name):
    rng = np.random.default_rng(0)
    corners = np.sort(rng.normal(size=(2, 300, 2)) * 10 ** rng.uniform(-1, 0.7, (300, 1)), axis=0)
    corners[:, ::5] = corners[:, ::5].round()
    place = np.clip(rng.uniform(-0.2, 1.2, (20, 300, 2)), 0, 1)
    points = np.clip(corners[0] + place * (corners[1] - corners[0]), *corners)
    function = ca.Function("f", [ca.vertcat(X, Y)], [TERMS[name]])
    values = function(points.reshape(-1, 2).T).full().reshape(20, 300)
    enclosure = Enclosure([ca.vertcat(X, Y)], TERMS[name], name)

    low, high = (end[:, 0] for end in enclosure(tuple(corners)))
    defined = np.isfinite(values)
    slack = 1e-11 * (1 + np.abs(np.where(defined, values, 0.0)))
    assert ((low - slack <= values) & (values <= high + slack))[defined].all()
    high = enclosure((points, points))[1][..., 0]
    assert np.isclose(high, values)[defined].mean() > 0.6


def test_a_black_box_is_refused():
    table = ca.interpolant("table", "linear", [[0, 1]], [1, 2])
    with pytest.raises(so.InputError, match="the rate calls a function"):
        Enclosure([X], table(X), "the rate")
