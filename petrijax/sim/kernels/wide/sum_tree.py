"""Choosing a transition by a tree of sums (Wong and Easton, SIAM J. Comput. 9, 1980).

Each node is summed afresh from its children, so no rounding error builds up, and a rate of 1e-9
is not lost when one of 1e9 comes and goes.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from petrijax.sim.kernels.selection import search
from petrijax.support.compiling import barrier

_MOST_CHILDREN = 16


class Nodes(NamedTuple):
    """A node's weight sums those of its children that have the highest rank, if there are ranks."""

    weight: Float[Array, "*nodes"]
    rank: Int[Array, "*nodes"] | None


Tree = tuple[Nodes, ...]  # by level, from the leaves to the children of the root


def build(leaves: Nodes) -> Tree:
    """The tree over leaves that lie along the first axis."""
    depth = math.ceil(math.log(max(len(leaves.weight), 2), _MOST_CHILDREN))
    width = math.ceil(len(leaves.weight) ** (1 / depth))
    missing = [(0, width**depth - len(leaves.weight)), *[(0, 0)] * (leaves.weight.ndim - 1)]
    levels = [jax.tree.map(lambda rows: jnp.pad(rows, missing), leaves)]
    for _ in range(depth - 1):
        children = [_part(levels[-1], slice(first, None, width)) for first in range(width)]
        levels.append(barrier(_parent(children)))
    return tuple(levels)


def root(tree: Tree) -> Nodes:
    return _parent(_children(tree, len(tree) - 1, 0))


def with_leaf(tree: Tree, index: Int[Array, ""], node: Nodes) -> Tree:
    levels = list(tree)
    for level in range(len(tree)):
        levels[level] = jax.tree.map(lambda row, x: put(row, index, x), tree[level], node)  # noqa: B023
        index = index // _width(tree)
        node = _parent(_children(tuple(levels), level, index)) if level + 1 < len(tree) else node
    return tuple(levels)


def choose(tree: Tree, draw: Float[Array, ""]) -> Int[Array, ""]:
    """A leaf of the highest rank, in proportion to its weight."""
    index = jnp.uint32(0)
    for level in reversed(range(len(tree))):
        child, draw = search(_shares(_children(tree, level, index)), draw)
        index, draw = barrier((index * _width(tree) + child.astype(index.dtype), draw))
    return index


def put(rows: Array, index: Int[Array, ""], row: Array) -> Array:
    """An update in place. `at[].set` would be a scatter, for which XLA leaves a native function."""
    return jax.lax.dynamic_update_index_in_dim(rows, row.astype(rows.dtype), index, 0)


def _width(tree: Tree) -> int:
    return len(tree[-1].weight)


def _part(nodes: Nodes, index: int | slice) -> Nodes:
    def take(rows: Array) -> Array:
        if isinstance(index, int):
            return rows[index]
        return jax.lax.slice_in_dim(rows, index.start, None, index.step)

    return jax.tree.map(take, nodes)


def _children(tree: Tree, level: int, parent: Int[Array, ""] | int) -> list[Nodes]:
    width = _width(tree)
    row = jax.tree.map(
        lambda rows: jax.lax.dynamic_slice_in_dim(rows, parent * width, width), tree[level]
    )
    return [_part(row, child) for child in range(width)]


def _highest(children: list[Nodes]) -> Array | None:
    ranks = [child.rank for child in children if child.rank is not None]
    return reduce(jnp.maximum, ranks) if ranks else None


def _shares(children: list[Nodes]) -> list[Array]:
    highest = _highest(children)
    if highest is None:
        return [child.weight for child in children]
    return [jnp.where(child.rank == highest, child.weight, 0) for child in children]


def _parent(children: list[Nodes]) -> Nodes:
    shares = _shares(children)
    while len(shares) > 1:  # in pairs, which need not wait for each other
        shares = [*map(jnp.add, shares[::2], shares[1::2]), *shares[len(shares) // 2 * 2 :]]
    return Nodes(shares[0], _highest(children))
