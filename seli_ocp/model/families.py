"""Find the groups of controls whose terms have one form, so that they can be worked on at once.

A game that is written in a loop has the same few forms in every state. Whatever does not depend on
a group's own controls becomes a coefficient, and one function of the controls and the coefficients
then serves the whole family.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import casadi as ca

from .graph import column, rebuilt, scalars, walk


class Family(NamedTuple):
    """G groups of k controls, with K coefficients each."""

    members: list[int]  # their places among the groups that were given
    control: ca.SX  # (k,) symbols
    coefficients: ca.SX  # (K,) symbols
    terms: ca.SX  # in those symbols alone
    parts: ca.SX  # (G, K) what each member's coefficients stand for


class _Parsed(NamedTuple):
    form: Hashable
    leaves: list[ca.SX]  # the largest parts without the controls; a number once for each use
    # The other nodes in order, each with the places of its operands. Those count the controls and
    # then the steps from 0 up, and the leaves from −1 down.
    steps: list[tuple[ca.SX, list[int]]]
    results: list[int]


def families(groups: Sequence[tuple[ca.SX, ca.SX]], may_merge: bool) -> list[Family]:
    """Sort groups into families. Each group is its controls and a dense column of terms in them.

    Unless they `may_merge`, each is a family of its own, which keeps all its numbers.
    """
    by_form: dict[Hashable, list[tuple[int, _Parsed]]] = {}
    for index, (control, terms) in enumerate(groups):
        parsed = _parse(control, terms)
        by_form.setdefault(parsed.form if may_merge else index, []).append((index, parsed))
    return [_family(own, groups[own[0][0]][0]) for own in by_form.values()]


def _parse(control: ca.SX, terms: ca.SX) -> _Parsed:
    places = {symbol.element_hash(): k for k, symbol in enumerate(scalars(control))}
    leaf_places: dict[int, int] = {}
    leaves, steps, form = [], [], []

    def place(node: ca.SX, key: int) -> int:
        if key in places:
            return places[key]
        if key not in leaf_places or node.is_constant():
            leaves.append(node)
            leaf_places[key] = -len(leaves)
        return leaf_places[key]

    roots = scalars(terms)
    for node, key, parts, keys in walk(roots):
        if not places.keys().isdisjoint(keys):
            steps.append((node, list(map(place, parts, keys))))
            call = (
                (hash(node.dep(0).which_function()), node.which_output())
                if node.is_output()
                else ()
            )
            form.append((node.op(), *steps[-1][1], *call))
            places[key] = len(places)
    results = [place(term, term.element_hash()) for term in roots]
    return _Parsed((control.numel(), *form, *results), leaves, steps, results)


def _family(members: list[tuple[int, _Parsed]], control: ca.SX) -> Family:
    """A number that is the same in all members stays a number."""
    first, leaves, parts = members[0][1], [], []
    symbols: list[ca.SX] = []
    for own in zip(*(parsed.leaves for _, parsed in members), strict=True):
        if own[0].is_constant() and len({leaf.element_hash() for leaf in own}) == 1:
            leaves.append(own[0])
        else:
            leaves.append(ca.SX.sym(f"part{len(symbols)}"))
            symbols.append(leaves[-1])
            parts.append(column(own))
    built = scalars(control)

    def at(place: int) -> ca.SX:
        return built[place] if place >= 0 else leaves[-1 - place]

    for node, places in first.steps:
        built.append(rebuilt(node, [at(place) for place in places]))
    return Family(
        [index for index, _ in members],
        control,
        column(symbols),
        column(map(at, first.results)),
        ca.horzcat(ca.SX(len(members), 0), *parts),
    )
