"""What is kept of a block of replicas. It merges, so memory does not grow with their number."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from petrijax.sim.faults import Faults, either
from petrijax.sim.runtime.philox import Block
from petrijax.support.statistics import RunningMoments


class Statistics(NamedTuple):
    """All that a job keeps of its replicas."""

    sample: RunningMoments
    events: Array  # of all the replicas together
    longest: Int[Array, ""]  # the events of the busiest one
    faults: Faults
    kept: Any = None  # arrays with a column for each of a few replicas, 0 in those not yet run

    @classmethod
    def of(
        cls, sample: RunningMoments, events: Int[Array, " replicas"], faults: Faults
    ) -> "Statistics":
        return cls(sample, events.sum(dtype=counter_type()), events.max(), faults)

    def merge(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.sample.merge(other.sample),
            self.events + other.events,
            self.longest.clip(min=other.longest),
            either(self.faults, other.faults),
            jax.tree.map(operator.add, self.kept, other.kept),
        )


def columns_of(values: Any, block: Block, replicas: Int[Array | np.ndarray, " columns"]) -> Any:
    """From arrays over a block, the columns of these replicas; 0 for those that it lacks."""
    index = replicas - block.numbers[0]
    inside = index.clip(0, len(block.numbers) - 1)
    is_here = (index == inside) & block.is_real[inside]
    return jax.tree.map(lambda rows: jnp.where(is_here, rows[..., inside], 0), values)


def counter_type() -> Any:
    """What counts events: a float in single precision, where an integer would wrap."""
    return np.int64 if jax.config.read("jax_enable_x64") else np.float32
