"""The inner loop for nets with fluid places: a piecewise deterministic Markov process.

In each pass a replica does one thing. It fires an immediate transition, or moves off an edge
without time passing, or lets time pass, which may end in a timed firing.
"""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree

from petrijax.model import CompiledNet
from petrijax.sim.draws import Bits, Block, exponential, uniform
from petrijax.sim.faults import Faults
from petrijax.sim.firing import (
    Marking,
    PerReplica,
    PerTransition,
    choose,
    fire,
    has_fired,
    intensities,
    is_immediate,
    one_hot,
    total,
)
from petrijax.sim.hybrid import curved, straight
from petrijax.sim.hybrid.flows import velocity
from petrijax.sim.hybrid.modes import Fluid, Mode, Rows, limit
from petrijax.sim.staging import as_one_kernel
from petrijax.sim.walk import Step, Tally, Walk

Flags = Bool[Array, " replicas"]
Sums = PyTree[Float[Array, "... replicas"]]

_CHUNK = 8
_PASSES_PER_EVENT = 4  # a threshold takes a move, a pass off its edge, and the firing
_EVENTS_PER_SOLVER_STEP = 10  # in max_events, since it costs as much


class _Replicas(NamedTuple):
    marking: Marking
    fluid: Fluid
    budget: PerReplica  # the integral of the total rate that is left until the next timed firing
    elapsed: PerReplica  # in this chunk
    sums: Sums
    is_busy: Flags
    is_halted: Flags  # by a fault, in the state where `_diagnose` will find it


class _Progress(NamedTuple):
    passes: Int[Array, ""]
    replicas: _Replicas
    left: PerReplica
    events: Int[Array, " replicas"]
    fired: Float[Array, "chunk replicas"]
    lately: PerTransition | None  # the firings within the window
    patience: PerReplica  # the passes still allowed before time must pass


@as_one_kernel
def fluid_walk(
    net: CompiledNet,
    marking: Marking,
    fluid: Fluid,
    block: Block,
    duration: Float[Array, ""],
    max_events: Int[Array, ""],
    tally: Tally,
    window: Float[Array, ""] | None,
) -> Walk:
    """As the walk of a net without fluid. `tally` is handed a net that holds the levels.

    Given a `window`, the walk also gives the rate of immediate firings in so much time at its end.
    """
    zero = jnp.zeros(marking.shape[1])
    mode = Mode(net, marking, fluid).refreshed()
    nothing = jax.tree.map(
        jnp.zeros_like, tally(mode.net_at(fluid.levels), Step(marking, zero, zero, zero))
    )
    is_straight = straight.is_straight(mode.wiring, "measures" in nothing)
    most_passes = max_events * (_PASSES_PER_EVENT if is_straight else 1 / _EVENTS_PER_SOLVER_STEP)
    most_passes = jnp.minimum(most_passes, 2**30)
    gain = int(net.wiring.incidence.max(initial=0))
    most_tokens = max(jnp.iinfo(marking.dtype).max - _CHUNK * gain, -1)

    def patience(marking: Marking) -> PerReplica:
        return most_passes / 200 + 10_000 + 4 * total(marking.astype(float))

    def goes_on(now: _Progress) -> Bool[Array, ""]:
        replicas = now.replicas
        is_sound = (replicas.marking.max(initial=0) <= most_tokens) & ~replicas.is_halted.any()
        has_room = (now.passes <= most_passes) & (now.patience >= 0).all()
        return replicas.is_busy.any() & is_sound & has_room

    def run_chunk(now: _Progress) -> _Progress:
        run = partial(_pass, net, tally, is_straight, now.left)
        bits = block.draw(now.passes + 1 + np.arange(_CHUNK, dtype=np.int32))
        end, (fired, elapsed) = jax.lax.scan(
            run, now.replicas._replace(elapsed=zero, sums=nothing), bits
        )
        lately = now.lately
        if lately is not None:
            counted = jnp.where(now.left - elapsed < window, fired, np.inf)
            lately += sum(one_hot(net.wiring, each).astype(np.int32) for each in counted)
        # A level that explodes or chatters lets ever less time pass, rather than none.
        spent = duration - now.left
        is_stalled = end.is_busy & (spent + end.elapsed == spent)
        return _Progress(
            passes=now.passes + _CHUNK,
            replicas=end._replace(sums=jax.tree.map(jnp.add, now.replicas.sums, end.sums)),
            left=jnp.maximum(now.left - end.elapsed, 0),
            events=now.events + total(has_fired(fired).astype(np.int32)),
            fired=fired,
            lately=lately,
            patience=jnp.where(is_stalled, now.patience - _CHUNK, patience(end.marking)),
        )

    budget = exponential(block.draw(np.zeros(1, np.int32)))[0]
    start = _Progress(
        passes=jnp.int32(0),
        replicas=_Replicas(marking, mode.fluid, budget, zero, nothing, block.is_real, zero > 0),
        left=duration + zero,
        events=zero.astype(np.int32),
        fired=jnp.full((_CHUNK, len(zero)), np.inf, np.float32),
        lately=None if window is None else jnp.zeros((len(net.rates), len(zero)), np.int32),
        patience=patience(marking),
    )
    end = jax.lax.while_loop(goes_on, run_chunk, start)
    last = end.replicas
    faults = _diagnose(Mode(net, last.marking, last.fluid), end, end.passes > most_passes)
    faults["overflow"] = (last.marking > most_tokens).any(axis=1)
    lately = None if window is None else end.lately * is_immediate(net.wiring)[:, None] / window
    return Walk(last.marking, last.sums, end.events, faults, last.fluid, lately)


def _pass(
    net: CompiledNet, tally: Tally, is_straight: bool, left: PerReplica, now: _Replicas, bits: Bits
) -> tuple[_Replicas, tuple[PerReplica, PerReplica]]:
    mode, left = Mode(net, now.marking, now.fluid), jnp.maximum(left - now.elapsed, 0)
    levels = now.fluid.levels
    vanishing = mode.at(levels).vanishing()
    speeds = velocity(mode, levels)
    sides = _nudged(mode, speeds)
    is_nudged = ~vanishing & _any(
        [abs(a - b) > 0 for a, b in zip(sides, now.fluid.sides, strict=True)]
    )
    is_lost = ~vanishing & ~is_nudged & _any(_lost(mode, speeds))
    moves = now.is_busy & ~vanishing & ~is_nudged & ~is_lost & (left > 0)

    allowed = jnp.where(moves, left, 0)
    speeds = tuple(jnp.where(moves, speed, 0) for speed in speeds)
    if is_straight:
        move = straight.move(mode, speeds, now.budget, allowed)
    else:
        move = curved.move(mode, speeds, now.budget, allowed, "measures" in now.sums)
    time = jnp.where(moves, move.time, 0)
    arrived = mode.moved(_select(moves, move.path(1), levels), [hit & moves for hit in move.hits])

    # A timed transition fires as the net stood on the way, before any side changed.
    end = arrived.fluid.levels
    shares, is_wrong = _shares(mode, end, is_straight)
    rate = total(shares)
    is_halted = (
        now.is_busy & ~is_nudged & (is_lost | is_wrong.any(axis=0) | (vanishing & (rate == 0)))
    )
    is_due = moves & move.fires
    fires = now.is_busy & (vanishing | is_due) & (rate > 0) & ~is_halted
    fired = choose(shares, uniform(bits), fires)

    sums = tally(
        mode.net_at(end),
        Step(now.marking, 0 * time, jnp.where(vanishing & fires, 1 / rate, 0), fired),
    )
    nodes, weights = np.polynomial.legendre.leggauss((straight if is_straight else curved).NODES)
    for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
        stay = Step(now.marking, time * weight / 2, time * weight / 2, time + np.inf)
        part = tally(mode.net_at(mode.clip(move.path((1 + node) / 2))), stay)
        sums = jax.tree.map(lambda a, b: a + jnp.where(time > 0, b, 0), sums, part)

    marking = fire(net.wiring, now.marking, fired)
    fluid = arrived.fluid._replace(
        sides=_select(is_nudged, sides, arrived.fluid.sides),
        peak=reduce(jnp.maximum, map(abs, end), now.fluid.peak),
        stride=jnp.where(moves, move.stride, now.fluid.stride),
    )
    fluid = Mode(net, marking, fluid).refreshed().fluid
    after = _Replicas(
        marking=marking,
        fluid=fluid._replace(sides=_select(is_halted, now.fluid.sides, fluid.sides)),
        budget=jnp.where(is_due, exponential(bits), now.budget - jnp.where(moves, move.hazard, 0)),
        elapsed=jnp.where(moves & (time == left), np.inf, now.elapsed + time),
        sums=jax.tree.map(jnp.add, now.sums, sums),
        is_busy=now.is_busy & (vanishing | is_nudged | moves) & ~is_halted,
        is_halted=now.is_halted | is_halted,
    )
    return after, (fired, after.elapsed)


def _nudged(mode: Mode, speeds: Rows) -> Rows:
    """The sides, with those on an edge moved one step the way that the levels are heading."""

    def nudged(edge: int, side: PerReplica) -> PerReplica:
        slope = mode.slope(edge, mode.fluid.levels, speeds)
        heading = jnp.where(jnp.isnan(slope), side, jnp.sign(slope))
        return jnp.where(abs(side) < 2, side + jnp.sign(heading - side), side)

    return tuple(nudged(edge, side) for edge, side in enumerate(mode.fluid.sides))


def _lost(mode: Mode, speeds: Rows) -> list[Flags]:
    """For each level, whether it or its velocity is no longer finite."""
    pairs = zip(mode.fluid.levels, speeds, strict=True)
    return [~(abs(level) < limit() / 2) | ~jnp.isfinite(speed) for level, speed in pairs]


def _shares(mode: Mode, levels: Rows, is_exact: bool) -> tuple[PerTransition, Array]:
    """The intensities, and which are wrong by more than the error in the levels explains."""
    shares = intensities(mode.at(levels))
    slack = 0.0
    if not is_exact:
        slack = jnp.nan_to_num(abs(intensities(mode.at(curved.perturbed(levels))) - shares))
    is_lawful = (shares >= -slack) & (shares < jnp.finfo(shares.dtype).max / (len(shares) + 1))
    return jnp.maximum(shares, 0), ~is_lawful


def _diagnose(mode: Mode, end: _Progress, is_exhausted: Bool[Array, ""]) -> Faults:
    levels, wiring, last = mode.fluid.levels, mode.wiring, end.replicas
    state, speeds = mode.at(levels), velocity(mode, levels)
    shares, is_wrong = _shares(mode, levels, is_exact=True)
    is_weightless = state.vanishing() & (total(shares) == 0) & last.is_halted
    is_lost = jnp.stack(_lost(mode, speeds)) & last.is_halted & ~state.vanishing()

    def culprits(among: Flags) -> tuple[Bool[Array, " transitions"], Bool[Array, " levels"]]:
        """What one of these replicas has lately fired or, if nothing, the levels that it moves."""
        replica = jnp.argmax(among)
        fired = one_hot(wiring, end.fired[:, replica]).any(axis=1) & among.any()
        moving = jnp.stack(speeds)[:, replica] != 0
        return fired, (moving | ~moving.any()) & among.any() & ~fired.any()

    faults = {
        "runaway": is_lost.any(axis=1),
        "law": (is_wrong & last.is_halted).any(axis=1),
        "weightless": (state.enablings() & is_weightless).any(axis=1) & is_immediate(wiring),
    }
    faults["chatter"], faults["stalled"] = culprits(end.patience < 0)
    faults["exhausted"], faults["stiff"] = culprits(last.is_busy & is_exhausted)
    return faults


def _any(flags: list[Flags]) -> Flags:
    return reduce(jnp.logical_or, flags)


def _select(condition: Flags, chosen: Rows, otherwise: Rows) -> Rows:
    return tuple(jnp.where(condition, a, b) for a, b in zip(chosen, otherwise, strict=True))
