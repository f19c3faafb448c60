"""Long-run figures of reliability, which are ratios, and their errors by Tukey's jackknife."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import is_traced
from petrijax.sim.kernels.interface import Fields
from petrijax.support.arithmetic import mean_time


def long_run_figures(up: Any, down: Any, failures: Any) -> Fields:
    """The figures, from the times spent up and down and the failures in between."""
    return {
        "availability": mean_time(up, up + down),
        "unavailability": mean_time(down, up + down),
        "mut": mean_time(up, failures),
        "mdt": mean_time(down, failures),
        "mtbf": mean_time(up + down, failures),
    }


def jackknife(figures: Callable[[Fields], Fields], batches: Fields) -> tuple[Fields, Fields]:
    """A function of the means of independent batches, and its standard errors.

    The batches lie on the last axis. The function must broadcast over it.
    """
    xp, count = jnp if is_traced(batches) else np, next(iter(batches.values())).shape[-1]
    means = {name: each.mean(axis=-1, keepdims=True) for name, each in batches.items()}
    others = {
        name: (each.sum(axis=-1, keepdims=True) - each) / (count - 1)
        for name, each in batches.items()
    }

    def error(value: Any, without_one: Any) -> Any:
        # In units of the value, since the square of 1e-30 is lost in 32 bits.
        unit = xp.where((value != 0) & (value < xp.inf), value, 1)
        relative = xp.where(without_one == value, 1, without_one / unit)
        with np.errstate(invalid="ignore"):
            spread = relative.std(axis=-1) * abs(unit[..., 0]) * (count - 1) ** 0.5
        return xp.where(xp.isinf(relative).any(axis=-1), xp.inf, spread)

    values = figures(means)
    fixed = jax.lax.stop_gradient if xp is jnp else lambda tree: tree
    errors = jax.tree.map(error, fixed(values), figures(fixed(others)))
    return {name: value[..., 0] for name, value in values.items()}, errors
