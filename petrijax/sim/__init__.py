"""Simulation of many independent replicas."""

from petrijax.sim.reliability import reliability
from petrijax.sim.results import Estimate, Paths, ReliabilityEstimate
from petrijax.sim.runtime.cores import use_all_cores
from petrijax.sim.steady_state import steady
from petrijax.sim.transients import paths, transient

__all__ = [
    "Estimate",
    "Paths",
    "ReliabilityEstimate",
    "paths",
    "reliability",
    "steady",
    "transient",
    "use_all_cores",
]
