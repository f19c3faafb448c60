"""Means and standard errors of independent samples, in NumPy or in JAX."""

import itertools
import math
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.errors import is_traced

Fields = dict[str, Any]  # arrays by name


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


def jackknife(figures: Callable[[Fields], Fields], batches: Fields) -> tuple[Fields, Fields]:
    """A function of the means of independent batches, and its errors by Tukey's jackknife.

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
