"""Charts of the engines' answers. Each takes `ax=`, and returns the axes that it drew on."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from petrijax.errors import ModelError
from petrijax.plot.axes import Z95, Selection, axes, chosen, curve, legend, line_style, literals
from petrijax.results import Passage, Reliability, Result
from petrijax.sim import Paths

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Results = Result | Mapping[str, Result]  # one, or several by label


def steady(results: Results, names: Selection = None, *, ax: "Axes | None" = None) -> "Axes":
    """Bars of steady states side by side, with the 95% intervals of simulated ones.

    Args:
        results: One steady state, or several of one net by label.
        names: The places, transitions or measures to show; by default the first 20 places.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
        >>> [round(float(bar.get_height()), 6) for bar in pj.plot.steady(result).patches]
        [2.0, 1.0]
    """
    labelled = _labelled(results, has_times=False)
    shown = chosen(next(iter(labelled.values())), names)
    ax = axes(ax, ylabel="long-run mean", width=max(6.4, 2 + 0.14 * len(shown) * len(labelled)))
    width, handles = 0.8 / len(labelled), {}
    for i, (label, result) in enumerate(labelled.items()):
        errors = None if result.stderr is None else [Z95 * result.stderr[name] for name in shown]
        centres = np.arange(len(shown)) - 0.4 + (i + 0.5) * width
        handles[label] = ax.bar(centres, [result[name] for name in shown], width, yerr=errors)
    slanted = {"rotation": 45, "ha": "right"} if sum(map(len, shown)) > 40 else {}
    ax.set_xticks(range(len(shown)), literals(shown), **slanted)  # type: ignore[arg-type]
    legend(ax, handles)
    return ax


def transient(
    results: Results,
    names: Selection = None,
    *,
    band: Literal["interval", "std"] = "interval",
    ax: "Axes | None" = None,
) -> "Axes":
    """Means over time, each with a band.

    Args:
        results: One transient or set of totals, or several of one net by label.
        names: The places, transitions or measures to show; by default the first 20 places.
        band: "interval" for a simulation's 95% interval, or "std" for one standard deviation.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=2)
        >>> result = pj.exact.transient(net, np.linspace(0, 2, 21))
        >>> pj.plot.transient(result, "up", band="std").get_ylabel()
        'mean ± standard deviation'
    """
    if band not in ("interval", "std"):
        raise ModelError(f"band must be 'interval' or 'std', got {band!r}")
    labelled = _labelled(results, has_times=True)
    quantity = "total" if next(iter(labelled.values())).is_accumulated else "mean"
    ax = axes(ax, "time", "mean ± standard deviation" if band == "std" else quantity)
    handles: dict[str, Any] = {}
    for name in chosen(next(iter(labelled.values())), names):
        for label, result in labelled.items():
            spread, scale = (result.std, 1) if band == "std" else (result.stderr, Z95)
            margin = scale * spread[name] if spread is not None and name in spread else None
            title = name if len(labelled) == 1 else f"{name}, {label}"
            handles[title] = curve(ax, result.times, result[name], margin, len(handles))
    legend(ax, handles)
    return ax


def reliability(result: Reliability, *, ax: "Axes | None" = None) -> "Axes":
    """R(t) and A(t), with the 95% intervals of simulated ones.

    Args:
        result: What `reliability` of an engine gave when it was asked for `times`.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=2)
        >>> len(pj.plot.reliability(pj.exact.reliability(net, "up >= 1", [0, 1, 2])).lines)
        2
    """
    if result.times is None:
        raise ModelError("R(t) and A(t) can be plotted only for a result with times")
    ax = axes(ax, "time", "probability")
    handles: dict[str, Any] = {}
    for title, name in (("R(t)", "reliability"), ("A(t)", "point_availability")):
        margin = None if result.stderr is None else Z95 * getattr(result.stderr, name)
        handles[title] = curve(ax, result.times, result[name], margin, len(handles))
    legend(ax, handles)
    return ax


def passage(result: Passage, *, ax: "Axes | None" = None) -> "Axes":
    """The chance of having reached the target by each time, with its 95% interval if simulated.

    Args:
        result: What `passage` of an engine gave when it was asked for `times`.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=2)
        >>> len(pj.plot.passage(pj.exact.passage(net, "up == 0", [0, 1, 2])).lines)
        1
    """
    if result.times is None:
        raise ModelError("the cdf can be plotted only for a result with times")
    ax = axes(ax, "time", "probability of having reached the target")
    curve(ax, result.times, result.cdf, result.stderr and Z95 * result.stderr["cdf"], 0)
    return ax


def paths(
    result: Paths, names: Selection = None, *, replicas: int = 5, ax: "Axes | None" = None
) -> "Axes":
    """Single runs of a simulation, with a colour for each name.

    Args:
        result: What `pj.sim.paths` gave.
        names: The places, transitions or measures to show; by default the first 20 places.
        replicas: How many runs to show, from the first.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> runs = pj.sim.paths(pj.example("redundancy"), np.linspace(0, 1e5, 50), key=0)
        >>> len(pj.plot.paths(runs, "up", replicas=3).lines)
        3
    """
    ax = axes(ax, "time")
    order, handles = np.argsort(result.times), {}
    for i, name in enumerate(chosen(result, names)):
        steps = "default" if name in result.names.levels else "steps-post"
        values = np.asarray(result[name])[:replicas, order].T
        look = {"drawstyle": steps, "alpha": 0.6, "linewidth": 1, **line_style(i)}
        handles[name] = ax.plot(result.times[order], values, **look)[0]
    legend(ax, handles)
    return ax


def distribution(results: Results, place: str, *, ax: "Axes | None" = None) -> "Axes":
    """The long-run probability of each number of tokens in a place.

    Args:
        results: One steady state, or several by label: exact ones, or simulated with
            `distribution=`.
        place: The place's name.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
        >>> len(pj.plot.distribution(result, "up").patches)
        4
    """
    labelled = _labelled(results, has_times=False)
    ax = axes(ax, f"tokens in {place}", "probability")
    width, handles = 0.8 / len(labelled), {}
    for i, (label, result) in enumerate(labelled.items()):
        if not hasattr(result, "distribution"):
            raise ModelError(f"{label!r} has no distribution; the exact engine and simulation do")
        chances = np.asarray(result.distribution(place))
        handles[label] = ax.bar(np.arange(len(chances)) - 0.4 + (i + 0.5) * width, chances, width)
    ax.locator_params(axis="x", integer=True)
    legend(ax, handles)
    return ax


def _labelled(results: Results, *, has_times: bool) -> Mapping[str, Result]:
    labelled = results if isinstance(results, Mapping) else {results.engine: results}
    if not labelled:
        raise ModelError("there is no result to plot")
    for label, result in labelled.items():
        if np.ndim(result.marking) != 1 + has_times or (result.times is not None) != has_times:
            wanted = "transient" if has_times else "steady state"
            raise ModelError(f"this chart takes one {wanted} for each label, and {label!r} is not")
    return labelled
