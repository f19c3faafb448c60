"""What all charts share: axes, legends and the choice of names."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

from petrijax.extras import require
from petrijax.results import Quantities

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Selection = str | Sequence[str] | None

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
