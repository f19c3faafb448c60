"""The nets that ship with petrijax."""

from importlib import resources
from typing import Any

from petrijax.errors import ModelError, suggest
from petrijax.formats import loads
from petrijax.model import Net


def example_names() -> list[str]:
    files = (file.name for file in resources.files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def example_text(name: str) -> str:
    """An example's model file."""
    if name not in example_names():
        raise ModelError(f"there is no example named {name!r}; {suggest(name, example_names())}")
    return resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def example(name: str, **params: Any) -> Net:
    """An example net, with `params` in place of its parameters' values."""
    return loads(example_text(name), **params)
