"""Pictures of nets, through Graphviz, and charts of results, through matplotlib."""

from petrijax.plot.files import chart_format, draw, save
from petrijax.plot.fits import calibration, held_out
from petrijax.plot.results import distribution, passage, paths, reliability, steady, transient
from petrijax.plot.studies import history, sensitivities, sweep

__all__ = [
    "calibration",
    "chart_format",
    "distribution",
    "draw",
    "held_out",
    "history",
    "passage",
    "paths",
    "reliability",
    "save",
    "sensitivities",
    "steady",
    "sweep",
    "transient",
]
