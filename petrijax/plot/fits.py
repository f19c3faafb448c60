"""Charts that hold a fit against the data, or against simulations that it has not seen."""

from typing import TYPE_CHECKING, Any

import numpy as np

from petrijax import sim
from petrijax.errors import ModelError
from petrijax.model.arguments import check_count
from petrijax.model.tunables import with_values
from petrijax.plot.axes import MOST_NAMES, Z95, axes, curve, legend, line_style, literals

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from petrijax.fit import Calibration, LearnedFit

_SEED = 2**31 - 1  # of the fresh points and their simulations
_DOTS: dict[str, Any] = {"fmt": "o", "markersize": 4}


def calibration(fit: "Calibration", *, ax: "Axes | None" = None) -> "Axes":
    """The observations as dots, with any 95% error bars, against the fitted model.

    Args:
        fit: What `pj.fit.params`, `pj.fit.path` or `pj.fit.events` gave.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes.

    Example:
        >>> fit = pj.fit.params(pj.example("redundancy", n=1), {"available": 0.9}, "repair")
        >>> round(float(pj.plot.calibration(fit).patches[0].get_height()), 6)
        0.9
    """
    if not hasattr(fit, "observed"):
        raise ModelError(f"expected a fit to observations, got {fit!r:.60}")
    values, times, errors = fit.observed
    names = list(values)[:MOST_NAMES]
    ax, handles = axes(ax, "" if times is None else "time"), dict[str, Any]()
    for index, name in enumerate(names):
        seen, model = np.ravel(values[name]), fit.result[name]
        margin = Z95 * np.ravel(errors[name]) if errors and name in errors else None
        if times is None:
            handles["model"] = ax.bar(index, model, color="C0")
            handles["data"] = ax.errorbar([index], seen, margin, color="black", **_DOTS)
            continue
        at = np.broadcast_to(times, np.shape(values[name]))
        ax.errorbar(at.ravel(), seen, margin, color=line_style(index)["color"], **_DOTS)
        for xs, ys in zip(*np.atleast_2d(at, np.broadcast_to(model, at.shape)), strict=True):
            handles[name] = curve(ax, xs, ys, None, index)
            handles[name].set_marker("")
    if times is None:
        ax.set_xticks(range(len(names)), literals(names))
    legend(ax, handles)
    return ax


def held_out(fit: "LearnedFit", *, points: int = 8, ax: "Axes | None" = None) -> "Axes":
    """Predicted against simulated steady states, at fresh points of a fit's ranges.

    A fit that was learned up to a time is compared at that time.

    Args:
        fit: What `pj.fit.flows` gave.
        points: How many points to simulate, if anything varies.
        ax: Matplotlib axes to draw on; by default those of a new figure.

    Returns:
        The axes. A perfect fit lies on their diagonal.

    Example:
        >>> fit = pj.fit.flows(pj.example("line"), key=0)
        >>> pj.plot.held_out(fit).get_ylabel()
        'predicted'
    """
    if not hasattr(fit, "law"):
        raise ModelError(f"expected learned flows, got {fit!r:.60}")
    from petrijax.fit.learned.ranges import named, scatter  # which other charts need not wait for

    count, ranges = check_count(points, "points"), fit._ranges
    span, pairs = fit.span, []
    for row in scatter(ranges, count, _SEED).tolist() if ranges else [[]]:
        values = named(ranges, row)
        net = with_values(fit.net, values)
        if span is None:
            pairs.append((sim.steady(net, key=_SEED), fit.steady(values)))
        else:
            pairs.append((sim.transient(net, [span], key=_SEED), fit.transient([span], values)))
    ax, handles = axes(ax, "simulated", "predicted"), {}
    ax.axline((0, 0), slope=1, color="grey", linewidth=0.8)
    for field, label in ("marking", "places"), ("throughput", "throughputs"):
        rows = [[getattr(each, field) for each in (*pair, pair[0].stderr)] for pair in pairs]
        simulated, predicted, error = np.swapaxes(rows, 0, 1).reshape(3, -1)
        handles[label] = ax.errorbar(simulated, predicted, xerr=Z95 * error, **_DOTS)
    legend(ax, handles)
    return ax
