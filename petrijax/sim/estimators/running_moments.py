"""Statistics over replicas that merge block by block, so memory does not grow with their number."""

import itertools
import math
import operator
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.sim.faults import Faults, either
from petrijax.sim.kernels.interface import Fields
from petrijax.sim.runtime.philox import Block


class RunningMoments(eqx.Module):
    """Means and centred sums of squares of named arrays, laid end to end as columns.

    `cross` has the centred products of the first columns, the covariates, with all of them. A
    transient puts time in front of every array.
    """

    shapes: tuple[tuple[str, tuple[int, ...]], ...] = eqx.field(static=True)
    count: Float[Array, "*times 1"]
    mean: Float[Array, "*times columns"]
    square: Float[Array, "*times columns"]
    cross: Float[Array, "*times covariates columns"]

    @classmethod
    def of(
        cls, values: Fields, is_real: Bool[Array, " replicas"], covariates: Fields | None = None
    ) -> "RunningMoments":
        """The sample of one block, from arrays that have the replicas on their last axis."""
        fields = (covariates or {}) | values
        columns = jnp.concatenate([each.reshape(-1, len(is_real)) for each in fields.values()])
        count = is_real.sum(keepdims=True, dtype=float)
        # Taking out the first replica leaves a constant exactly constant.
        shifted = jnp.where(is_real, columns - columns[:, :1], 0)
        offset = shifted.sum(axis=1) / jnp.maximum(count, 1)
        centred = jnp.where(is_real, shifted - offset[:, None], 0)
        leading = centred[: sum(len(each) for each in (covariates or {}).values())]
        return cls(
            shapes=tuple((name, each.shape[:-1]) for name, each in fields.items()),
            count=count,
            mean=columns[:, 0] + offset,
            square=(centred**2).sum(axis=1),
            cross=jnp.matmul(leading, centred.T, precision="highest"),
        )

    def merge(self, other: "RunningMoments") -> "RunningMoments":
        """Both samples as one, by Chan, Golub and LeVeque (1979); in NumPy if they are its."""
        count = self.count + other.count
        share = other.count / count.clip(min=1)
        gap = other.mean - self.mean
        weighted = gap * share * self.count
        between = weighted[..., : self.cross.shape[-2], None] * gap[..., None, :]
        return replace(
            self,
            count=count,
            mean=self.mean + gap * share,
            square=self.square + other.square + gap * weighted,
            cross=self.cross + other.cross + between,
        )

    @property
    def stderr(self) -> Float[Array, "*times columns"]:
        return (self.square / (self.count * (self.count - 1))) ** 0.5

    def columns(self, name: str) -> slice:
        return _slices(self.shapes)[name]

    def split(self, columns: Float[Array, "... columns"]) -> Fields:
        """Any array over the columns, such as `mean` or `stderr`, by name."""
        slices = _slices(self.shapes)
        return {
            name: columns[..., slices[name]].reshape((*columns.shape[:-1], *shape))
            for name, shape in self.shapes
        }


@lru_cache(maxsize=64)
def _slices(shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> dict[str, slice]:
    ends = itertools.accumulate((math.prod(shape) for _, shape in shapes), initial=0)
    spans = zip(shapes, itertools.pairwise(ends), strict=True)
    return {name: slice(*span) for (name, _), span in spans}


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
