"""Leave the paper's parameters: three cases that are hard to solve from a cold start."""

import seli_ocp as so

CASES = {
    "a horizon of 20": so.seli(horizon=20),
    "controls that drop almost at once": so.seli(qoi_shift=False, delay_weight=1),
    "a nearly singular arc": so.seli(qoi_shift=False),
}

for name, game in CASES.items():
    eq = so.solve(game, method="indirect", tol=1e-6)
    print(
        f"{name}: Θ(T) = {eq.mean_field('theta', game.horizon):.6f} after {eq.iterations} steps; "
        f"exploitability {eq.certificate.exploitability:.0e}"
    )
