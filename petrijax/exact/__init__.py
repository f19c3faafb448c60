"""Exact answers, from the Markov chain on a net's reachable markings."""

from petrijax.exact.inspection import Chain, chain
from petrijax.exact.means import ExactResult
from petrijax.exact.questions import reliability, steady, transient

__all__ = ["Chain", "ExactResult", "chain", "reliability", "steady", "transient"]
