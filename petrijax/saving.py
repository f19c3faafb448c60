"""One function that saves nets and fits."""

import os
from pathlib import Path
from typing import Any

from petrijax import formats
from petrijax.errors import ModelError, located
from petrijax.model import Net
from petrijax.support.textfiles import FilePath, write_whole

_MODEL_SUFFIXES = ".toml", ".pnpro", ".pnml", ".xml", ".sbml", ".andl", ".net", ".def"


def save(net: Any, path: FilePath, *, format: str | None = None) -> None:
    """Write a net as a model file, or a fit with its net as a file for `pj.fit.load`.

    What the format cannot hold is an error, and any failure leaves an old file as it was.

    Args:
        net: a net, or any fit.
        path: the file to write.
        format: for a net, "toml", "pnpro" or "pnml"; by default as the path's extension says.

    Returns:
        Nothing.

    Example:
        >>> pj.save(pj.example("line", cap=8), "line.toml")
        >>> pj.load("line.toml").params["cap"]
        8
    """
    if isinstance(net, Net):
        formats.save(net, path, format=format)
        return
    from petrijax.fit.files import dumps  # which a net need not wait for

    with located(os.fspath(path)):
        text = dumps(net)
    check_fit_path(path, format)
    write_whole(path, text)


def check_fit_path(path: FilePath, format: str | None = None) -> None:
    """Refuse a place where a fit cannot go, or where it might replace the model file."""
    with located(os.fspath(path)):
        if format not in (None, "fit") or Path(path).suffix.lower() in _MODEL_SUFFIXES:
            raise ModelError("a fit is not a model file; end its name with .fit, or save fit.net")
        if Path(path).is_dir() or not Path(path).parent.is_dir():
            cause = "this is a folder" if Path(path).is_dir() else "its folder does not exist"
            raise ModelError(f"cannot be written: {cause}")
