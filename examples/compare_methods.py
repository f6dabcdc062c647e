"""Compare the three methods on the paper's scenario, and draw compare_methods.png."""

import matplotlib.pyplot as plt

import seli_ocp as so

runs = [so.compare(so.seli(), tol=tol) for tol in (1e-3, 1e-6, 1e-9)]
print(runs[-1])

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
so.plotting.plot_history(runs[-1], ax=left)
so.plotting.plot_work_precision(runs, ax=right)
figure.savefig("compare_methods.png", dpi=100)
