"""Solve the paper's scenario, compare it with accepting everything, and draw paper.png."""

import matplotlib.pyplot as plt

import seli_ocp as so

game = so.seli()
eq = so.solve(game, tol=1e-10)
baseline = so.evaluate(game, {"alpha": 1.0})

print(f"Error at any time: about {eq.certificate.error_estimate:.0e}")
print(f"Infected links at the end: {eq.mean_field('theta', game.horizon):.10f}")
print(f"  if everyone accepts at once: {baseline.mean_field('theta', game.horizon):.8f}")
for name, times in zip(eq.class_names, eq.junctions, strict=True):
    print(f"{name} starts to accept at once:", f"t = {times[0]:.8f}" if len(times) else "never")

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(12, 3.6), layout="constrained")
so.plotting.plot_control(eq, "alpha", ax=left)
so.plotting.plot_distribution(eq, "I", ax=middle, baseline=baseline)
so.plotting.plot_output(eq, "qoi", ax=right, baseline=baseline)
left.set_title("Probability of accepting at once")
middle.set_title("Infected, against always accepting")
middle.set(yscale="log", ylim=(1e-4, 1.5))
middle.get_legend().remove()
right.set_title("Quality of information")
for ax in figure.axes:
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("paper.png", dpi=100)
print("Wrote paper.png")
