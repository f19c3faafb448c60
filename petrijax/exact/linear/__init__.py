"""Linear systems of Markov chains, solved on the host with NumPy and SciPy."""

from petrijax.exact.linear.choice import factor
from petrijax.exact.linear.elimination import censor
from petrijax.exact.linear.system import (
    Solver,
    Vector,
    outflow,
    reachable,
    restrict,
    select,
    sources,
)

__all__ = [
    "Solver",
    "Vector",
    "censor",
    "factor",
    "outflow",
    "reachable",
    "restrict",
    "select",
    "sources",
]
