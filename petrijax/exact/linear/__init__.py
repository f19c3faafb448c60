"""Linear systems of Markov chains, solved on the host with NumPy and SciPy."""

from petrijax.exact.linear.choice import factor
from petrijax.exact.linear.gth import censor
from petrijax.exact.linear.system import (
    Solver,
    Vector,
    keep_entries,
    outflow,
    reachable,
    restrict,
    sources,
)

__all__ = [
    "Solver",
    "Vector",
    "censor",
    "factor",
    "keep_entries",
    "outflow",
    "reachable",
    "restrict",
    "sources",
]
