"""What the shape of a game costs: entropy against quadratic costs, and direct against indirect."""

from measure import fresh  # first, as it limits the threads

# isort: split
import casadi as ca

import seli_ocp as so

COSTS = {"quadratic": lambda r: (r - 1) ** 2 / 2, "entropy": lambda r: r * ca.log(r) - r + 1}


def torus(side, cost):
    """A crowd that is drawn to the middle of a torus, and dislikes itself; four moves a cell."""
    cells = [(i, j) for i in range(side) for j in range(side)]
    name = {cell: f"x{cell[0]}_{cell[1]}" for cell in cells}
    m = so.Model(list(name.values()))
    for (i, j), here in name.items():
        distance = (abs(i - side // 2) + abs(j - side // 2)) / side
        m.running_cost(here, ca.log(m.mean_field(f"m{here}", m.occupancy(here)) + 1e-20) + distance)
        for k, (p, q) in enumerate([(i + 1, j), (i - 1, j), (i, j + 1), (i, j - 1)]):
            rate = m.control(f"r{k}{here}", here, bounds=(0, None))
            m.transition(here, name[p % side, q % side], rate + 0.1)
            m.running_cost(here, COSTS[cost](rate))
    game = m.build(5, dict.fromkeys(name.values(), 1 / side**2))
    return so.solve(game, "indirect", 1e-6).cost


def path(sites, method):
    """Everyone walks from one end of a path to the other, the more dearly where it is crowded."""
    names = [f"x{i}" for i in range(sites)]
    m = so.Model(names)
    for i, here in enumerate(names):
        crowd = m.mean_field(f"m{here}", m.occupancy(here))
        m.running_cost(here, float(i < sites - 1))
        for j in sorted({i - 1, i + 1} & set(range(sites))):
            rate = m.control(f"r{i}_{j}", here, bounds=(0, None))
            m.transition(here, names[j], rate)
            m.running_cost(here, rate**2 / 2 * (0.1 + crowd) ** 0.5)
    return so.solve(m.build(10, names[0]), method).cost


def report(title, work, size, choices):
    (base, _), (other, cost) = (fresh(work, size, choice, repeats=3) for choice in choices)
    times = f"{choices[0]} {base:.2f} s, {choices[1]} {other:.2f} s"
    print(f"{title}: {times}, ratio {other / base:.1f}; cost {cost:.8f}", flush=True)


if __name__ == "__main__":
    for side in (3, 5):
        report(f"Torus of {side**2} states", torus, side, list(COSTS))
    report("Path of 12 states", path, 12, ["indirect", "direct"])
