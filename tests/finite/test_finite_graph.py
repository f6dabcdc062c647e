import finite_reference as reference
import networkx as nx
import numpy as np
import pytest

import seli_ocp as so

PATH = so.seli(
    degree=[1, 2],
    share=[2 / 3, 1 / 3],
    attack_rate=so.Steps([0.5], [0.1, 0.6]),
    recovery_rate=[0.4, 1.0],
    horizon=1.5,
).with_initial({"S": 0.75, "I": 0.25})


def alpha(t):
    return 0.2 + 0.4 * t


def test_a_path_of_three_nodes_meets_its_master_equation():
    neighbours = [[1], [0, 2], [1]]

    def rates(t, x, p):
        infected, attack = sum(x[q] == 3 for q in neighbours[p]), 0.1 if t < 0.5 else 0.6
        false, true = attack + infected, (1 - attack) * (infected == 0)
        return [
            {1: (1 - alpha(t)) * false, 2: (1 - alpha(t)) * true, 3: alpha(t) * false},
            {0: 0.7 * 0.8, 3: 0.7 * 0.2},
            {0: 0.7},
            {0: 1.0 if p == 1 else 0.4},
        ][x[p]]

    law, _ = reference.master_equation([(0.75, 0, 0, 0.25)] * 3, rates, (0, 0.5, 1.5))
    # Many separate paths in one graph are as many independent replications of one.
    copies = 10_000
    edges = (3 * np.arange(copies)[:, None, None] + [[0, 1], [1, 2]]).reshape(-1, 2)
    runs = so.finite.simulate_graph(PATH, {"alpha": alpha}, edges, replications=5, times=2)
    for i, state in enumerate("SELI"):
        expected = np.array([sum(p for x, p in law.items() if x[node] == i) for node in (0, 1)])
        error = np.sqrt(expected * (1 - expected) / (5 * copies))
        assert (np.abs(runs.distribution(state, 1.5).mean - expected) < 3.5 * error).all()


def test_every_form_of_a_graph_gives_the_same_runs():
    graph = nx.karate_club_graph()
    network = so.io.read_network(graph)
    game = so.seli(**network.parameters)
    messy = nx.MultiDiGraph(graph)
    messy.add_edges_from([(0, 0), (0, 1)])
    first, *others = (
        so.finite.simulate_graph(game, {"alpha": 1}, form, replications=3)
        .mean_field("theta")
        .samples
        for form in (network, graph, messy, list(graph.edges))
    )
    assert first[:, -1].min() > 0
    assert all((first == other).all() for other in others)


def test_a_node_without_neighbours_is_only_attacked():
    graph = nx.empty_graph(4000)
    graph.add_edge(0, 1)
    game = so.seli(**so.io.read_network(graph).parameters)
    infected = so.finite.simulate_graph(game, {"alpha": 1}, graph).distribution("I", 0.9)
    assert abs(infected.mean[0] - (1 - np.exp(-0.6 * 0.9)) / 3) < 3 * infected.error[0]


@pytest.mark.parametrize(
    ("game", "graph", "message"),
    [
        (so.games.botnet(), [(0, 1)], "only SELI"),
        (PATH.add_rate("I", "S", lambda v: v.eta), [(0, 1)], "I→S does not depend"),
        (PATH, nx.star_graph(3), "nodes of degree 3, and the game has 0 classes"),
        (PATH, so.io.read_network(nx.star_graph(3)), "make the game from this network"),
        (PATH, "edges.txt", "read_network"),
        (PATH, [(0, 0)], "no edge"),
    ],
)
def test_what_cannot_go_on_a_graph_is_refused(game, graph, message):
    with pytest.raises(so.InputError, match=message):
        so.finite.simulate_graph(game, {"alpha": 1}, graph)
