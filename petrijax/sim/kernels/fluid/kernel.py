"""A net with fluid places as a piecewise deterministic Markov process (Davis, 1984).

In a step each replica does one thing. It fires an immediate transition, or leaves an edge without
time passing, or lets time pass, which may end in a timed firing. That comes when the integral of
the total rate reaches an exponential random number, or when a clock is due.
"""

from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.errors import AnalysisError, listing
from petrijax.model import CompiledNet, Net, State, Wiring
from petrijax.model.expressions import names_in
from petrijax.model.firing import invalid
from petrijax.model.switches import with_switches
from petrijax.sim.faults import Faults
from petrijax.sim.kernels.clocks.sampling import Variates
from petrijax.sim.kernels.clocks.slots import alarm, elapse, is_ringing, no_clocks, wind
from petrijax.sim.kernels.fluid import dormand_prince, piecewise_linear
from petrijax.sim.kernels.fluid.flows import velocity
from petrijax.sim.kernels.fluid.modes import Fluid, Mode, Rows, any_of, initial_fluid, limit
from petrijax.sim.kernels.interface import Flags, Kernel, Marking, PerReplica, Step, Tally
from petrijax.sim.kernels.selection import choose, total
from petrijax.sim.kernels.states import SharingState, after_firing
from petrijax.sim.runtime.philox import Block, exponential, uniform
from petrijax.support.compiling import barrier
from petrijax.support.staging import select
from petrijax.support.statistics import Fields

_STEPS_PER_EVENT = 4  # a threshold takes a move, a step off its edge, and the firing
_EVENTS_PER_SOLVER_STEP = 10  # of max_events, since it costs as much
# No time seems to pass while a step is cut down to a kink, so some thousands are always allowed.
_TIMELESS_SHARE, _FEWEST_TIMELESS = 200, 10_000


class Hybrid(NamedTuple):
    marking: Marking
    clocks: Any
    fluid: Fluid
    approach: Rows | None  # with delays: the sides when time last passed
    speeds: Rows  # of the levels, when the last step began
    hazard_left: PerReplica  # the integral of the total rate until the next timed firing
    draws: Int[Array, " replicas"]  # each counts its own, so its path does not depend on the block
    is_running: Flags
    is_halted: Flags  # by a fault, in the state that shows it


@dataclass(frozen=True)
class FluidPlaces(Kernel):
    is_linear: bool  # so that each move has a closed form
    averages_measures: bool
    has_thresholds: bool

    longest_chunk: ClassVar = 8  # steps are dear, so few are wasted after the end
    resolution: ClassVar = 1e-16  # a level that explodes lets ever less time pass, rather than none

    @classmethod
    def of(cls, wiring: Wiring, averages_measures: bool) -> "FluidPlaces":
        switched = with_switches(wiring)
        is_linear = piecewise_linear.applies(switched, averages_measures)
        return cls(is_linear, averages_measures, switched.has_thresholds)

    def prepare(self, net: CompiledNet) -> CompiledNet:
        return replace(net, wiring=with_switches(net.wiring))

    def refuse_gradients(self, net: Net, parameters: list[str]) -> None:
        given = (part for each in net.declaration.levels for part in each[1:])
        read = names_in(*given, *(flow.rate for flow in net.wiring.flows))
        if refused := [repr(name) for name in parameters if name in read]:
            raise AnalysisError(
                f"simulation has no gradient for the parameter {listing(refused)}: it sets a flow, "
                "an initial level or a bound. Compare its values with one key instead"
            )

    def init(self, net: CompiledNet, marking: Marking) -> Hybrid:
        zero = jnp.zeros(marking.shape[1])
        fluid, no = initial_fluid(net, zero), zero > 0
        clocks, speeds = no_clocks(net, len(zero)), (zero,) * len(fluid.levels)
        approach = fluid.sides if clocks else None
        return Hybrid(marking, clocks, fluid, approach, speeds, zero, no.astype("int32"), no, no)

    def resume(self, net: CompiledNet, block: Block, now: Hybrid) -> Hybrid:
        return now._replace(
            fluid=_mode(net, now).refreshed().fluid,
            hazard_left=exponential(block.draw(np.zeros(1, np.int32)))[0].astype(float),
            draws=jnp.ones_like(now.draws),
            is_running=block.is_real,
            is_halted=jnp.zeros_like(now.is_halted),
        )

    def ahead(self, block: Block, steps: Int[Array, " chunk"]) -> Any:
        """The solver's costly steps wait until all replicas can take one, or the chunk ends."""
        return np.arange(len(steps)) == len(steps) - 1

    def step(
        self, net: CompiledNet, block: Block, now: Hybrid, left: Array, row: Any, tally: Tally
    ) -> tuple[Hybrid, PerReplica, PerReplica, Fields]:
        mode, levels = _mode(net, now), now.fluid.levels
        vanishing, speeds = barrier((mode.at(levels).vanishing(), velocity(mode, levels)))
        sides = mode.sides_ahead(speeds)
        leaves = ~vanishing & any_of(
            abs(a - b) > 0 for a, b in zip(sides, now.fluid.sides, strict=True)
        )
        is_instant, reach, clocks, draw = now.is_running & (vanishing | leaves), left, None, None
        if now.clocks:
            # Spare draws would depend on how long the replica waits for the rest of its block.
            unit = Variates.of(barrier(jax.tree.map(jnp.ravel, block.draw(~now.draws[None]))))
            state = _as_clocks_see_it(net, now)
            clocks, has_tried, draw = wind(
                state, now.clocks, unit, now.is_running, draws_ahead=False
            )
            due = alarm(net, clocks)
            is_ready, is_clear = due.time >= 0, due.time > due.leeway
            if not self.is_linear:  # whether it could move at once would depend on the block too
                is_clear &= ~has_tried
            leaves &= is_clear
            is_instant |= now.is_running & ~is_clear
            reach = jnp.minimum(left, due.time)
        is_lost = ~is_instant & any_of(mode.runaways(speeds))
        leaves, is_instant, is_lost = barrier((leaves, is_instant, is_lost))
        moves = barrier(now.is_running & ~is_instant & ~is_lost & (left > 0))

        def advance() -> tuple[Hybrid, PerReplica, Flags, Fields]:
            return self._advance(mode, now, speeds, jnp.where(moves, reach, 0), moves, tally)

        def wait() -> tuple[Hybrid, PerReplica, Flags, Fields]:
            nothing = tally(mode.net_at(levels), Step(now.marking, left, left, left))
            return now, jnp.zeros_like(left), moves & False, jax.tree.map(jnp.zeros_like, nothing)

        is_time = moves.any() & (row | ~is_instant.any())
        moved = advance() if self.is_linear else jax.lax.cond(is_time, advance, wait)
        after, time, is_due, gains = moved

        # A timed transition fires as the net stood on the way, before any side changed.
        shares, is_invalid = self._intensities(mode, after.fluid.levels)
        rate = barrier(total(shares))
        is_faulty = is_lost | any_of(is_invalid) | (vanishing & (rate == 0))
        halts = barrier(now.is_running & ~leaves & is_faulty)
        draws = is_due | (now.is_running & vanishing)
        bits = jax.tree.map(jnp.ravel, block.draw(now.draws[None]))
        bits, fires = barrier((bits, draws & (rate > 0) & ~halts))
        fired = choose(shares, uniform(bits), fires)
        is_running = (is_instant | moves) & ~halts
        if clocks:
            rings = is_running & ~draws & is_ready & (due.time <= time + due.leeway)
            clocks, rung = elapse(net, clocks, due, time, rings, lambda: bits)
            fired, draws = barrier(jnp.where(rings, rung, fired)), draws | rings | has_tried
            is_running &= is_ready | has_tried | vanishing
        exposure = jnp.where(vanishing & fires, 1 / rate, 0)
        firing = Step(now.marking, 0 * rate, exposure, fired, draw)
        gains = jax.tree.map(jnp.add, gains, tally(mode.net_at(after.fluid.levels), firing))

        marking = after_firing(net, now.marking, fired)
        fluid = after.fluid._replace(sides=select(leaves, sides, after.fluid.sides))
        fluid = Mode(net, marking, fluid).refreshed().fluid
        after = Hybrid(
            marking,
            clocks,
            fluid._replace(sides=select(halts, now.fluid.sides, fluid.sides)),
            now.approach and select(time > 0, now.fluid.sides, now.approach),
            speeds,
            hazard_left=jnp.where(is_due, exponential(bits), after.hazard_left),
            draws=now.draws + draws,
            is_running=is_running,
            is_halted=now.is_halted | halts,
        )
        # The last move counts as endless, lest rounding leave a sliver of time for another.
        return after, jnp.where(moves & (time == left), np.inf, time), fired, gains

    def is_running(self, now: Hybrid, fired: PerReplica) -> Flags:
        return now.is_running & ~now.is_halted.any()

    def allowance(self, net: CompiledNet, max_events: Array) -> tuple[Array, Array]:
        steps = max_events * (_STEPS_PER_EVENT if self.is_linear else 1 / _EVENTS_PER_SOLVER_STEP)
        steps = jnp.minimum(steps, 2**30)  # they are counted in 32 bits
        return steps, steps / _TIMELESS_SHARE + _FEWEST_TIMELESS

    def suspects(self, net: CompiledNet, block: Block, end: Hybrid) -> tuple[State, Flags]:
        return _mode(net, end).at(end.fluid.levels), end.is_halted

    def faults(self, net: CompiledNet, end: Hybrid, found: Faults, stuck: Faults) -> Faults:
        """A replica that is stuck without firing is held up by the levels that it moves."""
        mode, faults = _mode(net, end), dict(found)
        is_lost = end.is_halted & ~mode.at(end.fluid.levels).vanishing()
        faults["runaway"] = (jnp.stack(mode.runaways(end.speeds)) & is_lost).any(axis=1)
        for kind, among in stuck.items():
            moving = jnp.stack(end.speeds)[:, among.argmax()] != 0
            culprits = (moving | ~moving.any()) & among.any() & ~found[kind].any()
            faults[{"timeless": "stalled", "exhausted": "stiff"}[kind]] = culprits
        faults["chatter"] = faults.pop("timeless")
        return faults

    def view(self, net: CompiledNet, now: Hybrid) -> CompiledNet:
        return _mode(net, now).net_at_instant()

    def levels(self, now: Hybrid) -> Float[Array, "levels replicas"]:
        return jnp.stack(now.fluid.levels)

    def pace(self, net: CompiledNet, now: Hybrid) -> PerReplica:
        """The reciprocal of the shortest time in which a level moves as far as one of its edges."""
        mode, levels = _mode(net, now), now.fluid.levels
        speeds, paces = velocity(mode, levels), []
        for edge, (side, gap) in enumerate(zip(now.fluid.sides, mode.gaps(levels), strict=True)):
            is_away = (abs(side) == 2) & (abs(gap) < limit() / 2)
            paces.append(jnp.where(is_away, abs(mode.slope(edge, levels, speeds) / gap), 0))
        return reduce(jnp.fmax, paces)

    def _advance(
        self, mode: Mode, now: Hybrid, speeds: Rows, left: Array, moves: Flags, tally: Tally
    ) -> tuple[Hybrid, PerReplica, Flags, Fields]:
        """Let time pass in the replicas flagged in `moves`, and flag those now due to fire."""
        if self.is_linear:
            move = piecewise_linear.move(mode, speeds, now.hazard_left, left)
        else:
            move = dormand_prince.move(mode, speeds, now.hazard_left, left, self.averages_measures)
        time, parts = jnp.where(moves, move.time, 0), []
        nodes, weights = np.polynomial.legendre.leggauss(move.nodes)
        for node, weight in zip(nodes.tolist(), weights.tolist(), strict=True):
            stay = Step(now.marking, time * weight / 2, time * weight / 2, time + np.inf)
            parts.append(tally(mode.net_at(mode.clip(move.path((1 + node) / 2))), stay))
        gains = jax.tree.map(lambda *each: jnp.where(time > 0, reduce(jnp.add, each), 0), *parts)

        end = select(moves, move.path(1), now.fluid.levels)
        fluid = mode.moved(*barrier((end, [hit & moves for hit in move.hits]))).fluid
        fluid = fluid._replace(
            peak=reduce(jnp.maximum, map(abs, fluid.levels), fluid.peak),
            stride=jnp.where(moves, move.stride, fluid.stride),
        )
        hazard_left = now.hazard_left - jnp.where(moves, move.hazard, 0)
        return now._replace(fluid=fluid, hazard_left=hazard_left), time, moves & move.fires, gains

    def _intensities(self, mode: Mode, levels: Rows) -> tuple[Array, Array]:
        """The intensities, and which are invalid by more than an error in the levels explains."""
        shares, slack = mode.at(levels).intensities(), jnp.zeros(())
        if not self.is_linear and mode.wiring.degree(rule.law for rule in mode.wiring.rules):
            nearby = mode.at(dormand_prince.perturbed(levels)).intensities()
            slack = jnp.nan_to_num(abs(nearby - shares))
        return jnp.maximum(shares, 0), invalid(shares, slack)


def _as_clocks_see_it(net: CompiledNet, now: Hybrid) -> SharingState:
    """Clocks that are due as a level reaches an edge all fire before their guards change."""
    waits, pairs = (
        is_ringing(net, now.clocks),
        zip(now.fluid.sides, now.approach or (), strict=True),
    )
    sides = tuple(jnp.where(waits & (side == 0), before, side) for side, before in pairs)
    return Mode(net, now.marking, now.fluid._replace(sides=sides)).at(now.fluid.levels)


def _mode(net: CompiledNet, now: Hybrid) -> Mode:
    return Mode(net, now.marking, now.fluid)
