"""Known SELI equilibria.

data/seli_reference.json comes from SciPy's solve_bvp on the equations of docs/model.md, each case
rechecked with DOP853 and computed without this package. `uncertainty` is three times the largest
difference that the recheck found.
"""

import json
from pathlib import Path

import numpy as np

import seli_ocp as so

CASES = json.loads((Path(__file__).parent / "data" / "seli_reference.json").read_text())


def game_of(case):
    changes = dict(CASES[case]["changes"])
    penalty = changes.pop("alpha_penalty", 0)
    game = so.seli(**changes)
    return game.add_running_cost("S", lambda v: penalty * v.alpha**2) if penalty else game


def reference_error(solution, case):
    """The largest error in the measure of `tol`, beyond the reference's own uncertainty."""
    known = CASES[case]
    t = known["t"]
    found = {name: solution.mean_field(name, t) for name in ("theta", "eta")}
    found |= {"alpha": solution.control("alpha", t), "value_S": solution.value("S", t)}
    return max(
        np.max(
            (np.abs(values - known[name]) - known["uncertainty"][name])
            / np.maximum(np.abs(known[name]), 1)
        )
        for name, values in found.items()
    )
