"""Time and memory of reading an edge list, against its size.

    python examples/benchmarks/edge_list.py [--names] [ROWS ...]

Each file has heavy-tailed degrees and one node for every ten rows. Each reading runs in a fresh
process; time is CPU time, and memory is the growth of that process's peak (Linux and macOS).
NetworkX reads the smallest file too, as a peer and as a check of the counts.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import networkx as nx
import numpy as np

from seli_ocp.io import read_network


def write(path, rows, prefix):
    ends = rows // 10 * np.random.default_rng(0).random((rows, 2)) ** 1.5
    with open(path, "w") as stream:
        for part in np.array_split(ends.astype(int), 100):
            stream.writelines(f"{prefix}{a}\t{prefix}{b}\n" for a, b in part.tolist())


def ours(path):
    network = read_network(path)
    return network.nodes, network.edges


def networkx(path):
    graph = nx.read_edgelist(path)
    return len(graph), graph.number_of_edges() - nx.number_of_selfloops(graph)


def peak_megabytes():
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e3)


def measure(reader, path):
    memory, start = peak_megabytes(), time.process_time()
    counts = reader(path)
    return time.process_time() - start, peak_megabytes() - memory, counts


def in_fresh_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(sizes, prefix):
    print(f"{'reader':9}{'rows':>11}{'seconds':>9}{'MB':>7}   per row, against the first line")
    with tempfile.TemporaryDirectory() as folder:
        path, first = Path(folder, "edges.txt"), None
        for rows in sizes:
            in_fresh_process(write, path, rows, prefix)
            counts = set()
            for reader in (ours,) if first else (ours, networkx):
                seconds, memory, found = in_fresh_process(measure, reader, path)
                counts.add(found)
                first = first or (seconds / rows, max(memory, 1) / rows)
                print(
                    f"{reader.__name__:9}{rows:11,}{seconds:9.2f}{memory:7.0f}   "
                    f"time ×{seconds / rows / first[0]:.2f}, memory ×{memory / rows / first[1]:.2f}"
                )
            assert len(counts) == 1, f"the readers disagree: {counts}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", type=int, default=[500_000, 1_500_000, 5_000_000])
    parser.add_argument("--names", action="store_true", help="name nodes with text, not numbers")
    arguments = parser.parse_args()
    main(arguments.rows, "user" if arguments.names else "")
