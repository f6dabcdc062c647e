"""Solve two games whose players mix, and draw their controls above their crowds."""

import matplotlib.pyplot as plt

import seli_ocp as so

figure, axes = plt.subplots(2, 2, figsize=(8, 4.6), sharex="col", layout="constrained")
for game, (top, bottom) in zip((so.games.entry(), so.games.distancing()), axes.T, strict=True):
    eq = so.solve(game, tol=1e-9)
    control, start, end = eq.mixed[0][0]
    print(f"{game.name}: indifferent about {control} from t = {start:.9f} to {end:.9f}")
    so.plotting.plot_control(eq, control, ax=top).set(title=game.name, xlabel="")
    so.plotting.plot_mean_field(eq, ax=bottom).get_legend().remove()
figure.savefig("mixed.png", dpi=100)
