"""The finite game beside its mean-field limit."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from ..errors import InputError, brief, check_name
from ..finite.convergence import Convergence
from ..finite.estimate import Estimate
from ..finite.record import Replications
from ..finite.simulation import Simulation
from ..numerics import Array
from ..results.names import NameChoice, is_list
from ..results.solution import Solution
from . import heat, sampling, style
from .sampling import ClassChoice


def plot_simulation(
    simulation: Replications,
    name: NameChoice | None = None,
    *,
    ax: Axes | None = None,
    classes: ClassChoice = None,
    prediction: Solution | None = None,
    level: float = 0.95,
) -> Axes:
    """Draw a simulated mean field, state, control or output against time.

    A line shows the mean over the replications, and a band its confidence interval. Where there
    is only one line, a paler band shows the range of the single replications too. More than eight
    classes are drawn as one mean over their players.

    A list of states or of mean fields gives a heat map instead. It shows the mean over the
    replications and over the chosen classes' players, minus `prediction` if there is one.

    Parameters
    ----------
    simulation : Simulation or Replications
        From `simulate` or `finite.simulate_graph`. The latter has no controls or outputs.
    name : str or sequence of str, optional
        What to draw. By default the first mean field, or the first state of a game that has none.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.
    classes : int, str or sequence of those, optional
        The classes to show, by name or by index from 0. By default all.
    prediction : Solution, optional
        The mean-field solution, drawn dashed. It needs the same horizon and, unless mean fields
        are drawn, the same number of classes.
    level : float, default 0.95
        The level of both bands, strictly between 0 and 1.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If a name or a class is unknown, `level` is out of range, or `prediction` does not match.

    Examples
    --------
    >>> eq = so.solve(so.games.two_state(), method="indirect", tol=1e-3)
    >>> runs = so.simulate(eq.game, eq, 100, replications=10)
    >>> ax = so.plotting.plot_simulation(runs, "mean", prediction=eq)
    """
    if not isinstance(simulation, Replications):
        raise InputError(
            f"simulation must come from simulate or simulate_graph, got {brief(simulation)}"
        )
    if name is not None and is_list(name):
        return _plot_many(simulation, name, ax, classes, prediction)
    game, t = simulation.game, simulation.times
    kinds = {name: kind for kind, name in reversed(quantities(simulation))}
    name = check_name("quantity", quantities(simulation)[0][1] if name is None else name, kinds)
    is_field = kinds[name] == "mean_field"
    shaped_like: Any = game  # it has the attributes that these two helpers read
    chosen = sampling.chosen_classes(shaped_like, classes)
    if prediction is not None:
        compared = ["horizon"] if is_field else ["horizon", "classes"]
        sampling.check_companion("prediction", prediction, shaped_like, compared)

    is_pooled = len(chosen) > len(style.PALETTE) and not is_field

    def rows(values: Array) -> Array:
        """The curves to draw, on the last axis but one."""
        if is_field:
            return values[..., None, :]
        if not is_pooled:
            return values[..., chosen, :]
        present = chosen[simulation.class_sizes[chosen] > 0]
        sizes = simulation.class_sizes[present]
        return (sizes / sizes.sum())[None] @ values[..., present, :]

    estimate = Estimate(rows(getattr(simulation, kinds[name])(name).samples))
    ax = style.axes(ax)
    key = _draw(ax, t, estimate, level, f"mean, N = {simulation.players:,}")
    if prediction is not None:
        fine = np.linspace(t[0], t[-1], 401)
        ax.plot(fine, rows(getattr(prediction, kinds[name])(name, fine)).T, "k", **style.DASHED)
        key.append(Line2D([], [], color="black", label="mean-field limit", **style.DASHED))
    names = [game.class_names[k] for k in chosen]
    style.class_key(ax, [name] if is_field or is_pooled else names, key)
    label = ("fraction in " if kinds[name] == "distribution" else "") + style.plain(name)
    ax.set(xlabel="time", ylabel=label + ", mean over classes" * is_pooled, xlim=(0, game.horizon))
    return ax


def _plot_many(
    simulation: Replications,
    given: NameChoice,
    ax: Axes | None,
    classes: ClassChoice,
    prediction: Solution | None,
) -> Axes:
    game: Any = simulation.game  # it has the attributes that the helpers read of a solution
    first = np.array(given, dtype=object).ravel()[:1].tolist()
    is_field = any(name in game.mean_fields for name in first)
    kind = sampling.MEAN_FIELD if is_field else sampling.DISTRIBUTION
    names = sampling.chosen_names(kind.noun, given, getattr(game, kind.attribute))
    chosen, t = sampling.chosen_classes(game, classes), simulation.times
    present = chosen[simulation.class_sizes[chosen] > 0]
    sizes = simulation.class_sizes[present]

    def pooled(result: Replications | Solution) -> Array:
        if is_field:
            return np.asarray(result.mean_field(names, t))
        return sizes / sizes.sum() @ np.asarray(result.distribution(names, t))[:, present]

    values = pooled(simulation)
    label = f"{'mean field' if is_field else 'fraction'}, N = {simulation.players:,}"
    if prediction is not None:
        compared = ["horizon"] if is_field else ["horizon", "classes"]
        sampling.check_companion("prediction", prediction, game, compared)
        values, label = values - pooled(prediction), f"{label}, − its limit"
    ax = style.axes(ax)
    heat.over_time(ax, t, values, names, kind.noun, label, is_difference=prediction is not None)
    return ax


def _draw(ax: Axes, t: Array, estimate: Estimate, level: float, title: str) -> list[Artist]:
    """Each mean with its bands. Returns their key."""
    colours, (low, high) = style.class_colours(len(estimate.mean)), estimate.band(level)
    shade = colours[0] if len(colours) == 1 else "0.3"
    style.class_curves(ax, [np.column_stack([t, mean]) for mean in estimate.mean])
    key: list[Artist] = [Line2D([], [], color=shade, label=title)]
    if len(estimate.samples) == 1:
        return key
    for colour, below, above in zip(colours, low, high, strict=True):
        ax.fill_between(t, below, above, color=colour, alpha=0.35, linewidth=0)
    key.append(Patch(color=shade, alpha=0.35, linewidth=0, label=f"{100 * level:g}% confidence"))
    if len(colours) == 1:
        (low,), (high,) = estimate.spread(level)
        label = f"{100 * level:g}% of runs"
        key.append(ax.fill_between(t, low, high, color=shade, alpha=0.1, linewidth=0, label=label))
    return key


def recorded_names(simulation: Replications) -> dict[str, tuple[str, ...]]:
    """The names that each of a simulation's accessors takes."""
    game = simulation.game
    names = {"mean_field": game.mean_fields, "distribution": game.states}
    if isinstance(simulation, Simulation):
        names |= {"control": game.controls, "output": game.outputs}
    return names


def quantities(simulation: Replications) -> list[tuple[str, str]]:
    """The accessor and the name of everything that a simulation recorded."""
    return [(kind, name) for kind, names in recorded_names(simulation).items() for name in names]


def plot_finite_convergence(*studies: Convergence, ax: Axes | None = None) -> Axes:
    """Draw the finite game's errors against the number of players N, on logarithmic axes.

    The legend gives each study's fitted slope, and a dashed line beside each study falls like
    1/N. Errors that were sampled have bars of two standard errors.

    Parameters
    ----------
    *studies : Convergence
        One or more results of `finite.distribution_error` or `finite.value_error`.
    ax : matplotlib.axes.Axes, optional
        The axes to draw into. By default new ones from pyplot.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn into.

    Raises
    ------
    InputError
        If there is no study, or an error is zero and so has no logarithm.
    """
    if not studies or not all(isinstance(study, Convergence) for study in studies):
        raise InputError(f"give results of distribution_error or value_error, got {brief(studies)}")
    ax, key = style.axes(ax), []
    for study, colour in zip(studies, style.class_colours(len(studies)), strict=True):
        if not (study.errors > 0).all():
            raise InputError(f"an error of zero has no logarithm; got {brief(study.errors)}")
        slope = f"slope {study.slope:.2f}".replace("-", "−")
        slope += f" ± {study.slope_error:.2f}" if study.slope_error else ""
        label = f"${study.name}^N$ of {style.plain(study.game_name)}, {slope}"
        bars = 2 * study.standard_errors if study.slope_error else None
        key.append(
            ax.errorbar(study.sizes, study.errors, bars, fmt="o-", color=colour, label=label)
        )
        guide = 2 * study.errors[0] * study.sizes[0] / study.sizes
        (line,) = ax.plot(study.sizes, guide, color="0.5", label="1 / N", **style.DASHED)
    ax.set(xscale="log", yscale="log", xlabel="N", ylabel="mean squared error")
    ticks = np.unique(np.concatenate([study.sizes for study in studies]))
    ticks = ticks[:: len(ticks) // 9 + 1]
    ax.set_xticks(ticks, [f"{size:,}" for size in ticks])
    ax.set_xticks([], minor=True)
    style.legend(ax, [*key, line])
    return ax
