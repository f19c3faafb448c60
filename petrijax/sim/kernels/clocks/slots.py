"""The clocks of a block of replicas: a row of slots for each delay, the oldest clock first.

A delay's first `running` slots count down. Those after them, up to `drawn`, are paused or were
drawn ahead of need. A step draws one delay in each replica, so that a net of many delays pays for
one; no time passes until every running clock has been drawn.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.kernels.clocks.capacity import ClockedNet
from petrijax.sim.kernels.clocks.sampling import Variates, sample
from petrijax.sim.kernels.interface import Draw, Flags, Indices, PerReplica
from petrijax.sim.kernels.selection import by_rows, choose, least, total
from petrijax.sim.kernels.states import SharingState
from petrijax.sim.runtime.philox import Bits, uniform
from petrijax.support.arithmetic import rounding
from petrijax.support.compiling import barrier

PerSlot = Float[Array, "slots replicas"]
Luck = Callable[[], Bits]  # called only where there is a tie to break
PerDelay = Int[Array, "delays replicas"]


def tie_tolerance() -> float:
    """Times that differ by this share are the same. It allows for a million roundings."""
    return max(1e-11, rounding())


class Clocks(NamedTuple):
    remaining: PerSlot
    drawn: PerDelay
    running: PerDelay
    lost: PerSlot | None  # to rounding, in 32 bits: Kahan's compensation of `remaining`
    lengths: PerSlot | None  # for gradients: each draw, until its clock fires or is replaced


class Alarm(NamedTuple):
    """When the next clock is due: negative while one is still to be drawn, infinite if none runs.

    Rounding may have made that early by up to `leeway`.
    """

    time: PerReplica
    leeway: PerReplica
    times: PerSlot  # of each clock; infinite unless it runs


class _Layout(NamedTuple):
    owner: Int[np.ndarray, "slots 1"]  # which delay each slot belongs to
    rank: Int[np.ndarray, "slots 1"]  # its place in that delay's row
    first: Int[np.ndarray, " delays"]
    capacity: Int[np.ndarray, "delays 1"]


def no_clocks(net: CompiledNet, replicas: int, xp: Any = jnp) -> Clocks | None:
    """The clocks before any has started, or `None` for a net without delays."""
    if not isinstance(net, ClockedNet):
        return None
    times = xp.zeros((sum(net.capacity), replicas), jax.dtypes.canonicalize_dtype(float))
    counts = xp.zeros((len(net.capacity), replicas), np.int32)
    lost, lengths = times if times.dtype == np.float32 else None, times if net.scored else None
    return Clocks(times, counts, counts, lost, lengths)


def wind(
    state: SharingState, clocks: Clocks, unit: Variates, is_active: Flags, *, draws_ahead: bool
) -> tuple[Clocks, Flags, Draw | None]:
    """Start and stop clocks as the state demands, and try to draw one where that is of use.

    It returns the clocks, the replicas that tried, and for a gradient what they drew.
    """
    net, layout, count = state.net, _layout(state.net), len(clocks.drawn)
    index = np.arange(count, dtype=np.int32)[:, None]
    running = barrier(state.running_clocks(at_most_one=len(layout.owner) == count))
    forgets = np.array([[net.wiring.rules[i].memory == "enabling"] for i in net.wiring.delayed])
    is_cut = forgets & (running < clocks.running)
    drawn = barrier(jnp.where(is_cut, jnp.minimum(clocks.drawn, running), clocks.drawn))

    # The first slot that should be running and is empty; failing that, one for a spare draw.
    def place_in_line(drawn: Array, running: Array, first: Array, capacity: Array) -> Array:
        is_wanted = drawn < jnp.minimum(running + draws_ahead, capacity)
        return jnp.where(is_wanted, drawn + jnp.where(drawn < running, first, first + slots), none)

    slots, none = len(layout.owner), 2 * len(layout.owner)
    turn = least(by_rows(place_in_line, drawn, running, layout.first[:, None], layout.capacity))
    slot = barrier(jnp.where(is_active, jnp.where(turn < slots, turn, turn - slots), slots))
    which = barrier(_owner(net, slot))
    length, shift = sample(net, which, unit)
    chosen, slot = barrier(
        (jnp.where(length >= 0, which, count), jnp.where(length >= 0, slot.astype(float), -1))
    )

    is_filled, delay = _numbers(net) == slot, barrier(length + shift)
    after = Clocks(
        remaining=jnp.where(is_filled, delay, clocks.remaining),
        drawn=drawn + (index == chosen),
        running=running,
        lost=None if clocks.lost is None else jnp.where(is_filled, 0, clocks.lost),
        lengths=None if clocks.lengths is None else jnp.where(is_filled, length, clocks.lengths),
    )
    if clocks.lengths is None:
        return after, which < count, None
    replaced, unspent = (
        least(jnp.where(is_filled, each, np.inf)) for each in (clocks.lengths, clocks.remaining)
    )
    return after, which < count, Draw(chosen, length, *barrier((replaced, unspent)))


def alarm(net: CompiledNet, clocks: Clocks) -> Alarm:
    is_running = _layout(net).rank < _spread(net, clocks.running)
    times, tolerances = barrier(jnp.where(is_running, clocks.remaining, np.inf)), _tolerances(net)
    spare = barrier(least(by_rows(jnp.subtract, clocks.drawn, clocks.running)))
    time = barrier(jnp.where(spare < 0, -1, barrier(least(times))))
    if tolerances is None:
        return Alarm(time, jnp.zeros_like(time), times)
    latest = least(by_rows(jnp.add, times, tolerances))
    return Alarm(time, barrier(jnp.where((time >= 0) & (time < np.inf), latest - time, 0)), times)


def elapse(
    net: CompiledNet, clocks: Clocks, due: Alarm, time: PerReplica, rings: Flags, luck: Luck
) -> tuple[Clocks, PerReplica]:
    """The clocks after `time`, and what then fires in the replicas flagged; elsewhere infinity."""
    layout, tolerances = _layout(net), _tolerances(net)
    earliest = due.times if tolerances is None else due.times - tolerances
    latest = barrier(jnp.where(rings, due.time + due.leeway, -np.inf))
    slot = _winner(net, earliest, latest, luck)
    owner = barrier(_owner(net, slot.astype(np.int32)))

    spent, lost = jnp.where(due.times < np.inf, time, 0), clocks.lost
    remaining = clocks.remaining - (spent if lost is None else spent + lost)
    if lost is not None:
        lost = spent + lost - (clocks.remaining - remaining)
    if lost is not None or tolerances is not None:
        # Clocks that tie become exactly equal, so their rounding errors do not build up.
        remaining = jnp.where((earliest <= latest) | (remaining < 0), 0, remaining)

    def closed_up(rows: PerSlot) -> PerSlot:
        """The slots after the one that fired move up."""
        is_last = layout.rank == layout.capacity[layout.owner[:, 0]] - 1
        following = jnp.where(is_last, 0, jnp.concatenate([rows[1:], rows[:1]]))
        return jnp.where((layout.owner == owner) & (_numbers(net) >= slot), following, rows)

    has_fired = np.arange(len(clocks.drawn), dtype=np.int32)[:, None] == owner
    lost, lengths = jax.tree.map(closed_up, (lost, clocks.lengths))
    remaining = closed_up(remaining) if len(remaining) > len(has_fired) else remaining
    after = Clocks(remaining, clocks.drawn - has_fired, clocks.running - has_fired, lost, lengths)
    transition = _look_up([*net.wiring.delayed, len(clocks.drawn)], owner).astype(np.float32)
    return after, jnp.where(owner < len(clocks.drawn), transition, np.inf)


def is_ringing(net: CompiledNet, clocks: Clocks) -> Flags:
    """Whether a clock that tied with the last to fire is still due."""
    is_live = _layout(net).rank < _spread(net, jnp.minimum(clocks.drawn, clocks.running))
    return barrier(least(jnp.where(is_live, clocks.remaining, 1)) == 0)


def crowded(net: CompiledNet, clocks: Clocks) -> Bool[Array, "delays replicas"]:
    """Where a delay needs more clocks than it has room for. Such a replica goes no further."""
    return clocks.running > _layout(net).capacity


def oldest(net: CompiledNet, clocks: Clocks) -> Float[Array, "... delays replicas"]:
    """The time that remains on each delay's first clock."""
    return clocks.remaining[..., _layout(net).first, :]


def _winner(net: CompiledNet, earliest: PerSlot, latest: PerReplica, luck: Luck) -> PerReplica:
    """The slot that fires: of those due, one of the highest priority, evenly. Else their number."""
    slots, owner = len(earliest), _layout(net).owner
    # Under twice the slots, this sum tells that one clock alone is due, and which.
    terms = by_rows(
        lambda t, code: jnp.where(t <= latest, code, 0), earliest, _numbers(net) + slots
    )
    code = barrier(total(terms))

    def break_ties() -> PerReplica:
        is_due = earliest <= latest
        priorities = [-net.wiring.rules[index].priority for index in net.wiring.delayed]
        if len(set(priorities)) > 1:
            order = np.unique(priorities, return_inverse=True)[1].astype(np.int32)[owner]
            is_due &= order == barrier(least(jnp.where(is_due, order, slots)))
        return choose(barrier(is_due.astype(code.dtype)), uniform(luck()), code > 0).astype(
            code.dtype
        )

    slot = jax.lax.cond((code >= 2 * slots).any(), break_ties, lambda: code - slots)
    return barrier(jnp.where(code > 0, slot, slots))


def _numbers(net: CompiledNet) -> Float[np.ndarray, "slots 1"]:
    """As floats, since a vector instruction compares numbers as wide as those that it selects."""
    return np.arange(len(_layout(net).owner), dtype=jax.dtypes.canonicalize_dtype(float))[:, None]


def _owner(net: CompiledNet, slot: Indices) -> Indices:
    return _look_up([*_layout(net).owner[:, 0], len(net.wiring.delayed)], slot)


def _tolerances(net: CompiledNet) -> Float[Array, "slots 1"] | None:
    """Only bounded delays have atoms. Another's mean may be far above most of its draws."""
    families = [str(net.wiring.rules[index].family) for index in net.wiring.delayed]
    is_bounded = np.isin(families, ["det", "uniform", "triangular", "truncated_exponential"])
    means = 1 / net.rates[np.array(net.wiring.delayed)]
    tolerances = tie_tolerance() * jnp.where(is_bounded, means, 0)
    return tolerances[_layout(net).owner] if is_bounded.any() else None


def _spread(net: CompiledNet, rows: Array) -> Array:
    """A row for each slot, from one for each delay."""
    owner = _layout(net).owner[:, 0]
    return rows if len(rows) in (1, len(owner)) else jnp.take(rows, owner, axis=0, mode="clip")


def _look_up(table: list[int], index: Indices) -> Indices:
    is_identity = table == [*range(len(table))]
    return index if is_identity else jnp.take(np.array(table, np.int32), index, mode="clip")


def _layout(net: CompiledNet) -> _Layout:
    return _layout_of(cast(ClockedNet, net).capacity)


@lru_cache(maxsize=64)
def _layout_of(capacities: tuple[int, ...]) -> _Layout:
    capacity = np.array(capacities)
    first, owner = np.cumsum(capacity) - capacity, np.repeat(np.arange(len(capacity)), capacity)
    rank = np.arange(len(owner)) - first[owner]
    arrays = owner[:, None], rank[:, None], first, capacity[:, None]
    return _Layout(*(each.astype(np.int32) for each in arrays))
