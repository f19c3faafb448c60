"""Linear systems of Markov chains, solved on the host with NumPy and SciPy."""

from petrijax.exact.linear.choice import eliminate, factor, factor_for_many, factor_for_positive
from petrijax.exact.linear.gth import censor
from petrijax.exact.linear.system import (
    Solver,
    Vector,
    keep_entries,
    outflow,
    reachable,
    restrict,
    sources,
    without_loops,
)

__all__ = [
    "Solver",
    "Vector",
    "censor",
    "eliminate",
    "factor",
    "factor_for_many",
    "factor_for_positive",
    "keep_entries",
    "outflow",
    "reachable",
    "restrict",
    "sources",
    "without_loops",
]
