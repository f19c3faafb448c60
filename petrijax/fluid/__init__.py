"""The continuous net: markings are real numbers, and transitions flow."""

from petrijax.fluid.accumulation import accumulated
from petrijax.fluid.questions import FluidResult, steady, transient

__all__ = ["FluidResult", "accumulated", "steady", "transient"]
