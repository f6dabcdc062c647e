"""`simulate_graph`: SELI on an actual graph, where each node sees its own neighbours.

With j infected neighbours, a node's rates of false and of true information are

    R = λ + j        L = 1 − λ if j = 0, and 0 otherwise

If each of its k neighbours were infected independently with probability Θ, their means would be
the mean-field model's λ + kΘ and (1 − λ)(1 − Θ)^k.

So a node has the game's own rates at Θ = 0, except that an infected neighbour rules out S→L; and
every link carries messages at rate 1, which are false when the sender is infected. None of these
clocks depends on the states, so all are drawn first and then played in order.
"""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.sparse import csr_array

from ..errors import InputError, brief, check_count
from ..model.game import Game
from ..numerics import Array
from ..numerics.sparse import dense
from ..solvers.options import check_game
from ..solvers.progress import Progress, in_percent
from ..solvers.user_curves import Given
from .population import Population
from .record import Replications, check_room, recording_times
from .strategy import Strategy, control_field_names, inside
from .views import Rates

_STATES = ("S", "E", "L", "I")
SUSCEPTIBLE, EXPOSED, LATENT, INFECTED = range(4)
_NOBODY = -1
_CHUNK = 200_000  # ticks drawn at once
_MOST_TICKS = 1e10


def _topology(game: Game, graph: Any) -> tuple[csr_array, Array]:
    """Read a graph in any accepted form. Return its adjacency matrix and each node's class.

    The graph is made simple and undirected. Each class's degree must be the mean of its nodes'.
    """
    degree = game.parameter("degree")
    if hasattr(graph, "node_class"):  # a Network, which is defined above this package
        adjacency, node_class = graph.adjacency, np.asarray(graph.node_class)
        means = np.bincount(node_class, np.diff(adjacency.indptr)) / np.bincount(node_class)
        if means.shape != degree.shape or not np.allclose(means, degree):
            raise InputError(
                f"the network's classes have the degrees {brief(means)}, but the game's have "
                f"{brief(degree)}; make the game from this network"
            )
        return adjacency, node_class
    adjacency = _adjacency(graph)
    found, node_degree = np.unique(np.diff(adjacency.indptr), return_inverse=True)
    matches = found[:, None] == degree
    if (is_unclear := matches.sum(axis=1) != 1).any():
        k = is_unclear.argmax()
        raise InputError(
            f"the graph has nodes of degree {found[k]}, and the game has {matches[k].sum()} "
            "classes of that degree; make the game from seli_ocp.io.read_network, and pass that "
            "network"
        )
    return adjacency, matches.argmax(axis=1)[node_degree]


def simulate_graph(
    game: Game,
    policy: Given,
    graph: Any,
    *,
    replications: int = 20,
    seed: int = 0,
    times: ArrayLike = 101,
    progress: Progress | None = None,
) -> Replications:
    """Simulate SELI on a graph, where each node sees only its own neighbours.

    A node with j infected neighbours receives false information at the rate λ + j. It receives
    true information at the rate 1 − λ if j = 0, and otherwise none. Each node follows its class's
    control, and there is no time step. Comparing the result with the mean-field solution shows
    how much the graph's correlations and its finite size matter.

    Parameters
    ----------
    game : Game
        A SELI game with the graph's degrees, such as `network.game()`. Its parameters may vary in
        time, and its rates may be changed in ways that do not involve the mean fields.
    policy : Solution or dict
        What the players do. A dict gives each control as for `evaluate`, such as `{"alpha": 1.0}`.
    graph : Network, networkx.Graph or array_like of shape (edges, 2)
        A network from `io.read_network`. A NetworkX graph or an array of pairs of whole numbers
        also serves, if each node's degree is that of exactly one class. Direction, weights,
        self-loops and repeated edges are ignored.
    replications : int, default 20
        The number of independent runs.
    seed : int, default 0
        The same seed and arguments give the same result.
    times : int or array_like, default 101
        When to record: a number of evenly spaced times from 0 to the horizon, or the times
        themselves. The record may take up to 1 GB.
    progress : bool or callable, optional
        True shows a bar. A function is called with `(done, total)`, which count the work in
        percent.

    Returns
    -------
    Replications
        The distributions and mean fields, measured over the whole graph. There are no costs or
        outputs, since the model defines those by Θ and η and not by a neighbourhood.

    Raises
    ------
    InputError
        If the game is not SELI, its rates depend on the mean fields in another way than SELI's, or
        its degrees are not those of the graph.

    Examples
    --------
    A ring of 50 nodes, each of degree 2:

    >>> ring = [(node, (node + 1) % 50) for node in range(50)]
    >>> runs = so.finite.simulate_graph(so.seli(degree=2), {"alpha": 1.0}, ring)
    >>> runs.players, runs.replications
    (50, 20)
    >>> runs.distribution("I").mean.shape
    (1, 101)
    """
    _check_seli(check_game(game))
    adjacency, node_class = _topology(game, graph)
    population = Population.of(game, np.bincount(node_class, minlength=game.classes))
    times = recording_times(times, game.horizon)
    runs = check_room(game, replications, len(times))
    rng = np.random.default_rng(check_count("seed", seed, 0))
    neighbours = [row.tolist() for row in np.split(adjacency.indices, adjacency.indptr[1:-1])]
    thresholds = game.system.initial.cumsum(axis=1)[node_class, :-1]

    counts = np.empty((runs, len(times), game.classes, len(_STATES)), dtype=np.int32)
    with in_percent(progress, "Simulating") as report:
        clocks = _Clocks(Strategy.of(game, policy, False), adjacency, node_class)
        for run in range(runs):
            first = (rng.random(len(node_class))[:, None] >= thresholds).sum(axis=1)
            changes = np.zeros((len(times) + 1, *counts.shape[2:]), dtype=np.int32)
            np.add.at(changes[0], (node_class, first), 1)
            state = first.tolist()
            for end, time, ticks in clocks.draw(rng):
                moved = _play(state, neighbours, ticks)
                node, _, source, target = ticks[:, moved]
                where = times.searchsorted(time[moved]), node_class[node]
                np.add.at(changes, (*where, target), 1)
                np.add.at(changes, (*where, source), -1)
                report((run + end / game.horizon) / runs)
            counts[run] = changes.cumsum(axis=0)[:-1]
    return Replications(
        game=game, times=times, seed=int(seed), _population=population, _counts=counts
    )


def _play(state: list[int], neighbours: list[list[int]], ticks: Array) -> list[int]:
    """Apply the ticks in order, and say which of them moved a node."""
    moved = []
    for k, (node, sender, source, target) in enumerate(zip(*ticks.tolist(), strict=True)):
        if state[node] != source or (sender != _NOBODY and state[sender] != INFECTED):
            continue
        is_true_news = source == SUSCEPTIBLE and target == LATENT
        if not (is_true_news and INFECTED in map(state.__getitem__, neighbours[node])):
            state[node] = target
            moved.append(k)
    return moved


class _Clocks:
    """A tick (node, sender, source, target) moves the node if it is in the source state."""

    def __init__(self, strategy: Strategy, adjacency: csr_array, node_class: Array) -> None:
        game = strategy.game
        self._strategy, self._rates, self._node_class = strategy, Rates(game), node_class
        self._links = adjacency.nonzero()
        self._size = np.bincount(node_class, minlength=game.classes)
        self._members = np.argsort(node_class, kind="stable")
        edges = self._edges = strategy.edges(16)
        calm = np.zeros((len(edges) - 1, game.classes, len(game.mean_fields)))
        controls = strategy.control_range(edges, (calm, calm))
        calm = calm[..., self._rates.views.fields]
        self._bounds = self._rates.bounds(inside(edges[:-1], edges[1:]), (calm, calm), controls)[1]
        rate = self._bounds.max(axis=0).sum(axis=(1, 2)) @ self._size + adjacency.nnz
        if not rate * game.horizon < _MOST_TICKS:
            raise InputError(f"the rates are too fast to simulate: up to {rate:.3g} over all nodes")
        self._chunks = int(rate * game.horizon / _CHUNK) + 1

    def draw(self, rng: np.random.Generator) -> Iterator[tuple[float, Array, Array]]:
        """Yield for each stretch of time its end, and the times (P,) and ticks (4, P) within it."""
        edges = np.linspace(0.0, self._strategy.game.horizon, self._chunks + 1)
        for start, end in pairwise(edges):
            own, sent = self._own(start, end, rng), self._messages(start, end, rng)
            time = np.append(own[0], sent[0])
            order = time.argsort()
            yield end, time[order], np.hstack([own[1], sent[1]])[:, order]

    def _own(self, start: float, end: float, rng: np.random.Generator) -> tuple[Array, Array]:
        """Thin candidates that are drawn at the bounds on the rates."""
        edges = np.clip(self._edges, start, end)
        widths, bounds = np.diff(edges), self._bounds
        expected = bounds * widths[:, None, None, None] * self._size[:, None, None]
        slot = np.repeat(np.arange(bounds.size), rng.poisson(expected).ravel())
        span, class_index, source, place = np.unravel_index(slot, bounds.shape)
        time = edges[span] + widths[span] * rng.random(len(slot))
        node = self._members[
            self._size.cumsum()[class_index] - 1 - rng.integers(self._size[class_index])
        ]
        views = self._rates.views
        calm, target = np.zeros((len(slot), views.fields.shape[1])), views.targets[source, place]
        control = self._strategy.in_view(class_index, source, time, calm)
        rate = self._rates.at(class_index, source, place, time, calm, control)
        kept = rng.random(len(slot)) * bounds.take(slot) < rate
        return time[kept], np.array([node, np.full_like(node, _NOBODY), source, target])[:, kept]

    def _messages(self, start: float, end: float, rng: np.random.Generator) -> tuple[Array, Array]:
        links = len(self._links[0])
        link = rng.integers(links, size=rng.poisson(links * (end - start)))
        node, sender = (ends[link] for ends in self._links)
        time = rng.uniform(start, end, len(link))
        alpha = self._strategy.control(self._node_class[node], time, np.empty(0))[:, 0]
        target = np.where(rng.random(len(link)) < alpha, INFECTED, EXPOSED)
        return time, np.array([node, sender, np.full_like(node, SUSCEPTIBLE), target])


def _check_seli(game: Game) -> None:
    """Try the rates at some points, to see that they depend on the mean fields as SELI's do."""
    names = game.states, game.controls, game.mean_fields
    if names != (_STATES, ("alpha",), ("theta", "eta")) or "degree" not in game.parameters:
        raise InputError(f"only SELI can be simulated on a graph, not {game.name!r}")
    if of_controls := control_field_names(game):
        raise InputError(
            f"on a graph a node sees its neighbours' states only, so {of_controls[0]!r} cannot be "
            "a mean field of controls"
        )
    system, rng = game.system, np.random.default_rng(0)
    if system.lower.min() < 0 or system.upper.max() > 1:
        raise InputError("on a graph alpha is a probability, so its bounds must lie within [0, 1]")
    t = system.scan_times
    class_index, k = np.arange(game.classes)[:, None], game.parameter("degree")[:, None]
    field, alpha = rng.random((len(t), 2)), rng.random(len(t))
    rates, expected = (
        dense(system.equations.generator(*system.points(class_index, t, seen), alpha[:, None])[0])
        for seen in (field, 0 * field)
    )
    expected[..., SUSCEPTIBLE, INFECTED] += alpha * k * field[:, 0]
    expected[..., SUSCEPTIBLE, EXPOSED] += (1 - alpha) * k * field[:, 0]
    expected[..., SUSCEPTIBLE, LATENT] *= (1 - field[:, 0]) ** k
    differs = ~np.isclose(rates, expected, 1e-9, 1e-12) & ~np.eye(len(_STATES), dtype=bool)
    if differs.any():
        source, target = np.argwhere(differs)[0][-2:]
        raise InputError(
            f"the rate {_STATES[source]}→{_STATES[target]} does not depend on the mean fields as "
            "in SELI, so there is no rule to turn it into one of a node's neighbours"
        )


def _adjacency(graph: Any) -> csr_array:
    if hasattr(graph, "nodes") and hasattr(graph, "edges"):
        number = {node: index for index, node in enumerate(graph.nodes)}
        nodes = len(number)
        ends = np.fromiter((number[node] for edge in graph.edges() for node in edge), np.int64)
    else:
        try:
            pairs = np.asarray(graph)
        except ValueError:
            pairs = np.empty(0)
        if pairs.shape[1:] != (2,) or pairs.dtype.kind not in "iu":
            raise InputError(
                "graph must be a NetworkX graph, an array of pairs of whole numbers, or what "
                f"seli_ocp.io.read_network makes of a file; got {brief(graph)}"
            )
        labels, ends = np.unique(pairs, return_inverse=True)
        nodes = len(labels)
    ends = ends.reshape(-1, 2)
    ends = ends[ends[:, 0] != ends[:, 1]]
    if not len(ends):
        raise InputError("the graph has no edge between two different nodes")
    directed = csr_array((np.ones(len(ends), dtype=bool), tuple(ends.T)), shape=(nodes, nodes))
    return directed + directed.T
