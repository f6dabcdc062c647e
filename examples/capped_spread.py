"""Keep SELI's Θ under a cap at the least cost, with the recovery rate as the planner's lever."""

import matplotlib.pyplot as plt

import seli_ocp as so

game = so.seli(degree=10, horizon=3)  # one class
caps = {"theta": (lambda v: v.theta, 0.01)}
planned = so.solve_planner(
    game,
    tol=1e-6,
    levers={"recovery_rate": (0.4, 20)},
    running_cost=lambda v: (v.recovery_rate - 0.4) ** 2,
    caps=caps,
)
eq = so.solve(game, "indirect", tol=1e-6)

cap = planned.caps["theta"]
print(f"Left alone, theta reaches {eq.mean_field('theta', 3):.4f}, at a cost of {eq.cost:.4f}")
print(f"The planner's cost is {planned.cost:.4f}, of which {planned.planner_cost:.4f} is its own")
for start, end in cap.binding:
    print(f"The cap binds from t = {start:.4f} to {end:.4f}")
print(f"Raising the cap by 0.0001 would save about {0.0001 * cap.shadow_price:.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
so.plotting.plot_plan(planned, baseline=eq, caps=caps, ax=[left, right])
left.set_ylim(0, 4 * cap.limit)  # the equilibrium's Θ leaves the picture
figure.savefig("capped_spread.png", dpi=100)
