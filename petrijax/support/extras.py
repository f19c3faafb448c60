"""Importing the libraries that only some features need."""

import importlib
from types import ModuleType


class MissingExtraError(ImportError):
    """A feature needs a library that is not installed."""


def require(module: str, *, extra: str, package: str | None = None) -> ModuleType:
    """Import `module`, or say how to install it; `package` is its name for pip, if another."""
    try:
        return importlib.import_module(module)
    except ImportError:
        package = package or module.partition(".")[0]
        raise MissingExtraError(
            f"this needs {package}: run `pip install {package}`, "
            f'or `pip install ".[{extra}]"` in a clone of petrijax'
        ) from None
