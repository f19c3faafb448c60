"""Pictures of nets, through Graphviz, and charts of results, through matplotlib."""

from petrijax.plot.answers import distribution, paths, reliability, steady, transient
from petrijax.plot.files import chart_format, draw, save

__all__ = [
    "chart_format",
    "distribution",
    "draw",
    "paths",
    "reliability",
    "save",
    "steady",
    "transient",
]
