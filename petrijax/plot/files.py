"""Writing pictures to files."""

import io
import os
from collections.abc import Collection
from pathlib import Path
from typing import TYPE_CHECKING

from petrijax.errors import ModelError
from petrijax.model import Net, drawing
from petrijax.support.extras import require
from petrijax.support.textfiles import FilePath, write_whole

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw(net: Net, path: FilePath) -> None:
    """Write the net's picture to a file.

    Args:
        net: The net, which is shown in its initial marking.
        path: A name that ends in .dot, .gv, .svg or .png. The last two need pygraphviz.

    Returns:
        Nothing.

    Example:
        >>> from pathlib import Path
        >>> pj.plot.draw(pj.example("redundancy"), "net.dot")
        >>> Path("net.dot").read_text().startswith("digraph")
        True
    """
    kind = _kind(path, ("dot", "gv", "svg", "png"))
    dot = net.to_dot()
    write_whole(path, dot if kind in ("dot", "gv") else drawing.render(dot, kind))


def chart_format(path: FilePath) -> str:
    """Check that `save` could write a file, before a long computation.

    Args:
        path: The name of the file.

    Returns:
        "png", "svg" or "pdf". Another extension, or a missing folder, raises `ModelError`.

    Example:
        >>> pj.plot.chart_format("chart.SVG")
        'svg'
    """
    require("matplotlib", extra="plot")
    if not Path(path).parent.is_dir():
        raise ModelError(f"{os.fspath(path)}: cannot be written: its folder does not exist")
    return _kind(path, ("png", "svg", "pdf"))


def save(ax: "Axes", path: FilePath) -> None:
    """Write a chart to a file.

    Args:
        ax: The axes that a chart returned. Their whole figure is written.
        path: A name that ends in .png, .svg or .pdf.

    Returns:
        Nothing.

    Example:
        >>> from pathlib import Path
        >>> result = pj.exact.steady(pj.example("redundancy", failure=1, repair=2))
        >>> pj.plot.save(pj.plot.steady(result), "chart.svg")
        >>> Path("chart.svg").exists()
        True
    """
    picture = io.BytesIO()
    figure = ax.get_figure(root=True)
    assert figure is not None
    figure.savefig(picture, format=chart_format(path), dpi=144, bbox_inches="tight")
    write_whole(path, picture.getvalue())


def _kind(path: FilePath, known: Collection[str]) -> str:
    kind = Path(path).suffix.lower().removeprefix(".")
    if kind not in known:
        raise ModelError(f"{os.fspath(path)}: the name must end in one of .{', .'.join(known)}")
    return kind
