"""How well the mean-field equilibrium serves a network of only 200 nodes.

They follow the equilibrium's schedule first, and then react to the infections that they see.
"""

import seli_ocp as so

game = so.seli()
eq = so.solve(game, method="indirect", tol=1e-6)
print(f"mean-field limit: cost {eq.cost:.2f}")

for feedback in (False, True):
    runs = so.simulate(game, eq, 200, replications=30, feedback=feedback)
    gain = runs.epsilon()
    print(
        f"feedback {feedback!s:5}: cost {runs.cost.mean:.2f} ± {runs.cost.error:.2f}; a deviating "
        f"node of degree 20 gains at most {gain.upper[3]:.2g} ± {gain.upper_error[3]:.1g}"
    )

so.plotting.plot_simulation(runs, "theta", prediction=eq).figure.savefig("finite_players.png")
print("Wrote finite_players.png")
