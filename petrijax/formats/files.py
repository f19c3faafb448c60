"""Loading and saving nets."""

import os
from typing import Any

from petrijax.errors import ModelError, located, suggest
from petrijax.formats import toml
from petrijax.model import Net
from petrijax.textfiles import FilePath, read_text, write_whole


def loads(text: str, **params: Any) -> Net:
    """The net that `text` describes, with `params` in place of its parameters' values."""
    tables = toml.read(text.removeprefix("\ufeff"))
    declared = tables.get("parameters", {})
    if params and isinstance(declared, dict):
        for name in params.keys() - declared.keys():
            raise ModelError(f"unknown parameter {name!r}; {suggest(name, declared)}")
        tables["parameters"] = declared | params
    return Net(**tables)


def load(path: FilePath, net_name: str | None = None, /, **params: Any) -> Net:
    """The net in a file, with `params` in place of its parameters' values."""
    with located(os.fspath(path)):
        net = loads(read_text(path), **params)
        if net_name not in (None, net.name):
            raise ModelError(f"there is no net {net_name!r}; the one here is {net.name!r}")
        return net


def save(net: Net, path: FilePath) -> None:
    """Write a net's model file. A failure leaves any old file as it was."""
    write_whole(path, toml.write(net))
