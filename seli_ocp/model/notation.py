"""Write expressions the way a person would, as Python-like text or as LaTeX."""

from __future__ import annotations

import itertools
import math
import re
from collections import Counter
from collections.abc import Iterable, Mapping
from typing import NamedTuple

import casadi as ca

from ..text import printable
from .graph import nodes, operands

# How tightly a formula holds together. An operand that is too loose for its place gets brackets.
_ANY, _LOGIC, _COMPARISON, _SUM, _PRODUCT, _POWER, _ATOM = range(7)

# A part gets a name of its own if its text is longer than this and it is used twice, or once.
_LONG_IF_SHARED, _LONG = 20, 60

_ESCAPES = {character: f"\\{character}" for character in "_$%&#{} "}
_ESCAPES |= {"\\": r"\backslash{}", "^": r"\wedge{}", "~": r"\sim{}", "<": "{<}", "-": r"\text{-}"}


class Written(NamedTuple):
    text: str
    latex: str
    binding: int = _ATOM


class _Rule(NamedTuple):
    text: str
    latex: str
    binding: int
    needs: tuple[int, ...]  # the least binding of each operand
    enclosed: tuple[int, ...] = ()  # operands that LaTeX sets apart without brackets


def _escaped(name: str) -> str:
    return "".join(_ESCAPES.get(character, character) for character in name)


def _infix(text: str, latex: str, binding: int, left: int, right: int) -> _Rule:
    return _Rule(f"#0{text}#1", f"#0 {latex} #1", binding, (left, right))


def _call(name: str, count: int) -> _Rule:
    slots = ", ".join(f"#{k}" for k in range(count))
    latex = rf"\operatorname{{{_escaped(name)}}}\left({slots}\right)"
    return _Rule(f"{name}({slots})", latex, _ATOM, (_ANY,) * count)


_RULES = {
    "add": _infix(" + ", "+", _SUM, _SUM, _SUM),
    "sub": _infix(" - ", "-", _SUM, _SUM, _PRODUCT),
    "mul": _infix("*", r"\cdot", _PRODUCT, _PRODUCT, _PRODUCT),
    "lt": _infix(" < ", "<", _COMPARISON, _SUM, _SUM),
    "le": _infix(" <= ", r"\leq", _COMPARISON, _SUM, _SUM),
    "eq": _infix(" == ", "=", _COMPARISON, _SUM, _SUM),
    "ne": _infix(" != ", r"\neq", _COMPARISON, _SUM, _SUM),
    "and": _infix(" and ", r"\wedge", _LOGIC, _COMPARISON, _COMPARISON),
    "or": _infix(" or ", r"\vee", _LOGIC, _COMPARISON, _COMPARISON),
    "not": _Rule("not #0", r"\neg #0", _LOGIC, (_ATOM,)),
    "neg": _Rule("-#0", "-#0", _SUM, (_PRODUCT,)),
    "div": _Rule("#0/#1", r"\frac{#0}{#1}", _PRODUCT, (_PRODUCT, _POWER), (0, 1)),
    "pow": _Rule("#0**#1", "{#0}^{#1}", _POWER, (_ATOM, _ATOM), (1,)),
    "sqrt": _Rule("sqrt(#0)", r"\sqrt{#0}", _ATOM, (_ANY,)),
    "fabs": _Rule("abs(#0)", r"\left|#0\right|", _ATOM, (_ANY,)),
    "fmin": _call("min", 2),
    "fmax": _call("max", 2),
    "if": _Rule(
        "#1 if #0 else #2",
        r"\begin{cases} #1 & \text{if } #0 \\ #2 & \text{otherwise} \end{cases}",
        _ANY,
        (_LOGIC, _LOGIC, _LOGIC),
        (0, 1, 2),
    ),
}
_OPERATIONS = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}
_GREEK = re.compile(
    "alpha|beta|[gG]amma|[dD]elta|epsilon|zeta|eta|[tT]heta|iota|kappa|[lL]ambda|mu|nu|[xX]i|[pP]i"
    "|rho|[sS]igma|tau|[pP]hi|chi|[pP]si|[oO]mega"
)


def label(name: str) -> Written:
    """A user's name, which stays text whatever is in it."""
    name = printable(name)
    return Written(name, rf"\mathrm{{{_escaped(name)}}}")


def symbol(name: str) -> Written:
    if _GREEK.fullmatch(name):
        return Written(name, f"{{\\{name}}}")
    return Written(name, name) if re.fullmatch("[A-Za-z]", name) else label(name)


def number(value: float) -> Written:
    text = f"{value + 0.0:.12g}"
    digits, _, exponent = text.partition("e")
    if exponent:
        return Written(text, rf"{digits} \times 10^{{{int(exponent)}}}", _SUM)
    latex = text.replace("inf", r"\infty") if math.isinf(value) else text
    return Written(text, latex, _SUM if value < 0 else _ATOM)


def fill(text: str, latex: str, *parts: Written, binding: int = _ATOM) -> Written:
    """Put `parts` in the places #0, #1, ... of two templates."""
    return Written(
        re.sub(r"(?<!\\)#(\d+)", lambda slot: parts[int(slot[1])].text, text),
        re.sub(r"(?<!\\)#(\d+)", lambda slot: parts[int(slot[1])].latex, latex),
        binding,
    )


class Notation:
    """Writes a set of expressions, naming their long and shared parts in `definitions`.

    `symbols` pairs each CasADi symbol with its written form, and may do so for a formula that is
    not to be spelt out. A part that is one of the `named` expressions is written as that name. No
    new name is one of those `taken`.
    """

    def __init__(
        self,
        roots: Iterable[ca.SX],
        symbols: Iterable[tuple[ca.SX, Written]],
        named: Mapping[str, ca.SX],
        taken: Iterable[str],
    ) -> None:
        # A part is (operation, *places of its operands), or a leaf already written. Equal parts
        # share a place, and operands come before their users.
        self._places: dict[tuple, int] = {}
        self._parts: list[tuple] = []
        self._place_of = {item.element_hash(): self._place(form) for item, form in symbols}
        roots = list(roots)
        for node in nodes(roots, until=lambda node: node.element_hash() in self._place_of):
            if node.element_hash() not in self._place_of:
                self._place_of[node.element_hash()] = self._place(self._part(node))
        self._names = {self._place_of[x.element_hash()]: name for name, x in named.items()}
        self._full: dict[int, Written] = {}
        self._short: dict[int, Written] = {}
        self.definitions: list[tuple[Written, Written]] = []
        self._write([self._place_of[root.element_hash()] for root in roots], set(taken))

    def __call__(self, root: ca.SX, defining: str | None = None) -> Written:
        """One of the roots; in full if this is the line that is `defining` its name."""
        place = self._place_of[root.element_hash()]
        is_own = defining is not None and self._names.get(place) == defining
        return (self._full if is_own else self._short)[place]

    def _place(self, part: tuple) -> int:
        if part not in self._places:
            self._places[part] = len(self._parts)
            self._parts.append(part)
        return self._places[part]

    def _part(self, node: ca.SX) -> tuple:
        """Undo the rewriting by which CasADi stores powers, doubles and `if_else`."""
        if node.is_constant():
            return number(float(node))
        places = [self._place_of[x.element_hash()] for x in operands(node)]
        if node.is_output():
            return (node.dep(0).which_function().name(), *places)
        part: tuple = (_OPERATIONS[node.op()], *places)
        match part:
            case ["twice", x]:
                return "mul", self._place(number(2)), x
            case ["inv", x]:
                return "div", self._place(number(1)), x
            case ["constpow", x, y]:
                return "pow", x, y
            case ["sq", x]:
                base, power = self._as_power(x)
                return "pow", base, self._place(number(2 * power))
            case ["mul", x, y] if self._as_power(x)[0] == self._as_power(y)[0]:
                (base, power), (_, more) = self._as_power(x), self._as_power(y)
                return "pow", base, self._place(number(power + more))
            case ["if_else_zero", condition, x]:
                zero = self._place(number(0))
                if self._parts[condition][:-1] == ("not",):
                    return "if", self._parts[condition][1], zero, x
                return "if", condition, x, zero
            case ["add", x, y]:
                zero = self._place(number(0))
                match self._parts[x], self._parts[y]:
                    case ("if", c, yes, a), ("if", d, b, no) if c == d and a == b == zero:
                        return "if", c, yes, no
        return part

    def _as_power(self, place: int) -> tuple[int, int]:
        match self._parts[place]:
            case ("pow", int(base), int(exponent)):
                power = self._parts[exponent]
                if isinstance(power, Written) and power.text.isdecimal():
                    return base, int(power.text)
        return place, 1

    def _write(self, roots: list[int], taken: set[str]) -> None:
        uses, whole_lines = Counter(roots), set(roots)
        for place in reversed(range(len(self._parts))):
            if uses[place] and not isinstance(self._parts[place], Written):
                uses.update(self._parts[place][1:])
        fresh = (k for k in itertools.count(1) if f"w{k}" not in taken)
        for place in sorted(+uses):
            part = self._parts[place]
            if isinstance(part, Written):
                self._full[place] = self._short[place] = part
                continue
            full = short = applied(part[0], [self._short[operand] for operand in part[1:]])
            is_whole_line = uses[place] == 1 and place in whole_lines
            longest = _LONG_IF_SHARED if uses[place] > 1 else _LONG
            if place in self._names:
                short = symbol(self._names[place])
            elif len(full.text) > longest and not is_whole_line:
                short = fill("w#0", "w_{#0}", number(next(fresh)))
                self.definitions.append((short, full))
            self._full[place], self._short[place] = full, short


def applied(operation: str, parts: list[Written]) -> Written:
    """An operation, by CasADi's name for it, with brackets around the operands that need them."""
    rule = _RULES.get(operation) or _call(operation, len(parts))
    for k, (part, need) in enumerate(zip(parts, rule.needs, strict=True)):
        if part.binding < need or (k > 0 and need > _ANY and part.text.startswith("-")):
            latex = "#0" if k in rule.enclosed else r"\left(#0\right)"
            parts[k] = fill("(#0)", latex, part)
    return fill(rule.text, rule.latex, *parts, binding=rule.binding)
