"""How a slower inspection at the best-connected nodes changes what they do.

Sweeps the delay of the degree-20 class, draws the result, and reopens one saved solution.
"""

import numpy as np

import seli_ocp as so

study = so.sweep(
    so.seli(),
    {"delay[degree 20]": np.linspace(0.3, 0.9, 7)},
    report=["alpha[degree 20]", "qoi[degree 20]"],
    method="indirect",
    tol=1e-6,
    keep=True,
    workers=1,  # for so few points, starting other processes would take longer
)
print("delay  acceptance at T  QoI at T")
columns = ("delay[degree 20]", "alpha[degree 20]", "qoi[degree 20]")
for delay, alpha, qoi in zip(*(study[name] for name in columns), strict=True):
    print(f"{delay:5.1f}  {alpha:15.4f}  {qoi:8.3f}")

study.to_csv("delay_study.csv")
so.plotting.plot_sweep(study, "qoi[degree 20]").figure.savefig("delay_study.png")

study.solution(-1).save("slowest.npz")
slowest = so.load("slowest.npz")
print(f"With a delay of 0.9 they accept {slowest.control('alpha', 0.0)[3]:.1%} from the start.")
print("Wrote delay_study.csv, delay_study.png and slowest.npz")
