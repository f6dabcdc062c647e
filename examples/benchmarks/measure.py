"""Time a piece of work in a fresh process, so that set-up counts and imports do not."""

import multiprocessing
import os
import time

os.environ.setdefault("OMP_NUM_THREADS", "1")

import casadi
import numpy as np

import seli_ocp as so


def game_with(classes: int | None = None, **parameters):
    """The paper's scenario, or classes with degrees spread over 1 to 20 and shares like 1/k."""
    if classes is not None:
        degree = np.linspace(1, 20, classes)
        parameters |= {"degree": degree, "share": 1 / degree / np.sum(1 / degree)}
    return so.seli(**parameters)


def fresh(work, *arguments, repeats: int = 1, limit: float = 600):
    """The least CPU seconds of `work(*arguments)`, and its result; (inf, None) past `limit`."""
    runs = []
    for _ in range(repeats):
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            try:
                runs.append(pool.apply_async(_timed, (work, arguments)).get(limit))
            except multiprocessing.TimeoutError:
                return np.inf, None
    return min(runs, key=lambda run: run[0])


def _timed(work, arguments):
    casadi.load_nlpsol("ipopt")
    assert so.seli and so.solve  # imports them
    started = time.process_time()
    result = work(*arguments)
    return time.process_time() - started, result
