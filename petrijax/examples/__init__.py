"""The nets that ship with petrijax."""

from importlib import resources
from typing import Any

from petrijax.errors import ModelError, suggest
from petrijax.formats import loads
from petrijax.model import Net


def example_names() -> list[str]:
    """The nets that ship with petrijax.

    Returns:
        Their names, in alphabetical order.

    Example:
        >>> "workshop" in pj.example_names()
        True
    """
    files = (file.name for file in resources.files(__name__).iterdir())
    return sorted(name.removesuffix(".toml") for name in files if name.endswith(".toml"))


def example_text(name: str) -> str:
    """An example's model file, from which to start your own.

    Args:
        name: One of `example_names()`.

    Returns:
        The text, in TOML.

    Example:
        >>> print(pj.example_text("redundancy").splitlines()[0])
        name = "Active redundancy"
    """
    if name not in example_names():
        raise ModelError(f"there is no example named {name!r}; {suggest(name, example_names())}")
    return resources.files(__name__).joinpath(f"{name}.toml").read_text(encoding="utf-8")


def example(name: str, **params: Any) -> Net:
    """One of the nets that ship with petrijax.

    Args:
        name: One of `example_names()`.
        params: Values in place of its parameters' own.

    Returns:
        The net.

    Example:
        >>> pj.example("redundancy", n=5).marking.tolist()
        [5, 0]
    """
    return loads(example_text(name), **params)
