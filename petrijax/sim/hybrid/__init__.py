"""Simulation of nets with fluid places, for the use of the simulator's questions."""

from petrijax.sim.hybrid.handover import (
    has_thresholds,
    pace,
    refuse_fluid_gradients,
    switched,
    walk,
)
from petrijax.sim.hybrid.modes import Fluid, initial_fluid, with_levels

__all__ = [
    "Fluid",
    "has_thresholds",
    "initial_fluid",
    "pace",
    "refuse_fluid_gradients",
    "switched",
    "walk",
    "with_levels",
]
