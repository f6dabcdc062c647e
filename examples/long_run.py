"""Draw SELI over a long horizon beside its stationary equilibrium, which it nears and leaves."""

import matplotlib.pyplot as plt

import seli_ocp as so

game = so.seli(horizon=50)
eq, rest = so.solve(game, "indirect"), so.solve_stationary(game)
for name in rest.mean_fields:
    print(f"{name}: {rest.mean_field(name):.8f}, and {eq.mean_field(name, 25):.8f} at t = 25")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
so.plotting.plot_mean_field(eq, ax=left)
so.plotting.plot_control(eq, "alpha", ax=right)
for ax, levels in ((left, rest.mean_field(rest.mean_fields)), (right, rest.control("alpha"))):
    ax.hlines(levels, 0, game.horizon, color="0.2", linestyle=":", linewidth=1, zorder=3)
figure.suptitle("T = 50, with the stationary equilibrium dotted", fontsize="medium")
figure.savefig("long_run.png", dpi=100)
