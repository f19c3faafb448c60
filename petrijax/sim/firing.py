"""Choosing and firing one transition in each replica of a block.

Replicas lie on the last axis, so that every operation is a vector instruction.
"""

import itertools
import math
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import ModelError
from petrijax.model import CompiledNet, Wiring
from petrijax.sim.states import MOST_UNROLLED

Marking = Int[Array, "places replicas"]
PerTransition = Float[Array, "transitions replicas"]
PerReplica = Float[Array, " replicas"]

_MOST_COMPARISONS = 12  # for each place; beyond it a table is quicker


def token_type(net: CompiledNet) -> np.dtype:
    """32 bits, which are quicker, unless the net may well outgrow them and JAX has 64."""
    gain = max((tokens for rule in net.wiring.rules for _, tokens in rule.outputs), default=0)
    arcs = (arc for rule in net.wiring.rules for arc in (*rule.inputs, *rule.inhibitors))
    largest = max([gain, np.max(net.marking, initial=0), *(tokens for _, tokens in arcs)])
    if jax.config.read("jax_enable_x64"):
        return np.dtype(np.int64 if gain > 100 or largest >= 2**29 else np.int32)
    if gain >= 2**24 or largest >= 2**30:
        raise ModelError(
            f"{largest} tokens in a place or on an arc are too many for 32 bits; "
            'start with jax.config.update("jax_enable_x64", True)'
        )
    return np.dtype(np.int32)


def initial_marking(net: CompiledNet, replicas: int) -> Marking:
    return jnp.broadcast_to(net.marking[:, None], (len(net.marking), replicas))


def total(rows: Float[Array, "rows replicas"]) -> PerReplica:
    """The sum over the first axis. Slices fuse with their neighbours, where a reduction cannot."""
    parts = rows if len(rows) <= MOST_UNROLLED else sum(_folded(rows))
    return sum(parts, jnp.zeros(rows.shape[1:], rows.dtype))  # type: ignore[arg-type]


def choose(shares: PerTransition, draw: PerReplica, fires: Bool[Array, " replicas"]) -> PerReplica:
    """The index of a transition drawn in proportion to `shares`; not finite unless it `fires`.

    The index is a quotient because XLA computes those once. It would repeat anything cheaper,
    and so the whole choice, for each place that the firing changes.
    """
    if len(shares) <= MOST_UNROLLED:
        index, _ = _search(shares, draw)
    else:
        folded = _folded(shares)
        column, draw = _search(sum(folded) / total(shares), draw)
        rows = jnp.take_along_axis(folded, column[None, None], axis=1, mode="clip")[:, 0]
        index = _search(rows, draw)[0] * folded.shape[1] + column
    return index.astype(np.float32) / fires.astype(np.float32)


def fire(wiring: Wiring, marking: Marking, fired: PerReplica) -> Marking:
    """The markings after the transitions that `choose` gave."""
    transitions, changes = _changes_by_place(wiring)
    if len(transitions) > _MOST_COMPARISONS:
        index = jnp.where(has_fired(fired), fired, len(wiring.rules)).astype(np.int32)
        table = jnp.asarray(wiring.incidence, marking.dtype)
        return marking + jnp.take(table, index, axis=1, fill_value=0)
    for transition, change in zip(transitions, changes.astype(marking.dtype), strict=True):
        marking = marking + jnp.where(fired == transition[:, None], change[:, None], 0)
    return marking


def has_fired(fired: Float[Array, "..."]) -> Bool[Array, "..."]:
    return fired < np.inf


def one_hot(wiring: Wiring, fired: PerReplica) -> Bool[Array, "transitions replicas"]:
    return fired == np.arange(len(wiring.rules), dtype=np.float32)[:, None]


def _search(shares: PerTransition, draw: PerReplica) -> tuple[Int[Array, " replicas"], PerReplica]:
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
    """The rows laid out in a near square, so that two short searches replace a long one."""
    width = math.isqrt(len(rows) - 1) + 1
    return jnp.pad(rows, ((0, -len(rows) % width), (0, 0))).reshape(-1, width, rows.shape[1])


@lru_cache(maxsize=64)
def _changes_by_place(wiring: Wiring) -> tuple[np.ndarray, np.ndarray]:
    """The first transition that changes each place and by how much, then the second, and so on."""
    is_changed = wiring.incidence.T != 0
    order = np.argsort(~is_changed, axis=0, kind="stable")[: is_changed.sum(axis=0).max(initial=0)]
    return order.astype(np.float32), np.take_along_axis(wiring.incidence.T, order, axis=0)
