"""Stochastic and fluid Petri nets on JAX.

Names load on first use, so that `petrijax --help` does not wait for JAX.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from petrijax import blocks, exact, fit, fluid, moments, plot, sim, structure, studies
    from petrijax.errors import AnalysisError, ModelError
    from petrijax.examples import example, example_names, example_text
    from petrijax.formats import load, loads
    from petrijax.model import Net
    from petrijax.results import Passage, Reliability, Result, compare
    from petrijax.saving import save
    from petrijax.studies import sensitivities, sweep
    from petrijax.support.tables import Table

__version__ = "0.1.0"

__all__ = [
    "AnalysisError",
    "ModelError",
    "Net",
    "Passage",
    "Reliability",
    "Result",
    "Table",
    "blocks",
    "compare",
    "exact",
    "example",
    "example_names",
    "example_text",
    "fit",
    "fluid",
    "load",
    "loads",
    "moments",
    "plot",
    "save",
    "sensitivities",
    "sim",
    "structure",
    "studies",
    "sweep",
]

_HOMES = {
    "AnalysisError": "errors",
    "ModelError": "errors",
    "Net": "model",
    "Passage": "results",
    "Reliability": "results",
    "Result": "results",
    "Table": "support.tables",
    "compare": "results",
    "example": "examples",
    "example_names": "examples",
    "example_text": "examples",
    "load": "formats",
    "loads": "formats",
    "save": "saving",
    "sensitivities": "studies",
    "sweep": "studies",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f"petrijax.{_HOMES[name]}"), name)
    if name in __all__:
        return importlib.import_module(f"petrijax.{name}")
    raise AttributeError(f"module 'petrijax' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
