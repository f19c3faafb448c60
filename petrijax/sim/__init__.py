"""Simulation of many independent replicas."""

from petrijax.sim.estimate import Estimate, Paths
from petrijax.sim.long_run import steady
from petrijax.sim.reliability import ReliabilityEstimate, reliability
from petrijax.sim.transients import paths, transient

__all__ = [
    "Estimate",
    "Paths",
    "ReliabilityEstimate",
    "paths",
    "reliability",
    "steady",
    "transient",
]
