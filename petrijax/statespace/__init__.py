"""Exploring and numbering a net's markings in NumPy: all of them, or the most promising."""

from petrijax.statespace.best_first import Region, explore_best_first
from petrijax.statespace.breadth_first import Graph, block_size, default_limit, explore
from petrijax.statespace.columns import Columns
from petrijax.statespace.explorer import Markings
from petrijax.statespace.numbering import keys_of

__all__ = [
    "Columns",
    "Graph",
    "Markings",
    "Region",
    "block_size",
    "default_limit",
    "explore",
    "explore_best_first",
    "keys_of",
]
