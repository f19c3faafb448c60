"""The simulator's inner loop: Gillespie's direct method for a block of replicas."""

from collections.abc import Callable
from typing import Any, NamedTuple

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
    choose,
    fire,
    has_fired,
    one_hot,
    total,
)
from petrijax.sim.staging import as_one_kernel, once
from petrijax.sim.states import state_of


class Step(NamedTuple):
    """A stay in one marking, and the firing that ends it.

    A transition's intensity times `exposure` is its expected number of firings in the step. In a
    tangible marking `exposure` is `time`; in a vanishing one `time` is 0.
    """

    marking: Marking
    time: PerReplica
    exposure: PerReplica
    fired: PerReplica


Tally = Callable[[CompiledNet, Step], PyTree[Float[Array, "... replicas"]]]


class Walk(NamedTuple):
    marking: Marking
    sums: PyTree[Float[Array, "... replicas"]]
    events: Int[Array, " replicas"]
    faults: Faults
    fluid: Any = None  # the levels, in a net that has any
    lately: Any = None  # such a net's recent rate of immediate firings, if asked for


class _Progress(NamedTuple):
    steps: Int[Array, ""]
    marking: Marking
    left: PerReplica
    sums: PyTree[Float[Array, "... replicas"]]
    events: Int[Array, " replicas"]
    fired: Float[Array, "chunk replicas"]
    patience: PerReplica  # the immediate firings still allowed before time must pass


@as_one_kernel
def walk(
    net: CompiledNet,
    marking: Marking,
    block: Block,
    duration: Float[Array, ""],
    max_events: Int[Array, ""],
    tally: Tally,
    chunk: int = 32,
) -> Walk:
    """Run each replica for `duration`, to a tangible marking, and sum `tally` over its steps.

    Random numbers are drawn, and the end is looked for, once every `chunk` steps. The clock and
    the sums restart with each chunk, so that small terms are not lost beside large ones.
    """
    zero = jnp.zeros(marking.shape[1])
    nothing = jax.tree.map(jnp.zeros_like, tally(net, Step(marking, zero, zero, zero)))
    gain = int(net.wiring.incidence.max(initial=0))
    most_tokens = max(jnp.iinfo(marking.dtype).max - chunk * gain, -1)

    def patience(marking: Marking) -> PerReplica:
        # An immediate transition may rightly move all the tokens, one at a time.
        return max_events / 50 + 4 * total(marking.astype(float)) if net.wiring.immediate else zero

    def goes_on(now: _Progress) -> Bool[Array, ""]:
        is_sound = (now.marking.max(initial=0) <= most_tokens) & (now.patience >= 0).all()
        return has_fired(now.fired[-1]).any() & (now.steps <= max_events) & is_sound

    def run_chunk(now: _Progress) -> _Progress:
        def run_step(carry: Any, draws: tuple[PerReplica, Bits]) -> tuple[Any, PerReplica]:
            marking, elapsed, sums = carry
            step = _step(net, marking, now.left - elapsed, block.is_real, *draws)
            sums = jax.tree.map(jnp.add, sums, tally(net, step))
            return (fire(net.wiring, marking, step.fired), elapsed + step.time, sums), step.fired

        bits = block.draw(now.steps + np.arange(chunk, dtype=np.int32))
        draws = exponential(bits), bits
        (marking, elapsed, sums), fired = jax.lax.scan(
            run_step, (now.marking, zero, nothing), draws
        )
        events = total(has_fired(fired).astype(np.int32))
        is_stalled = (elapsed == 0) & bool(net.wiring.immediate)
        return _Progress(
            steps=now.steps + chunk,
            marking=marking,
            left=now.left - elapsed,
            sums=jax.tree.map(jnp.add, now.sums, sums),
            events=now.events + events,
            fired=fired,
            patience=jnp.where(is_stalled, now.patience - events, patience(marking)),
        )

    start = _Progress(
        steps=jnp.int32(0),
        marking=marking,
        left=jnp.where(block.is_real, duration, zero),
        sums=nothing,
        events=zero.astype(np.int32),
        fired=jnp.zeros((chunk, len(zero)), np.float32),
        patience=patience(marking),
    )
    end = jax.lax.while_loop(goes_on, run_chunk, start)
    faults = _diagnose(net, end, block.is_real, max_events)
    faults["overflow"] = (end.marking > most_tokens).any(axis=1)
    return Walk(end.marking, end.sums, end.events, faults)


def _step(
    net: CompiledNet,
    marking: Marking,
    left: PerReplica,
    is_real: Array,
    delay: PerReplica,
    bits: Bits,
) -> Step:
    state = state_of(net, marking)
    shares = state.intensities()
    has_laws = any(rule.law for rule in net.wiring.rules)
    # A wrong hazard halts its replica, in the marking where `_diagnose` will find it.
    rate = total(jnp.where(shares < 0, np.nan, shares) if has_laws else shares)
    wait = delay / jnp.where(rate < np.inf, jnp.abs(rate), 0)
    # Selections, because a minimum takes five instructions to pass NaN on.
    fires = wait < left
    time = once(jnp.where(fires, wait, jnp.where(left > 0, left, 0)))
    exposure = time
    if net.wiring.immediate:
        vanishing = state.vanishing()
        fires = jnp.where(vanishing, (wait < np.inf) & is_real, fires)
        time, exposure = jnp.where(vanishing, 0, time), jnp.where(vanishing, 1 / rate, time)
    return Step(marking, time, exposure, choose(shares, uniform(bits), fires))


def _diagnose(net: CompiledNet, end: _Progress, is_real: Array, max_events: Array) -> Faults:
    """Read the faults from where the replicas stopped, which costs the loop nothing."""
    state = state_of(net, end.marking)
    shares = state.intensities()
    is_moving = has_fired(end.fired[-1])

    def busy(among: Bool[Array, " replicas"]) -> Bool[Array, " transitions"]:
        lately = end.fired[:, jnp.argmax(among)]
        return one_hot(net.wiring, lately).any(axis=1) & among.any()

    # The margin catches rates that are each finite while their sum is not.
    is_lawful = (shares >= 0) & (shares < jnp.finfo(shares.dtype).max / (len(shares) + 1))
    faults = {
        "law": (~is_lawful & is_real).any(axis=1),
        "exhausted": busy(is_moving & (end.steps > max_events)),
    }
    if net.wiring.immediate:
        is_stuck = state.vanishing() & (total(shares) == 0) & is_real
        faults["weightless"] = (state.enablings() & is_stuck).any(axis=1) & net.wiring.is_immediate
        faults["timeless"] = busy(end.patience < 0)
    return faults
