"""Sparse matrices of a fixed pattern, and sparse Jacobians.

Products are taken by gathers alone. JAX's own sparse arrays scatter, which XLA's CPU compiler
turns into a loop over the entries.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model.declaration import Static

Table = Int[np.ndarray, " entries"]

_GROUP = 8  # entries that are summed at a time, so that one long row does not pad all the others


@dataclass(frozen=True, eq=False)
class Pattern(Static):
    """Where the entries are."""

    shape: tuple[int, ...]
    places: bytes  # the row and column of each

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Pattern":
        return _pattern(matrix.shape, np.argwhere(matrix).astype(np.int32).tobytes())

    @cached_property
    def indices(self) -> Int[np.ndarray, "2 entries"]:
        return np.frombuffer(self.places, np.int32).reshape(-1, 2).T.copy()

    @cached_property
    def colours(self) -> Int[np.ndarray, " columns"]:
        """A colour for each column, which no row has twice (Curtis, Powell and Reid, 1974)."""
        rows, columns = self.indices
        taken: list[set[int]] = [set() for _ in range(self.shape[0])]
        colours = np.zeros(self.shape[1], np.int32)
        for column in range(len(colours)):
            own = [taken[row] for row in rows[columns == column]]
            used = set().union(*own)
            colours[column] = next(each for each in range(len(used) + 1) if each not in used)
            for each in own:
                each.add(int(colours[column]))
        return colours

    @cached_property
    def gathers(self) -> list[list[np.ndarray]]:
        """For rows and for columns, the tables by which their entries are summed."""
        return [*map(_gathers, self.indices, self.shape)]


@lru_cache(maxsize=16)
def _pattern(shape: tuple[int, ...], places: bytes) -> Pattern:
    return Pattern(shape, places)


def _gathers(owners: Table, count: int) -> list[np.ndarray]:
    """Each table sums groups of one owner's values, until the last leaves one sum for each."""
    order, sizes = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=count)
    width = int(np.clip(sizes.max(initial=1), 1, _GROUP))
    groups = np.maximum(-(-sizes // width), 1)
    rank = np.arange(len(owners)) - np.repeat(sizes.cumsum() - sizes, sizes)
    table = np.full((width, groups.sum()), len(owners), np.int32)  # which points at a last zero
    table[rank % width, np.repeat(groups.cumsum() - groups, sizes) + rank // width] = order
    later = _gathers(np.repeat(np.arange(count), groups), count) if groups.sum() > count else []
    return [table, *later]


class Sparse(eqx.Module):
    """It multiplies vectors and dense matrices by `@`."""

    pattern: Pattern = eqx.field(static=True)
    values: Float[Array, " entries"]

    @classmethod
    def of(cls, matrix: np.ndarray) -> "Sparse":
        return cls(Pattern.of(matrix), jnp.asarray(matrix[matrix != 0], float))

    def __abs__(self) -> "Sparse":
        return replace(self, values=jnp.abs(self.values))

    def __matmul__(self, other: Float[Array, "columns *batch"]) -> Float[Array, "rows *batch"]:
        return self._product(other, 0)

    def __rmatmul__(self, other: Float[Array, " rows"]) -> Float[Array, " columns"]:
        return self._product(other, 1)

    def at(self, rows: Table, columns: Table) -> Float[Array, "..."]:
        """Entries by their places, which may be outside the pattern."""
        where = np.full(self.pattern.shape, len(self.values), np.int32)
        where[tuple(self.pattern.indices)] = np.arange(len(self.values))
        return jnp.append(self.values, 0)[where[rows, columns]]

    def _product(self, other: Array, axis: int) -> Array:
        batch = [1] * (other.ndim - 1)
        terms = self.values.reshape(-1, *batch) * other[self.pattern.indices[1 - axis]]
        for table in self.pattern.gathers[axis]:
            terms = jnp.concatenate([terms, jnp.zeros((1, *other.shape[1:]))])[table].sum(axis=0)
        return terms


Matrix = Float[Array, "rows columns"] | Sparse


def dense(matrix: Matrix) -> Float[Array, "rows columns"]:
    return matrix @ jnp.eye(matrix.pattern.shape[1]) if isinstance(matrix, Sparse) else matrix


def diagonal_of_product(first: Matrix, second: Any) -> Float[Array, " rows"]:
    if not isinstance(first, Sparse):
        return (first * second.T).sum(axis=1)
    products = first.values * second.at(*first.pattern.indices[::-1])
    return replace(first, values=products) @ jnp.ones(first.pattern.shape[1])


def value_and_jacobian(
    function: Callable[[Array], Array], x: Array, pattern: Pattern
) -> tuple[Array, Sparse]:
    """With one pass for each colour of the columns."""
    colours, (rows, columns) = pattern.colours, pattern.indices
    value, linear = jax.linearize(function, x)
    passes = jax.vmap(linear)(jnp.asarray(colours == np.arange(colours.max() + 1)[:, None], float))
    return value, Sparse(pattern, passes[colours[columns], rows])
