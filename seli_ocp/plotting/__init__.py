"""Plots. Each function takes Matplotlib axes, or makes them, and returns them."""

from .comparison import plot_history, plot_work_precision
from .control_gap import plot_control_gap
from .curves import plot_control, plot_distribution, plot_mean_field, plot_output, plot_value
from .finite import plot_finite_convergence, plot_simulation
from .heat import plot_snapshot
from .plan import plot_plan
from .ranking import plot_sensitivities
from .stationary import plot_stationary
from .sweeps import plot_sweep

__all__ = [
    "plot_control",
    "plot_control_gap",
    "plot_distribution",
    "plot_finite_convergence",
    "plot_history",
    "plot_mean_field",
    "plot_output",
    "plot_plan",
    "plot_sensitivities",
    "plot_simulation",
    "plot_snapshot",
    "plot_stationary",
    "plot_sweep",
    "plot_value",
    "plot_work_precision",
]
