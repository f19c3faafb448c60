"""Exact answers, from the Markov chain on a net's reachable markings."""

from petrijax.exact.accumulation import accumulated, passage
from petrijax.exact.inspection import Chain, chain
from petrijax.exact.means import ExactResult
from petrijax.exact.questions import reliability, steady, transient

__all__ = [
    "Chain",
    "ExactResult",
    "accumulated",
    "chain",
    "passage",
    "reliability",
    "steady",
    "transient",
]
