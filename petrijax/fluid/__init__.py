"""The continuous net: markings are real numbers, and transitions flow."""

from petrijax.fluid.equation import check_continuous
from petrijax.fluid.questions import FluidResult, steady, transient

__all__ = ["FluidResult", "check_continuous", "steady", "transient"]
