"""Three other ways to solve SELI, as a competent user would write them.

Each returns an `Answer`. None of them uses seli_ocp, and none estimates its own error.
"""

from types import SimpleNamespace
from typing import NamedTuple

import casadi as ca
import numpy as np
from by_hand import NAMES, best_response, hamilton_jacobi, kolmogorov, mean_fields, terms
from scipy.integrate import solve_bvp, solve_ivp


class Answer(NamedTuple):
    t: np.ndarray
    theta: np.ndarray
    eta: np.ndarray
    alpha: np.ndarray  # (classes, len(t))
    value: np.ndarray | None  # in S


def sample_times(horizon: float) -> np.ndarray:
    return np.linspace(0, horizon, 1999)


def scipy_bvp(p, tol: float, jacobian: bool = False) -> Answer:
    """`solve_bvp` on the coupled HJ and Kolmogorov equations, from a cold start."""
    size = 4 * p.classes
    initial = np.repeat([1.0, 0, 0, 0], p.classes)

    def rates(_, y):
        m, u = y.reshape(2, 4, p.classes, -1)
        fields = mean_fields(p, m)
        alpha = best_response(p, *fields, u)
        return np.vstack(kolmogorov(p, *fields, m, alpha) + hamilton_jacobi(p, *fields, u, alpha))

    t = np.linspace(0, p.horizon, 31)
    result = solve_bvp(
        rates,
        lambda start, end: np.append(start[:size] - initial, end[size:]),
        t,
        np.append(initial, np.zeros(size))[:, None].repeat(len(t), axis=1),
        fun_jac=_analytic_jacobian(p) if jacobian else None,
        tol=tol,
        max_nodes=20_000,
    )
    if not result.success:
        raise RuntimeError(result.message)
    t = sample_times(p.horizon)
    m, u = result.sol(t).reshape(2, 4, p.classes, -1)
    fields = mean_fields(p, m)
    return Answer(t, *fields, best_response(p, *fields, u), u[0])


def _analytic_jacobian(p):
    y = ca.SX.sym("y", 8 * p.classes)
    parts = ca.vertsplit(y, p.classes)
    m, u = parts[:4], parts[4:]
    q = SimpleNamespace(**{name: ca.DM(getattr(p, name)) for name in NAMES})
    fields = ca.dot(ca.DM(p.weight), m[3]), ca.dot(ca.DM(p.weight), m[0])
    alpha = best_response(q, *fields, u, lambda x, low, high: ca.fmin(ca.fmax(x, low), high))
    rates = ca.vertcat(*kolmogorov(q, *fields, m, alpha), *hamilton_jacobi(q, *fields, u, alpha))
    matrix = ca.jacobian(rates, y)
    rows, columns = matrix.sparsity().get_triplet()
    entries = ca.Function("entries", [y], [ca.vertcat(*matrix.nonzeros())])

    def evaluate(_, values):
        dense = np.zeros((len(values), *values.shape))
        dense[rows, columns] = entries.map(values.shape[1])(values).full()
        return dense

    return evaluate


def algorithm_1(p, epsilon: float) -> Answer:
    """The forward–backward sweep over `solve_ivp`, from α = 1/2."""
    options = {
        "method": "DOP853",
        "rtol": np.clip(epsilon / 100, 1e-13, 1e-9),
        "dense_output": True,
    }
    options["atol"] = options["rtol"] / 10
    t, initial = sample_times(p.horizon), np.repeat([1.0, 0, 0, 0], p.classes)

    def policy(time):
        return np.full((p.classes, np.size(time)), 0.5)

    def sweep(old):
        def forward(time, y):
            m = y.reshape(4, -1, 1)
            return np.ravel(kolmogorov(p, *mean_fields(p, m), m, old(time)))

        def fields(time):
            return mean_fields(p, mass(time).reshape(4, p.classes, -1))

        def backward(time, y):
            u, now = y.reshape(4, -1, 1), fields(time)
            return np.ravel(hamilton_jacobi(p, *now, u, best_response(p, *now, u)))

        def new(time):
            return best_response(p, *fields(time), value(time).reshape(4, p.classes, -1))

        mass = solve_ivp(forward, (0, p.horizon), initial, **options).sol
        value = solve_ivp(backward, (p.horizon, 0), 0 * initial, **options).sol
        return new, Answer(t, *fields(t), new(t), value(t)[: p.classes])

    for _ in range(50):
        before = policy(t)
        policy, answer = sweep(policy)
        if np.abs(answer.alpha - before).max() <= epsilon:
            return answer
    raise RuntimeError("Algorithm 1 did not converge")


def opti_loop(p, intervals: int, tol: float) -> Answer:
    """One parametric, warm-started Opti problem on a uniform Radau mesh, in a fixed-point loop.

    The answer is given at the collocation nodes only, which flatters it.
    """
    roots = ca.collocation_points(3, "radau")
    slopes, _, weights = ca.collocation_coeff(roots)
    h, nodes = p.horizon / intervals, 3 * intervals
    opti = ca.Opti()
    mass, alpha = opti.variable(4, nodes), opti.variable(1, nodes)
    theta, eta, numbers = (
        opti.parameter(1, nodes),
        opti.parameter(1, nodes),
        opti.parameter(len(NAMES)),
    )
    q = SimpleNamespace(**dict(zip(NAMES, ca.vertsplit(numbers), strict=True)))
    rates = ca.vertcat(*kolmogorov(q, theta, eta, ca.vertsplit(mass), alpha))
    path = ca.horzcat(ca.DM([1, 0, 0, 0]), mass)
    for first in range(0, nodes, 3):
        opti.subject_to(path[:, first : first + 4] @ slopes == h * rates[:, first : first + 3])
    opti.subject_to(opti.bounded(0, alpha, 1))
    _, _, miss, A = terms(q, theta, eta)
    running = mass[0, :] * (miss + alpha * A) ** 2 + q.infection_cost * mass[3, :]
    opti.minimize(running @ ca.repmat(weights, intervals))
    quiet = {"print_level": 0, "sb": "yes", "tol": tol / 1e4, "bound_relax_factor": 0}
    opti.solver("ipopt", {"expand": True, "print_time": False, "detect_simple_bounds": True}, quiet)
    opti.set_initial(mass[0, :], 1)

    fields, starts = np.array([np.zeros(nodes), np.ones(nodes)]), [None] * p.classes
    for _ in range(50):
        opti.set_value(theta, fields[0])
        opti.set_value(eta, fields[1])
        masses, controls = [], []
        for c in range(p.classes):
            opti.set_value(numbers, [getattr(p, name)[c, 0] for name in NAMES])
            if starts[c] is not None:
                opti.set_initial(opti.x, starts[c])
            solution = opti.solve()
            starts[c] = solution.value(opti.x)
            masses.append(solution.value(mass))
            controls.append(solution.value(alpha))
        before, fields = fields, np.array(mean_fields(p, np.stack(masses, axis=1)))
        if np.abs(fields - before).max() <= tol / 10:
            t = h * (np.arange(intervals)[:, None] + roots).ravel()
            return Answer(np.minimum(t, p.horizon), *fields, np.array(controls), None)
    raise RuntimeError("the Opti loop did not converge")


def answer_of(solution, t: np.ndarray) -> Answer:
    """A seli_ocp solution in the peers' form."""
    fields = (solution.mean_field(name, t) for name in ("theta", "eta"))
    return Answer(t, *fields, solution.control("alpha", t), solution.value("S", t))


def error(answer: Answer, exact) -> float:
    """The largest error in Θ, η, α and (relative to max(1, |u|)) the value in S."""
    truth = answer_of(exact, answer.t)
    errors = [np.abs(a - b).max() for a, b in zip(answer[1:4], truth[1:4], strict=True)]
    if answer.value is not None:
        errors.append(np.max(np.abs(answer.value - truth.value) / np.maximum(truth.value, 1)))
    return float(max(errors))
