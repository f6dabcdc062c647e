"""What a game prints is what it computes."""

import math
import re
from types import SimpleNamespace

import casadi as ca
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.mathtext import MathTextParser

import seli_ocp as so


def equations(game):
    """The printed lines `left = right`, as a dict."""
    return dict(re.findall(r"^  (.+?) += (.+)$", str(game), re.MULTILINE))


def read(game, left, **values):
    """Evaluate one printed line as Python."""
    lines, scope = equations(game), vars(math) | values
    for name, text in lines.items():
        if re.fullmatch(r"w\d+", name) and name not in values:
            scope[name] = eval(text, scope)
    return eval(lines[left], scope)


def test_seli_prints_the_papers_equations_briefly():
    k, lam, delta, b_e, b_l, kappa, theta, eta, alpha = 7, 0.2, 0.3, 0.15, 0.6, 5, 0.1, 0.4, 0.35
    values = {"degree": k, "attack_rate": lam, "delay": delta, "accept_false": b_e}
    values |= {"accept_true": b_l, "delay_weight": kappa, "qoi_shift": 1, "target_qoi": 3}
    values |= {"theta": theta, "eta": eta, "alpha": alpha}
    L = (1 - lam) * (1 - theta) ** k

    def qoi(s):
        V, F = k * eta + 1 + s, lam * k * eta - k * theta - lam + s
        inspected = L * b_l * (V - kappa * delta) + b_e * (F - kappa * delta * (1 - L))
        return alpha * (L * V + F) + (1 - alpha) * inspected

    game = so.seli()
    assert read(game, "rate[S -> L]", **values) == pytest.approx((1 - alpha) * L)
    assert read(game, "qoi", **values) == pytest.approx(qoi(0))
    assert read(game, "cost[S]", **values) == pytest.approx((qoi(k + 2) - 3) ** 2)
    assert equations(game)["theta"] == "E[degree*m[I]]/E[degree]"
    assert max(map(len, str(game).splitlines())) <= 100
    assert "\n" not in repr(game)


# Each operation once for CasADi and once for floats.
UNARY = [(f, f) for f in (lambda x: -x, lambda x: x**2, lambda x: x**5, lambda x: 2 * x, abs)]
UNARY[-1] = (ca.fabs, abs)
UNARY += [(ca.sin, math.sin), *[(lambda x: 1 / (1 + x * x),) * 2], *[(lambda x: x * -3,) * 2]]
BINARY = [(f, f) for f in (lambda x, y: x + y, lambda x, y: x - y, lambda x, y: x * y)]
BINARY += [(lambda x, y: x / (2 * (1 + y * y)),) * 2, (ca.fmax, max)]
BINARY += [(lambda x, y: ca.if_else(x < 0.61, y, x), lambda x, y: y if x < 0.61 else x)]
BINARY += [
    (lambda x, y: (2 + ca.sin(x)) ** ca.sin(y), lambda x, y: (2 + math.sin(x)) ** math.sin(y))
]
TREES = st.recursive(
    st.sampled_from(["x", "y", "z"]),
    lambda inner: (
        st.tuples(st.sampled_from(UNARY), inner) | st.tuples(st.sampled_from(BINARY), inner, inner)
    ),
    max_leaves=12,
)
VALUES = {"x": 0.7, "y": -0.4, "z": 0.9}


def grow(tree, leaves, side):
    if isinstance(tree, str):
        return getattr(leaves, tree)
    return tree[0][side](*(grow(branch, leaves, side) for branch in tree[1:]))


@settings(max_examples=60)
@given(TREES)
def test_printed_text_has_the_expressions_value(tree):
    m = so.Model(["A"])
    leaves = SimpleNamespace(**{name: m.parameter(name, x) for name, x in VALUES.items()})
    m.running_cost("A", grow(tree, leaves, 0))
    expected = grow(tree, SimpleNamespace(**VALUES), 1)
    assert read(m.build(1, "A"), "cost[A]", **VALUES) == pytest.approx(expected, rel=1e-9)


def test_bounds_budgets_steps_and_outputs_are_shown():
    game = (
        so.seli(attack_rate=so.Steps([0.3, 0.5], [0.2, 0.8, 0.2]))
        .with_bounds("alpha", (0.1, lambda v: 1 - v.delay))
        .add_budget("inspecting", {"E": 1, "L": 2}, limit=0.25)
        .with_terminal_cost("I", lambda v: ca.if_else(v.theta > 0.5, 3, v.eta**4))
        .add_output("gap", lambda v: v.qoi - v.target_qoi)
    )
    lines = equations(game)
    assert lines["attack_rate"] == "0.2, 0.8 from t = 0.3, 0.2 from t = 0.5"
    assert lines["u[I](T)"] == "3 if 0.5 < theta else eta**4"
    assert lines["gap"] == "qoi - target_qoi"
    assert lines["use[inspecting, L]"] == "2"
    assert re.search(r"total\[inspecting\] +<= 0.25", str(game))
    assert "alpha in [0.1, 1 - delay], chosen in S" in str(game)


def test_large_games_print_in_little_space():
    def deep(v):
        x = v.w1
        for _ in range(600):  # 2**600 terms if written out, and too deep for recursion
            x = ca.sin(x) + x / 1000
        return x

    game = so.seli(degree=range(1, 301), share=1 / 300).add_parameter("w1", 0.5)
    game = game.with_running_cost("I", deep)
    assert equations(game)["degree"] == "[1, 2, 3, ... 296 more ..., 300]"
    assert len(str(game)) < 100_000
    assert len(re.findall(r"^  w1 ", str(game), re.MULTILINE)) == 1


def test_latex_is_well_formed_and_names_stay_text():
    states = ["$x_$ [red]", "a\\b{^~%&#0\x1b[2J\n"]
    m = so.Model(states, name="}$$")
    m.transition(*states, m.parameter("base_rate", 1e-7) ** 2 / (1 + m.parameter("beta", 1)))
    odd = m.build(1, states[0])
    assert "\x1b" not in str(odd) and "$x_$ [red]" in str(odd)
    assert r"\frac{{\mathrm{base\_rate}}^{2}}{1 + {\beta}}" in odd._repr_latex_()
    assert r"\mathrm{\$x\_\$\ [red]}" in odd._repr_latex_()
    for game in (odd, so.games.vaccination()):
        first, *rows, last = game._repr_latex_().splitlines()
        assert (first, last) == (r"$$\begin{aligned}", r"\end{aligned}$$")
        for row in rows:
            left, right = re.split(r"(?<!\\)&", row.removesuffix(r" \\"))
            assert not re.search(r"(?<!\\)[$%#]", row)
            # Matplotlib's parser knows neither of these two commands, but checks all the rest.
            row = (left + right).replace(r"\textbf", r"\text").replace(r"\&", "")
            MathTextParser("path").parse(f"${row}$")
