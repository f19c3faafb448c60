"""Rare failures, by importance sampling of regenerative cycles.

It runs in NumPy: the walkers thin out and merge from step to step, which fixed shapes cannot
follow, and their weights need 64 bits whatever JAX has.
"""

from petrijax.sim.reliability.rare.figures import estimate

KINDS = ("rate", "hazard", "weight")  # of transition: the cycles are those of a Markov chain

__all__ = ["KINDS", "estimate"]
