"""Plots. Each function takes Matplotlib axes, or makes them, and returns them."""

from importlib import import_module
from typing import Any

_HOMES = {
    "curves": "plot_control plot_distribution plot_mean_field plot_output plot_value",
    "check": "plot_control_gap",
    "comparison": "plot_history plot_work_precision",
    "ranking": "plot_sensitivities",
    "sweeps": "plot_sweep",
    "finite": "plot_simulation plot_finite_convergence",
}


def __getattr__(name: str) -> Any:
    for module, names in _HOMES.items():
        if name in names.split():
            return getattr(import_module(f".{module}", __name__), name)
    raise AttributeError(name)
