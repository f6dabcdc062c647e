"""The time that each mixed reference game takes, against the paper's scenario."""

from measure import fresh

import seli_ocp as so

TOL = 1e-9


def left_or_right(temperature=0.0, horizon=5.0) -> so.Game:
    """Players leave the centre for one of two places. A crowd on the right costs twice as much."""
    m = so.Model(["C", "L", "R"], name="left or right")
    chances = m.choice(["left", "right"], "C", temperature)
    for state, chance, crowding in zip("LR", chances, (1, 2), strict=True):
        m.transition("C", state, chance)
        m.running_cost(state, crowding * m.mean_field(f"crowd_{state}", m.occupancy(state)))
    return m.build(horizon, "C")


def solve(name: str, method: str) -> float:
    game = left_or_right() if name == "left or right" else so.games.GALLERY[name]()
    return so.solve(game, method, TOL).cost


def main():
    for method in ("direct", "indirect"):
        paper, _ = fresh(solve, "seli", method, repeats=3)
        print(f"{method}: the paper's scenario takes {paper:.2f} s")
        for name in ("entry", "distancing", "left or right"):
            seconds, cost = fresh(solve, name, method, repeats=3)
            print(f"  {name:14}{seconds:6.2f} s = {seconds / paper:4.1f} ×   cost {cost:.10f}")


if __name__ == "__main__":
    main()
