"""A game's equations as text and as LaTeX. With many states, only a few of each kind."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence, Sized
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import casadi as ca
import numpy as np

from .graph import column
from .notation import Notation, Written, applied, fill, label, number, symbol
from .spec import Parameter, Spec
from .values import Steps

Line: TypeAlias = tuple[Written, Written]  # the two sides of an equation
_Item = TypeVar("_Item")

_MOST_VALUES = 8
# A game with more states than this is abridged, so that it stays about a screen long: a section of
# more than `_MOST_LINES` keeps its first and its last, and a long formula only names its symbols.
_MOST_STATES, _MOST_LINES, _MOST_NODES = 24, 8, 100
_RELATION = -1  # the binding of a right-hand side that brings its own relation in place of "="

_DYNAMICS = [
    (
        Written("-du[i]/dt", r"-\dot u_i"),
        Written(
            "min over the controls of (#0 + sum_j rate[i -> j]*(u[j] - u[i]))",
            r"\min_{\mathrm{controls}} \left(#0 + \sum_j q_{i \to j} (u_j - u_i)\right)",
        ),
    ),
    (
        Written("dm[i]/dt", r"\dot m_i"),
        Written(
            "sum_j (m[j]*rate[j -> i] - m[i]*rate[i -> j])",
            r"\sum_j \left(m_j q_{j \to i} - m_i q_{i \to j}\right)",
        ),
    ),
]


def as_text(spec: Spec, classes: int) -> str:
    """Right-hand sides are Python expressions, with m[i] for the occupancy of state i."""
    lines = [_title(spec, classes).text]
    for heading, equations in _sections(spec):
        width = max(len(left.text) for left, _ in equations)
        lines += ["", heading]
        lines += [
            f"  {left.text:{width}} {_related(right).text}".rstrip() for left, right in equations
        ]
    return "\n".join(lines)


def as_latex(spec: Spec, classes: int) -> str:
    rows = [f"& {_title(spec, classes).latex}"]
    for heading, equations in _sections(spec):
        rows.append(rf"& \textbf{{{heading}}}")
        rows += [f"{left.latex} &{_related(right).latex}" for left, right in equations]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _related(right: Written) -> Written:
    return right if right.binding == _RELATION else fill("= #0", "= #0", right)


def _title(spec: Spec, classes: int) -> Written:
    count = "1 class" if classes == 1 else f"{classes} classes"
    return fill(
        f"Game #0, with {count} and the states #1",
        rf"\text{{Game }} #0 \text{{, with {count} and the states }} #1",
        label(spec.name),
        _joined([label(state) for state in spec.states], most=_MOST_STATES),
    )


def _sections(whole: Spec) -> list[tuple[str, list[Line]]]:
    spec = _abridged(whole) if len(whole.states) > _MOST_STATES else whole
    write = _notation(spec, whole)

    def by_state(text: str, latex: str, terms: Any) -> list[Line]:
        return [(fill(text, latex, label(i)), write(terms[i])) for i in spec.states if i in terms]

    rates = [
        (fill("rate[#0 -> #1]", r"q_{#0 \to #1}", label(i), label(j)), write(rate))
        for (i, j), rate in spec.rates.items()
    ]
    charge = ("cost[i] + sum_b price[b]*use[b, i]", r"c_i + \sum_b \mu_b\, b_i")
    cost = Written(*charge) if spec.budgets else Written("cost[i]", "c_i")
    discount = None
    if spec.discount is not None:
        given = spec.discount
        discount = write(given) if isinstance(given, ca.SX) else _numbers(given)
        cost = Written(
            cost.text.replace("price[b]", "price[b]*exp(discount*t)") + " - discount*u[i]",
            cost.latex.replace(r"\mu_b", r"\mu_b e^{\rho t}") + r" - \rho u_i",
        )
    initial = {state: spec.initial[state] for state in spec.states if state in spec.initial}
    outputs = [(symbol(name), write(x, defining=name)) for name, x in spec.outputs.items()]
    parameters = [(symbol(name), _value(x, write)) for name, x in spec.parameters.items()]
    starts = [(fill("m[#0](0)", "m_{#0}(0)", label(i)), _numbers(x)) for i, x in initial.items()]
    running = by_state("cost[#0]", "c_{#0}", spec.running_costs)
    terminal = by_state("u[#0](T)", "u_{#0}(T)", spec.terminal_costs)
    fields = list(_mean_fields(spec, write))
    sections = {
        "Mean fields (E averages over the classes by share)": _marked(fields, whole.mean_fields),
        "Controls": [
            *_marked(list(_controls(spec, write)), whole.controls),
            *_marked(list(_choices(spec, write)), whole.choices),
        ],
        "Rates": _marked(rates, whole.rates),
        "Running costs": _marked(running, whole.running_costs),
        "Terminal costs": _marked(terminal, whole.terminal_costs),
        "Budgets (on a player's expected total use)": list(_budgets(spec, whole, write)),
        "Outputs": _marked(outputs, whole.outputs),
        "Where": write.definitions,
        "Parameters": _marked(parameters, whole.parameters),
        "Initial distribution": _marked(starts, whole.initial),
        "Discount": [] if discount is None else [(Written("discount", r"\rho"), discount)],
        "Equations of each class, up to the horizon T": [
            (left, fill(right.text, right.latex, cost)) for left, right in _DYNAMICS
        ],
    }
    return [(heading, lines) for heading, lines in sections.items() if lines]


def _abridged(spec: Spec) -> Spec:
    """Only the terms that are shown. It is no valid game."""

    def few(items: Mapping[Any, _Item]) -> dict[Any, _Item]:
        return {key: items[key] for key in _ends(list(items))}

    def few_states(terms: Mapping[str, _Item]) -> dict[str, _Item]:
        return few({state: terms[state] for state in spec.states if state in terms})

    return replace(
        spec,
        parameters=few(spec.parameters),
        controls=few(spec.controls),
        mean_fields=few(spec.mean_fields),
        rates=few(spec.rates),
        running_costs=few_states(spec.running_costs),
        terminal_costs=few_states(spec.terminal_costs),
        outputs=few(spec.outputs),
        budgets={name: replace(x, usage=few(x.usage)) for name, x in few(spec.budgets).items()},
        initial=few_states(spec.initial),
        choices=tuple(_ends(spec.choices)),
    )


def _ends(items: Sequence[_Item]) -> Sequence[_Item]:
    return items if len(items) <= _MOST_LINES else [items[0], items[-1]]


def _marked(lines: list[Line], whole: Sized) -> list[Line]:
    """Say before the last line how many of the `whole` are left out, if any are."""
    hidden = len(whole) - len(lines)
    return [*lines[:-1], _omission(hidden), lines[-1]] if hidden else lines


def _omission(count: int) -> Line:
    return Written("...", r"\vdots"), Written(
        f"{count:,} more", rf"\quad \text{{{count:,} more}}", _RELATION
    )


def _notation(spec: Spec, whole: Spec) -> Notation:
    roots = [x for item in spec.mean_fields.values() for x in (item.quantity, item.weight)]
    roots += [x for item in spec.controls.values() for x in (item.lower, item.upper)]
    roots += [*spec.rates.values(), *spec.outputs.values(), *(x.temperature for x in spec.choices)]
    roots += [*spec.running_costs.values(), *spec.terminal_costs.values()]
    roots += [x for item in spec.budgets.values() for x in (*item.usage.values(), item.limit)]
    roots += [item.value for item in spec.parameters.values() if isinstance(item.value, ca.SX)]
    roots += [spec.discount] if isinstance(spec.discount, ca.SX) else []
    used = {x.element_hash() for x in ca.symvar(column(roots))}
    symbols = [
        (x, symbol(name))
        for name, x in whole.symbols().items()
        if name not in whole.outputs and x.element_hash() in used
    ]
    symbols += [
        (x, fill("m[#0]", "m_{#0}", label(i)))
        for i, x in whole.occupancy.items()
        if x.element_hash() in used
    ]
    if spec is not whole:
        forms = {x.element_hash(): form for x, form in symbols}
        symbols += [(x, _in_words(x, forms)) for x in roots if ca.n_nodes(x) > _MOST_NODES]
    return Notation(roots, symbols, spec.outputs, [*whole.symbols(), *whole.budgets])


def _in_words(formula: ca.SX, forms: Mapping[int, Written]) -> Written:
    parts = _joined([forms[x.element_hash()] for x in ca.symvar(formula)], most=_MOST_VALUES)
    return fill("<a long formula in #0>", r"\langle \text{a long formula in } #0 \rangle", parts)


def _mean_fields(spec: Spec, write: Notation) -> Iterator[Line]:
    mean = r"\mathbb{E}\left[#0\right]"
    for name, item in spec.mean_fields.items():
        quantity, weight = write(item.quantity), write(item.weight)
        if item.weight.is_constant():
            yield symbol(name), fill("E[#0]", mean, quantity)
        else:
            parts = (fill("E[#0]", mean, x) for x in (applied("mul", [weight, quantity]), weight))
            yield symbol(name), applied("div", list(parts))


def _controls(spec: Spec, write: Notation) -> Iterator[Line]:
    for name, item in spec.controls.items():
        text, latex = "in [#0, #1], chosen in #2", r"\in \left[#0, #1\right] \text{, chosen in } #2"
        parts = write(item.lower), write(item.upper), label(item.state)
        yield symbol(name), fill(text, latex, *parts, binding=_RELATION)


def _choices(spec: Spec, write: Notation) -> Iterator[Line]:
    for choice in spec.choices:
        names = [symbol(name) for name in choice.options]
        total = Written(" + ".join(x.text for x in names), " + ".join(x.latex for x in names))
        if choice.temperature.is_zero():
            yield total, number(1)
        else:
            text = "1, at the further cost #0 * sum of p*log(p) over these"
            latex = r"1 \text{, at the further cost } #0 \sum p \log p"
            yield total, fill(text, latex, write(choice.temperature))


def _budgets(spec: Spec, whole: Spec, write: Notation) -> Iterator[Line]:
    for name, item in spec.budgets.items():
        uses = [
            (fill("use[#0, #1]", "#0_{#1}", symbol(name), label(state)), write(use))
            for state, use in item.usage.items()
        ]
        yield from _marked(uses, whole.budgets[name].usage)
        total = fill("total[#0]", r"\int_0^T \sum_i m_i\, #0_i \,dt", symbol(name))
        yield total, fill("<= #0", r"\leq #0", write(item.limit), binding=_RELATION)
    if hidden := len(whole.budgets) - len(spec.budgets):
        yield _omission(hidden)


def _value(parameter: Parameter, write: Notation) -> Written:
    value = parameter.value
    if isinstance(value, ca.SX):
        return write(value)
    if not isinstance(value, Steps):
        return _numbers(1.0 if value is None else value, parameter.is_flag)
    levels = [_numbers(level, parameter.is_flag) for level in value.values]
    later = [
        fill("#0 from t = #1", r"#0 \text{ from } t = #1", level, number(time))
        for time, level in zip(value.times, levels[1:], strict=True)
    ]
    return _joined([levels[0], *later], most=_MOST_VALUES)


def _numbers(values: Any, is_flag: bool = False) -> Written:
    parts = [label(str(bool(x))) if is_flag else number(x) for x in np.ravel(values)]
    if np.ndim(values) == 0:
        return parts[0]
    return fill("[#0]", r"\left[#0\right]", _joined(parts, most=_MOST_VALUES))


def _joined(parts: Sequence[Written], most: int | None = None) -> Written:
    if most is not None and len(parts) > most:
        count = len(parts) - 4
        gap = Written(f"... {count} more ...", rf"\ldots \text{{ {count} more }} \ldots")
        parts = [*parts[:3], gap, parts[-1]]
    return Written(", ".join(x.text for x in parts), r",\ ".join(x.latex for x in parts))
