"""Pictures of nets, through Graphviz, and charts of results, through matplotlib."""

from petrijax.plot.files import chart_format, draw, save
from petrijax.plot.results import distribution, paths, reliability, steady, transient
from petrijax.plot.studies import history, sensitivities, sweep

__all__ = [
    "chart_format",
    "distribution",
    "draw",
    "history",
    "paths",
    "reliability",
    "save",
    "sensitivities",
    "steady",
    "sweep",
    "transient",
]
