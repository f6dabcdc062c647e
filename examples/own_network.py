"""Solve SELI on a network of your own, and see what gathering its degrees into bins costs.

`read_network` takes a file, a DataFrame or a sparse matrix just as it takes this NetworkX graph.
"""

import networkx as nx

import seli_ocp as so

graph = nx.karate_club_graph()
print(so.io.read_network(graph), end="\n\n")

for bins in (2, 4, None):
    network = so.io.read_network(graph, bins=bins)
    eq = so.solve(network.game(), method="indirect", tol=1e-6)
    print(f"{len(network):2} classes: Θ(T) = {eq.mean_field('theta', eq.horizon):.5f}")

# The members who followed the officer are more easily misled.
factions = so.io.read_network(graph, type_attribute="club", bins=2)
eq = so.solve(factions.game(accept_false={"Officer": 0.6}), method="indirect", tol=1e-6)
print("\nInfected at T")
for name, infected in zip(factions.names, eq.distribution("I", eq.horizon), strict=True):
    print(f"  {name:22} {infected:.4f}")
