"""A net with delays as a generalised semi-Markov process (Glynn, Proc. IEEE 77, 1989).

The next clock races the transitions that have rates, which keep the direct method.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from petrijax.model import CompiledNet, State
from petrijax.sim.kernels.clocks.sampling import Variates
from petrijax.sim.kernels.clocks.slots import alarm, elapse, no_clocks, wind
from petrijax.sim.kernels.direct import TIMELESS_SHARE, race
from petrijax.sim.kernels.interface import Flags, Kernel, Marking, PerReplica, Step, Tally
from petrijax.sim.kernels.selection import has_fired
from petrijax.sim.kernels.states import after_firing, state_of
from petrijax.sim.runtime.philox import Bits, Block, exponential
from petrijax.support.compiling import barrier
from petrijax.support.statistics import Fields

_STEPS_PER_EVENT = 4  # a step draws one delay, and a firing may start several


class Timed(NamedTuple):
    marking: Marking
    clocks: Any
    is_running: Flags


@dataclass(frozen=True)
class NextEvent(Kernel):
    """Each step draws at most one delay, and then fires unless another is still to be drawn."""

    def init(self, net: CompiledNet, marking: Marking) -> Timed:
        replicas = marking.shape[1]
        return Timed(marking, no_clocks(net, replicas), jnp.zeros(replicas, bool))

    def resume(self, net: CompiledNet, block: Block, now: Timed) -> Timed:
        return now._replace(is_running=block.is_real)

    def ahead(self, block: Block, steps: Int[Array, " chunk"]) -> Any:
        bits = block.draw(steps)
        return exponential(bits), bits, Variates.of(block.draw(~steps)), steps

    def step(
        self, net: CompiledNet, block: Block, now: Timed, left: Array, row: Any, tally: Tally
    ) -> tuple[Timed, PerReplica, PerReplica, Fields]:
        state, (delay, bits, unit, number) = state_of(net, now.marking), row
        clocks, has_tried, draw = wind(state, now.clocks, unit, now.is_running, draws_ahead=True)
        due, left = alarm(net, clocks), barrier(jnp.where(left > 0, left, 0))
        time = jnp.where(due.time < left, due.time, left)
        time = exposure = barrier(jnp.where(time > 0, time, 0))
        rings = time == due.time
        fired = jnp.full(len(time), np.inf, np.float32)
        if len(net.wiring.delayed) < len(net.wiring.rules) or net.wiring.variable:
            time, exposure, fired, rate = race(state, block, time, delay, bits)
            rings &= ~has_fired(fired) & (rate < np.inf) & ~state.vanishing()

        def luck() -> Bits:  # drawn again, so that a net without rates need not draw them ahead
            return jax.tree.map(jnp.ravel, block.draw(number[None]))

        clocks, rung = elapse(net, clocks, due, time, rings, luck)
        fired = barrier(jnp.where(has_fired(fired), fired, rung))
        gains = tally(net, Step(now.marking, time, exposure, fired, draw))
        is_running = has_fired(fired) | (has_tried & (due.time < 0))
        return Timed(after_firing(net, now.marking, fired), clocks, is_running), time, fired, gains

    def is_running(self, now: Timed, fired: PerReplica) -> Flags:
        return now.is_running

    def allowance(self, net: CompiledNet, max_events: Array) -> tuple[Array, Array]:
        steps = jnp.minimum(max_events * float(_STEPS_PER_EVENT), 2**30)  # counted in 32 bits
        return steps, max_events / TIMELESS_SHARE + _STEPS_PER_EVENT * len(net.delays)

    def suspects(self, net: CompiledNet, block: Block, end: Timed) -> tuple[State, Flags]:
        return state_of(net, end.marking), block.is_real
