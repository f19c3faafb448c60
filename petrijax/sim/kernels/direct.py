"""The direct method (Gillespie, J. Phys. Chem. 81, 1977), with immediate transitions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from petrijax.model import CompiledNet, State
from petrijax.sim.kernels.interface import Flags, Kernel, Marking, PerReplica, Step, Tally
from petrijax.sim.kernels.selection import choose, has_fired, total
from petrijax.sim.kernels.states import after_firing, state_of
from petrijax.sim.runtime.philox import Bits, Block, exponential, uniform
from petrijax.support.compiling import barrier
from petrijax.support.statistics import Fields

TIMELESS_SHARE = 50  # so a loop of immediate transitions is named in a fiftieth of max_events


class Tokens(NamedTuple):
    marking: Marking
    clocks: None = None


@dataclass(frozen=True)
class DirectMethod(Kernel):
    """Each step is one firing, until a replica's time is over and its marking is tangible."""

    def init(self, net: CompiledNet, marking: Marking) -> Tokens:
        return Tokens(marking)

    def ahead(self, block: Block, steps: Int[Array, " chunk"]) -> tuple[Array, Bits]:
        bits = block.draw(steps)
        return exponential(bits), bits

    def step(
        self, net: CompiledNet, block: Block, now: Tokens, left: Array, row: Any, tally: Tally
    ) -> tuple[Tokens, PerReplica, PerReplica, Fields]:
        time, exposure, fired, _ = race(state_of(net, now.marking), block, left, *row)
        gains = tally(net, Step(now.marking, time, exposure, fired))
        return Tokens(after_firing(net, now.marking, fired)), time, fired, gains

    def is_running(self, now: Tokens, fired: PerReplica) -> Flags:
        return has_fired(fired)

    def allowance(self, net: CompiledNet, max_events: Array) -> tuple[Array, Array | None]:
        return max_events, max_events / TIMELESS_SHARE if net.wiring.immediate else None

    def suspects(self, net: CompiledNet, block: Block, end: Tokens) -> tuple[State, Flags]:
        return state_of(net, end.marking), block.is_real


def race(
    state: State, block: Block, left: Array, delay: Array, bits: Bits, among: Any = None
) -> tuple[PerReplica, PerReplica, PerReplica, PerReplica]:
    """The time, exposure and firing of a `Step` within the time `left`, and the total intensity.

    If `among` is given, only the transitions that it flags take part.
    """
    shares, wiring = state.intensities(), state.net.wiring
    if among is not None:
        shares = barrier(jnp.where(among | ~((shares >= 0) & (shares < np.inf)), shares, 0))
    has_laws = any(rule.law for rule in wiring.rules)
    # An invalid rate halts its replica, in the marking where the loop will then find it.
    rate = total(jnp.where(shares < 0, np.nan, shares) if has_laws else shares)
    wait = delay / jnp.where(rate < np.inf, jnp.abs(rate), 0)
    # Selections, because a minimum takes five instructions to pass NaN on.
    fires = wait < left
    time = exposure = barrier(jnp.where(fires, wait, jnp.where(left > 0, left, 0)))
    if wiring.immediate:
        vanishing = state.vanishing()
        fires = jnp.where(vanishing, (wait < np.inf) & block.is_real, fires)
        time, exposure = jnp.where(vanishing, 0, time), jnp.where(vanishing, 1 / rate, time)
    return time, exposure, choose(shares, uniform(bits), fires), rate
