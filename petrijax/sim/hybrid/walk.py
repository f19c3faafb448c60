"""The inner loop for nets with fluid places: a piecewise deterministic Markov process."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.draws import Block, exponential
from petrijax.sim.faults import Faults
from petrijax.sim.firing import (
    Marking,
    PerReplica,
    PerTransition,
    has_fired,
    one_hot,
    total,
)
from petrijax.sim.hybrid import straight
from petrijax.sim.hybrid.modes import Flags, Fluid, Mode
from petrijax.sim.hybrid.passes import Passes, Replicas, checked_shares, lost_levels
from petrijax.sim.staging import as_one_kernel
from petrijax.sim.walk import Step, Tally, Walk

_CHUNK = 8
_PASSES_PER_EVENT = 4  # a threshold takes a move, a pass off its edge, and the firing
_EVENTS_PER_SOLVER_PASS = 10  # in max_events, since it costs as much


class _Progress(NamedTuple):
    passes: Int[Array, ""]
    replicas: Replicas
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
    most_passes = max_events * (_PASSES_PER_EVENT if is_straight else 1 / _EVENTS_PER_SOLVER_PASS)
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
        run: Any = partial(Passes(net, block, tally, is_straight).run, now.left)
        start = now.replicas._replace(elapsed=zero, sums=nothing)
        end, (fired, elapsed) = jax.lax.scan(run, start, np.arange(_CHUNK) == _CHUNK - 1)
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

    replicas = Replicas(
        marking=marking,
        fluid=mode.fluid,
        speeds=(zero,) * len(fluid.levels),
        budget=exponential(block.draw(np.zeros(1, np.int32)))[0].astype(float),
        draws=jnp.ones(len(zero), np.int32),
        elapsed=zero,
        sums=nothing,
        is_busy=block.is_real,
        is_halted=zero > 0,
    )
    start = _Progress(
        passes=jnp.int32(0),
        replicas=replicas,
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
    lately = None if window is None else end.lately * net.wiring.is_immediate[:, None] / window
    return Walk(last.marking, last.sums, end.events, faults, last.fluid, lately)


def _diagnose(mode: Mode, end: _Progress, is_exhausted: Bool[Array, ""]) -> Faults:
    levels, wiring, last = mode.fluid.levels, mode.wiring, end.replicas
    state, speeds = mode.at(levels), last.speeds
    shares, is_wrong = checked_shares(mode, levels, is_exact=True)
    is_weightless = state.vanishing() & (total(shares) == 0) & last.is_halted
    is_lost = jnp.stack(lost_levels(mode, speeds)) & last.is_halted & ~state.vanishing()

    def culprits(among: Flags) -> tuple[Bool[Array, " transitions"], Bool[Array, " levels"]]:
        """What one of these replicas has lately fired or, if nothing, the levels that it moves."""
        replica = jnp.argmax(among)
        fired = one_hot(wiring, end.fired[:, replica]).any(axis=1) & among.any()
        moving = jnp.stack(speeds)[:, replica] != 0
        return fired, (moving | ~moving.any()) & among.any() & ~fired.any()

    faults = {
        "runaway": is_lost.any(axis=1),
        "law": (is_wrong & last.is_halted).any(axis=1),
        "weightless": (state.enablings() & is_weightless).any(axis=1) & wiring.is_immediate,
    }
    faults["chatter"], faults["stalled"] = culprits(end.patience < 0)
    faults["exhausted"], faults["stiff"] = culprits(last.is_busy & is_exhausted)
    return faults
