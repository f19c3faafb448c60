"""Choosing one transition in each replica of a block, in proportion to the intensities."""

import itertools
import math
from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import Wiring
from petrijax.sim.kernels.interface import PerReplica, PerTransition, Step
from petrijax.sim.kernels.states import MOST_UNROLLED
from petrijax.support.compiling import barrier


def total(rows: Float[Array, "rows replicas"]) -> PerReplica:
    """The sum over the first axis. Slices fuse with their neighbours, where a reduction cannot."""
    parts = rows if len(rows) <= MOST_UNROLLED else sum(_folded(rows))
    zero = 0 if isinstance(rows, list) else jnp.zeros(rows.shape[1:], rows.dtype)
    return sum(parts, zero)  # type: ignore[arg-type]


def least(rows: Array) -> Array:
    """The minimum over the first axis, by slices as in `total`. It ignores the rules for NaN."""

    def lesser(first: Array, second: Array) -> Array:
        return jnp.where(first < second, first, second)

    if len(rows) <= MOST_UNROLLED:
        return reduce(lesser, rows)
    width = -(-len(rows) // 8)  # eight slices a pass keep the code small; the last two may overlap
    starts = (min(start, len(rows) - width) for start in range(0, len(rows), width))
    return least(barrier(reduce(lesser, (rows[start : start + width] for start in starts))))


def by_rows(term: Callable[..., Array], *arrays: Any) -> Any:
    """`term` of the arrays, for `total` or `least`. Row by row, XLA need not store it first."""
    return list(map(term, *arrays)) if len(arrays[0]) <= MOST_UNROLLED else term(*arrays)


def choose(shares: PerTransition, draw: PerReplica, fires: Bool[Array, " replicas"]) -> PerReplica:
    """The index of a transition drawn in proportion to `shares`; not finite unless it `fires`.

    The index is a quotient because XLA computes those once. It would repeat anything cheaper,
    and so the whole choice, for each place that the firing changes.
    """
    if len(shares) <= MOST_UNROLLED:
        index, _ = search(shares, draw)
    else:
        folded = _folded(shares)
        column, draw = search(sum(folded) / total(shares), draw)
        rows = jnp.take_along_axis(folded, column[None, None], axis=1, mode="clip")[:, 0]
        index = search(rows, draw)[0] * folded.shape[1] + column
    return index.astype(np.float32) / fires.astype(np.float32)


def has_fired(fired: Float[Array, "..."]) -> Bool[Array, "..."]:
    return fired < np.inf


def one_hot(wiring: Wiring, fired: PerReplica) -> Bool[Array, "transitions replicas"]:
    return fired == np.arange(len(wiring.rules), dtype=np.float32)[:, None]


def firings(wiring: Wiring, step: Step) -> PerTransition:
    single = one_hot(wiring, step.fired).astype(float)
    return single if step.leapt is None else single + step.leapt


def is_counted(wiring: Wiring) -> Bool[np.ndarray, " transitions"]:
    """The transitions that have no rate, so that their throughput is a count of firings."""
    return np.array([rule.kind in ("weight", "delay") for rule in wiring.rules], bool)


def search(shares: Any, draw: PerReplica) -> tuple[Int[Array, " replicas"], PerReplica]:
    """The row on which `draw` falls, never one of share 0, and where on it as a fresh draw."""
    index, below = jnp.zeros(draw.shape, np.int32), jnp.zeros_like(draw)
    *sums, above = [*itertools.accumulate(shares)] or [below]
    target = draw * above
    for running in sums:
        index = index + (running <= target).astype(np.int32)
        below = jnp.where(running <= target, running, below)
    for running in reversed(sums):
        above = jnp.where(running <= target, above, running)
    return index, jnp.minimum((target - below) / (above - below), 1 - jnp.finfo(draw.dtype).eps)


def _folded(rows: Float[Array, "rows replicas"]) -> Float[Array, "height width replicas"]:
    """The rows laid out in a near square, for a two-level search (Mauch and Stalzer, 2011)."""
    width = math.isqrt(len(rows) - 1) + 1
    return jnp.pad(rows, ((0, -len(rows) % width), (0, 0))).reshape(-1, width, rows.shape[1])
