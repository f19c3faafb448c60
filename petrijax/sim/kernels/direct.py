"""The direct method (Gillespie, J. Phys. Chem. 81, 1977), with immediate transitions."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from petrijax.model import CompiledNet, State
from petrijax.model.firing import fire
from petrijax.sim.kernels.interface import Flags, Kernel, Marking, PerReplica, Step, Tally
from petrijax.sim.kernels.selection import choose, has_fired, total
from petrijax.sim.kernels.states import state_of
from petrijax.sim.runtime.philox import Bits, Block, exponential, uniform
from petrijax.support.compiling import barrier
from petrijax.support.statistics import Fields

_TIMELESS_SHARE = 50  # so a loop of immediate transitions is named in a fiftieth of max_events


class Tokens(NamedTuple):
    marking: Marking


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
        state, (delay, bits) = state_of(net, now.marking), row
        shares = state.intensities()
        has_laws = any(rule.law for rule in net.wiring.rules)
        # An invalid rate halts its replica, in the marking where the loop will then find it.
        rate = total(jnp.where(shares < 0, np.nan, shares) if has_laws else shares)
        wait = delay / jnp.where(rate < np.inf, jnp.abs(rate), 0)
        # Selections, because a minimum takes five instructions to pass NaN on.
        fires = wait < left
        time = exposure = barrier(jnp.where(fires, wait, jnp.where(left > 0, left, 0)))
        if net.wiring.immediate:
            vanishing = state.vanishing()
            fires = jnp.where(vanishing, (wait < np.inf) & block.is_real, fires)
            time, exposure = jnp.where(vanishing, 0, time), jnp.where(vanishing, 1 / rate, time)
        fired = choose(shares, uniform(bits), fires)
        gains = tally(net, Step(now.marking, time, exposure, fired))
        return Tokens(fire(net.wiring, now.marking, fired)), time, fired, gains

    def is_running(self, now: Tokens, fired: PerReplica) -> Flags:
        return has_fired(fired)

    def allowance(self, net: CompiledNet, max_events: Array) -> tuple[Array, Array | None]:
        return max_events, max_events / _TIMELESS_SHARE if net.wiring.immediate else None

    def suspects(self, net: CompiledNet, block: Block, end: Tokens) -> tuple[State, Flags]:
        return state_of(net, end.marking), block.is_real
