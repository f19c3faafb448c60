"""What all charts share: axes, legends and the choice of names."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from petrijax.results import Quantities, normal_quantile
from petrijax.support.extras import require

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Selection = str | Sequence[str] | None

Z95 = normal_quantile(0.95)
MOST_NAMES = 20  # shown by default; more could not be told apart


def axes(ax: "Axes | None", xlabel: str = "", ylabel: str = "", width: float = 6.4) -> "Axes":
    if ax is None:
        pyplot = require("matplotlib.pyplot", extra="plot")
        ax = pyplot.subplots(figsize=(width, 3.6), layout="constrained")[1]
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def chosen(result: Quantities, names: Selection) -> list[str]:
    """The names asked for, or else the first places."""
    if names is None:
        return [*result.names.levels, *result.names.places][:MOST_NAMES]
    return [names] if isinstance(names, str) else list(names)


def line_style(index: int) -> dict[str, Any]:
    """Matplotlib has ten colours, so later lines change their dashes."""
    return {"color": f"C{index % 10}", "linestyle": ["-", "--", ":", "-."][index // 10 % 4]}


def curve(ax: "Axes", xs: Any, ys: Any, margin: Any, index: int) -> Any:
    """A line with a band of ± `margin`, in the style of the `index`-th line."""
    order, style = np.argsort(xs), line_style(index)
    x, y = np.asarray(xs)[order], np.asarray(ys)[order]
    if margin is not None:
        half = np.asarray(margin)[order]
        ax.fill_between(x, y - half, y + half, color=style["color"], alpha=0.2, linewidth=0)
    return ax.plot(x, y, marker="o" if len(x) <= 12 else "", markersize=3, **style)[0]


def legend(ax: "Axes", handles: Mapping[str, Any]) -> None:
    """A legend beside the axes, where it hides nothing."""
    columns = 1 + (len(handles) - 1) // 14
    ax.legend(
        handles.values(),
        literals(handles),
        loc="upper left",
        bbox_to_anchor=(1, 1),
        frameon=False,
        ncols=columns,
    )


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return "".join(filter(str.isprintable, text)).replace("$", r"\$")


def literals(texts: Iterable[str]) -> list[str]:
    return [literal(text) for text in texts]
