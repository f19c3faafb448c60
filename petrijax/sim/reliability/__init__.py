"""Availability, mean times and reliability by simulation, of rare failures too."""

from petrijax.sim.reliability.estimate import ReliabilityEstimate
from petrijax.sim.reliability.question import reliability

__all__ = ["ReliabilityEstimate", "reliability"]
