"""Simulation of many independent replicas."""

from petrijax.sim.accumulation import accumulated, passage
from petrijax.sim.reliability import reliability
from petrijax.sim.results import Estimate, PassageEstimate, Paths, ReliabilityEstimate
from petrijax.sim.runtime.cores import use_all_cores
from petrijax.sim.steady_state import steady
from petrijax.sim.transients import paths, transient

__all__ = [
    "Estimate",
    "PassageEstimate",
    "Paths",
    "ReliabilityEstimate",
    "accumulated",
    "passage",
    "paths",
    "reliability",
    "steady",
    "transient",
    "use_all_cores",
]
