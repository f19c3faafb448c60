"""Checks of the arguments that the simulator's questions share."""

import numbers
from typing import Any

import jax
import numpy as np

from petrijax.errors import ModelError, fail_if
from petrijax.model import check_devices, one_number
from petrijax.sim.runtime.blocks import Tiling

MAX_EVENTS = 10_000_000  # the default for each replica: about a minute for a thousand of them
MOST = 2**30  # replicas and their events are numbered in 32 bits


def check_count(value: Any, what: str, least: int = 1, most: int = MOST) -> int:
    """A concrete whole number; 1e6 counts as one."""
    if isinstance(value, jax.core.Tracer):
        raise ModelError(f"{what} cannot be traced by jit, vmap or grad; pass a Python number")
    number = value.item() if getattr(value, "shape", None) == () else value
    is_number = isinstance(number, numbers.Real) and not isinstance(number, bool)
    if not (is_number and least <= number <= most and number == int(number)):
        raise ModelError(
            f"{what} must be a whole number from {least} to {most:,}, got {value!r:.60}"
        )
    return int(number)


def check_amount(value: Any, what: str, throw: bool, may_be_zero: bool = False) -> Any:
    """A finite positive number, which may be traced; `None` stays as it is."""
    if value is None:
        return None
    number = one_number(value, what)
    is_valid = ((number >= 0) if may_be_zero else (number > 0)) & (number < np.inf)
    demand = f"{what} must be finite and {'not negative' if may_be_zero else 'positive'}"
    if isinstance(number, np.ndarray):
        demand, throw = f"{demand}, got {number:g}", True
    return fail_if(number, ~is_valid, demand, throw=throw, error=ModelError)


def check_tiling(replicas: int, block: Any = None, devices: Any = None) -> Tiling:
    chosen = check_devices(devices)
    if block is not None:
        return Tiling(check_count(block, "block"), chosen)
    platform = chosen[0].platform if chosen else jax.default_backend()
    return Tiling.default(replicas, platform, chosen)
