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
    """Write the net's picture, as DOT, SVG or PNG by the file's extension."""
    kind = _kind(path, ("dot", "gv", "svg", "png"))
    dot = net.to_dot()
    write_whole(path, dot if kind in ("dot", "gv") else drawing.render(dot, kind))


def chart_format(path: FilePath) -> str:
    """The format in which `save` would write this file; it raises if `save` could not."""
    require("matplotlib", extra="plot")
    if not Path(path).parent.is_dir():
        raise ModelError(f"{os.fspath(path)}: cannot be written: its folder does not exist")
    return _kind(path, ("png", "svg", "pdf"))


def save(ax: "Axes", path: FilePath) -> None:
    """Write a chart, as PNG, SVG or PDF by the file's extension."""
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
