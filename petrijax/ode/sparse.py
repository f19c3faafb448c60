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
from scipy.sparse import csr_array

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
        return _pattern(matrix.shape, _bytes(*matrix.nonzero()))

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


def _bytes(rows: Table, columns: Table) -> bytes:
    return np.column_stack([rows, columns]).astype(np.int32).tobytes()


def _gathers(owners: Table, count: int) -> list[np.ndarray]:
    """Each table sums groups of one owner's values, until the last leaves one sum for each."""
    order, sizes = np.argsort(owners, kind="stable"), np.bincount(owners, minlength=count)
    width = int(np.clip(sizes.max(initial=1), 1, _GROUP))
    groups = np.maximum(-(-sizes // width), 1)
    rank = np.arange(len(owners)) - np.repeat(sizes.cumsum() - sizes, sizes)
    table = np.full((width, groups.sum()), -1, np.int32)  # which marks padding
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

    def __len__(self) -> int:
        return self.pattern.shape[0]

    def __abs__(self) -> "Sparse":
        return replace(self, values=jnp.abs(self.values))

    def __matmul__(self, other: Float[Array, "columns *batch"]) -> Float[Array, "rows *batch"]:
        return self._product(other, 0)

    def __rmatmul__(self, other: Float[Array, " rows"]) -> Float[Array, " columns"]:
        return self._product(other, 1)

    def at(self, rows: Any, columns: Any) -> Float[Array, "..."]:
        """Entries by their places, which may be outside the pattern."""
        where = np.full(self.pattern.shape, -1, np.int32)
        where[tuple(self.pattern.indices)] = np.arange(len(self.values))
        return jnp.where(where[rows, columns] >= 0, _take(self.values, where[rows, columns]), 0)

    def _product(self, other: Array, axis: int) -> Array:
        (first, *later), batch = self.pattern.gathers[axis], (..., *[None] * (other.ndim - 1))
        # Two gathers side by side are several times quicker than one that reads from another.
        sources = np.append(self.pattern.indices[1 - axis], 0)[first]
        sums = _summed(first[batch], _take(self.values, first)[batch] * _take(other, sources))
        for table in later:
            sums = _summed(table[batch], _take(sums, table))
        return sums


def _take(rows: Array, table: np.ndarray) -> Array:
    if not len(rows):
        return jnp.zeros((*table.shape, *rows.shape[1:]))
    return jnp.asarray(rows).at[table.clip(min=0).astype(np.uint32)].get(mode="promise_in_bounds")


def _summed(table: np.ndarray, terms: Array) -> Array:
    """By slices, since XLA would call a library for a reduction."""
    return sum(jnp.where(table >= 0, terms, 0))  # type: ignore[return-value]


Matrix = Float[Array, "rows columns"] | Sparse


def dense(matrix: Matrix) -> Float[Array, "rows columns"]:
    return matrix.at(slice(None), slice(None)) if isinstance(matrix, Sparse) else matrix


def product(first: Sparse, second: Sparse) -> Sparse:
    (rows, inner), (middle, columns) = first.pattern.indices, second.pattern.indices
    # Each pair of entries that meet adds to one entry of the product.
    left, right = (
        csr_array((np.ones(len(each)), (np.arange(len(each)), each)), (len(each), len(second)))
        for each in (inner, middle)
    )
    ours, theirs = (left @ right.T).nonzero()
    shape = len(first), second.pattern.shape[1]
    places, owners = np.unique(
        rows[ours] * np.int64(shape[1]) + columns[theirs], return_inverse=True
    )
    adding = _pattern((len(places), len(second.values)), _bytes(owners, theirs))
    values = Sparse(adding, _take(first.values, ours)) @ second.values
    return Sparse(_pattern(shape, _bytes(*np.unravel_index(places, shape))), values)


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
