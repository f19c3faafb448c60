"""Charts of fits and parameter studies. Each takes `ax=`, and returns the axes that it drew on."""

import itertools
from typing import TYPE_CHECKING, Any

import numpy as np

from petrijax.errors import ModelError
from petrijax.plot.axes import MOST_NAMES, Z95, Selection, axes, curve, legend, literals
from petrijax.studies import Sensitivities, Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from petrijax.fit import Calibration, DescentFit


def history(fit: "DescentFit | Calibration", *, ax: "Axes | None" = None) -> "Axes":
    """The loss at each step of a descent.

    Args:
        fit: What `pj.fit.speeds` or `pj.fit.params` gave.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit = pj.fit.params(pj.example("redundancy", n=1), {"available": 0.9}, "repair")
        >>> pj.plot.history(fit).get_ylabel()
        'loss'
    """
    if not hasattr(fit, "history"):
        raise ModelError("only a fit by descent has a history")
    ax = axes(ax, "step", "loss")
    losses = np.asarray(fit.history)
    curve(ax, np.arange(len(losses)), losses, None, 0)
    ax.locator_params(axis="x", integer=True)
    if (losses > 0).any():
        ax.set_yscale("log")
    return ax


def sensitivities(result: Sensitivities, *, ax: "Axes | None" = None) -> "Axes":
    """The elasticities as bars, the largest on top.

    Args:
        result: What `pj.sensitivities` gave.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> ranking = pj.sensitivities(pj.example("redundancy", n=1), "available")
        >>> pj.plot.sensitivities(ranking).get_xlabel()
        'elasticity of available'
    """
    names = list(result.elasticities)[:MOST_NAMES]
    ax = axes(ax, f"elasticity of {result.quantity}")
    errors = result.stderr and [Z95 * result.stderr[name] for name in names]
    ax.barh(range(len(names)), [result.elasticities[name] for name in names], xerr=errors)
    ax.set_yticks(range(len(names)), literals(names))
    ax.yaxis.set_inverted(True)
    ax.axvline(0, color="black", linewidth=0.8)
    return ax


def sweep(result: Sweep, names: Selection = None, *, ax: "Axes | None" = None) -> "Axes":
    """Quantities against the sweep's longest axis, with a curve for each value of the others.

    Args:
        result: What `pj.sweep` gave.
        names: The quantities to show; by default as many of the first as can be told apart.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> swept = pj.sweep(pj.example("redundancy"), {"n": [1, 2, 3]}, quantities="up")
        >>> pj.plot.sweep(swept).get_xlabel()
        'n'
    """
    grid = [*result.grid.items(), *([] if result.times is None else [("time", result.times)])]
    along = max(range(len(grid)), key=lambda axis: len(grid[axis][1]))
    label, x = grid.pop(along)
    # Past what a legend can hold, evenly spaced values stand for the rest.
    most = max(int(MOST_NAMES ** (1 / max(len(grid), 1))), 2)
    picks = (np.unique(np.linspace(0, len(values) - 1, most).astype(int)) for _, values in grid)
    others = list(itertools.product(*picks))
    names = result.quantities[: max(10 // len(others), 1)] if names is None else names
    shown = [names] if isinstance(names, str) else list(names)
    ax = axes(ax, label, shown[0] if len(shown) == 1 else "")
    handles: dict[str, Any] = {}
    for name, index in itertools.product(shown, others):
        line = (*index[:along], slice(None), *index[along:])
        margin = None if result.stderr is None else Z95 * result.stderr[name][line]
        settings = [f"{key}={values[i]:.4g}" for (key, values), i in zip(grid, index, strict=True)]
        title = ", ".join([name] * (len(shown) > 1) + settings)
        handles[title] = curve(ax, x, result[name][line], margin, len(handles))
    if np.min(x) > 0 and np.max(x) >= 100 * np.min(x) and np.median(x) < np.mean(x) / 2:
        ax.set_xscale("log")
    if len(handles) > 1:
        legend(ax, handles)
    return ax
