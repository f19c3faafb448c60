"""Following a system to given times, or until it rests."""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.ode.equilibria import null_spaces, unstable_shares
from petrijax.ode.solver import HALTED, Record, Rosenbrock, SystemTerm, is_huge
from petrijax.ode.sparse import dense
from petrijax.ode.system import State, System, conservation_laws, linearise, shortest_time
from petrijax.support.arithmetic import largest, rounding

# Relative tolerances. A limit needs less, unless it depends on the path; there a kink leaves an
# error in the derivatives of about the square root of the tolerance.
ROUGH, ORDINARY, FINE = 1e-4, 1e-8, 1e-11
_TRANSIENT = 1e-10
# The clock restarts with each leg, so a late kink can still be crossed in short steps.
_STEPS_A_LEG = 256
_FIRST_STEP = 0.05  # of the shortest time scale
# Steps are chosen for the state alone. Legs that lengthen no faster than this also resolve the
# tangents of a state that hardly moves.
_LEG_GROWTH = 1.25
# The first legs are shorter still, for the tangent of a power of a filling place goes as t log t.
_FIRST_LEG = 1e-6
# A path counts as oscillating for ever once each coordinate's range over this many steps is that of
# the steps before, to 1%. Were it damped, it would need millions of steps to settle.
_STEPS_A_WINDOW = 8 * _STEPS_A_LEG


class Status(enum.IntEnum):
    """How a solve ended."""

    SOLVED = 0
    OUT_OF_STEPS = 1
    UNBOUNDED = 2
    REFUSED = 3  # by `System.admits`, or because a flow is not finite
    UNSTABLE = 4  # it rests where the true path may not, having come too close to tell
    UNDERFLOW = 5  # one of the `System.seeds` fell out of the range of floats, and would come back


class Outcome(NamedTuple):
    """The end of a solve. After a failure, `state` is where it stopped.

    `time` is how far a trajectory got, or roughly when a limit was reached.
    """

    state: State
    status: Int[Array, ""]
    time: Float[Array, ""]
    on_continuum: Bool[Array, ""] | None  # whether a limit is one of a continuum of equilibria
    culprit: Int[Array, ""] | None = None  # the coordinate that has most to do with a failure
    steps: Int[Array, ""] | None = None
    doubts: Bool[Array, " doubts"] | None = None  # of `System.doubts`, if it has any

    @staticmethod
    def at(y: State) -> "Outcome":
        """The outcome of a solve that does not leave `y`."""
        zero = jnp.zeros((), int)
        return Outcome(y, zero, jnp.zeros(()), jnp.array(False), zero, zero)

    def as_known(self) -> "Outcome":
        """A concrete outcome for `limit`. `None` tells even compiled code that it is isolated."""
        return self if self.on_continuum else self._replace(on_continuum=None)


class _Progress(NamedTuple):
    state: State
    time: Float[Array, ""]
    steps: Int[Array, ""]
    halted: Bool[Array, ""]
    record: Record


class _Search(NamedTuple):
    """The way to a limit, and what is known of the state that it has come to."""

    now: _Progress
    arrival: Float[Array, ""]
    earlier_range: Float[Array, "2 state"]  # over the last whole window
    is_rough: Bool[Array, ""]
    on_continuum: Bool[Array, ""]
    unstable: Float[Array, " state"]
    oscillates: Bool[Array, ""]


def follow(
    system: System, y0: State, times: Float[Array, " times"], max_steps: int
) -> tuple[Float[Array, "times state"], Outcome]:
    """The states at `times`, which may come in any order."""
    shortest = shortest_time(system, y0)
    budget = max_steps + len(times)

    def reach(start: _Progress, target: Array) -> tuple[_Progress, State]:
        def leg(now: _Progress) -> _Progress:
            extra = jnp.minimum(_FIRST_STEP * shortest, 2 * now.time + _FIRST_LEG * shortest)
            end = jnp.minimum(target, _LEG_GROWTH * now.time + extra)
            span = end - now.time
            after, part = _leg(SystemTerm(system, span), now, _TRANSIENT, settles=False)
            return after._replace(time=jnp.where(part == 1, end, after.time))

        def goes_on(now: _Progress) -> Array:
            return (now.time < target) & (now.steps < budget) & ~now.halted

        end = jax.lax.while_loop(goes_on, leg, start)
        return end, end.state

    order = jnp.argsort(times)
    solve = partial(jax.lax.scan, reach, xs=times[order])
    end, states = _in_fitting_units(solve, _start(system, y0), len(times))
    fixed, y, is_lost = *jax.lax.stop_gradient((system, end.state)), end.record.is_lost
    unstable, units = jnp.zeros_like(y), end.record.units
    if system.seeds.any():
        lost = end.record.slopes, is_lost, is_lost * units, 0 * y, units
        unstable = jax.lax.cond(is_lost.any(), lambda: unstable_shares(fixed, *lost), lambda: 0 * y)
    velocity = system.matrix @ end.record.flows
    swings = jnp.abs(velocity) / (units + jnp.abs(y))
    is_admitted = fixed.admits(y) & jnp.isfinite(fixed.flows(y)).all()
    end = end._replace(record=end.record._replace(is_admitted=is_admitted))
    return states[jnp.argsort(order)], _outcome(end, end.time >= times.max(), unstable, swings)


def _in_fitting_units(
    solve: Callable[[_Progress], tuple[_Progress, Array]], start: _Progress, times: int
) -> tuple[_Progress, Float[Array, "times state"]]:
    """`solve(start)`, again and again until no unit was far larger than its coordinate."""
    if start.record.found_units is None:
        return solve(start)

    def once_more(carry: tuple[_Progress, Array, Array]) -> tuple[_Progress, Array, Array]:
        end, states = solve(_restarted(start, carry[0]))
        return end, states, _needs_finer_units(end)

    first = start, jnp.zeros((times, len(start.state))), jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[2], once_more, first)[:2]


def _needs_finer_units(end: _Progress) -> Bool[Array, ""]:
    units = end.record.found_units
    return units.are_too_large() if units else jnp.array(False)


def _restarted(start: _Progress, end: _Progress) -> _Progress:
    """The `start`, in the units that the way to `end` has shown."""
    units = end.record.found_units and end.record.found_units.refined(start.state)
    return start._replace(record=start.record._replace(found_units=units))


def settle(
    system: System, y0: State, max_steps: int, tolerance: float, wanted: Any = True
) -> Outcome:
    """The state in which the system comes to rest; or `y0`, at no cost, unless `wanted`."""
    term, start = SystemTerm(system, shortest_time(system, y0)), _start(system, y0)
    no, nothing = jnp.array(False), jnp.zeros(len(y0))
    first = _Search(start, jnp.zeros(()), jnp.full((2, len(y0)), jnp.inf), no, no, nothing, no)

    def leg(search: _Search) -> _Search:
        now, _ = _leg(term, search.now, jnp.where(search.is_rough, tolerance, FINE), settles=True)
        last_move = now.record.last_move
        arrival = jnp.where(last_move > 0, search.now.time + term.unit * last_move, search.arrival)
        search = _watch_range(search._replace(now=now, arrival=arrival))
        fixed, origin, y = jax.lax.stop_gradient((system, y0, now.state))
        record = now.record

        def examine() -> tuple[Array, Array]:
            here = linearise(fixed, y, record.flows, dense(record.slopes), record.units)
            return null_spaces(here)[2].any(), _instability(fixed, origin, y, record)

        # This costs the cube of the coordinates, so it waits for the end.
        on_continuum, unstable = jax.lax.cond(now.halted, examine, lambda: (no, nothing))
        # A rough path spoils the limit on a continuum, or where projections have added tokens, and
        # may have stopped at an unstable point that the true one passes by.
        is_spoilt = on_continuum | _has_leaked(fixed, origin, y) | unstable.any()
        again = now.halted & ((search.is_rough & is_spoilt) | _needs_finer_units(now))
        search = search._replace(on_continuum=on_continuum, unstable=unstable)
        return jax.tree.map(
            partial(jnp.where, again), first._replace(now=_restarted(start, now)), search
        )

    def goes_on(search: _Search) -> Array:
        has_steps = search.now.steps < jnp.minimum(max_steps, system.step_limit)
        return wanted & ~search.now.halted & ~search.oscillates & has_steps

    is_rough = jnp.array(tolerance > max(FINE, rounding()))
    end = jax.lax.while_loop(goes_on, leg, first._replace(is_rough=is_rough))
    low, high = end.earlier_range
    swings = (high - low) / (end.now.record.units + jnp.abs(high))
    outcome = _outcome(end.now, end.now.halted, end.unstable, swings)
    return outcome._replace(time=end.arrival, on_continuum=end.on_continuum)


def _watch_range(search: _Search) -> _Search:
    """At the end of a window, compare the range of the path in it with that in the one before."""
    now, record = search.now, search.now.record
    latest = jnp.stack([record.low, record.high])
    margin = 0.01 * (record.high - record.low) + FINE * jnp.abs(record.high)
    repeats = jnp.all(jnp.abs(latest - search.earlier_range) <= margin[None, :])
    y = jax.lax.stop_gradient(now.state)
    now = now._replace(record=record._replace(low=y, high=y))
    closed = search._replace(now=now, earlier_range=latest, oscillates=repeats)
    return jax.tree.map(partial(jnp.where, now.steps % _STEPS_A_WINDOW == 0), closed, search)


def _instability(system: System, y0: State, y: State, record: Record) -> Float[Array, " state"]:
    """Each coordinate's part in what would take the path from `y0` away from its rest in `y`."""
    if system.counts_tokens and not system.amounts.any():
        return jnp.zeros_like(y)
    # An empty place either was followed to its end, or is lost.
    is_free = record.is_lost | (jnp.abs(y) > rounding() ** 1.5 * record.units)
    offset = jnp.where(record.is_lost, record.units, y0 - y)
    # The rest is found to a few hundred roundings.
    noise = 256 * rounding() * (jnp.abs(y0) + jnp.abs(y))
    return unstable_shares(system, record.slopes, is_free, offset, noise, record.units)


def _has_leaked(system: System, y0: State, y: State) -> Bool[Array, ""]:
    laws = conservation_laws(system.directions)
    leaks = jnp.asarray(laws / np.linalg.norm(laws, axis=1, keepdims=True), float) @ (y - y0)
    return jnp.any(jnp.abs(leaks) > max(10 * FINE, rounding()) * (1 + jnp.abs(y0).max()))


def _leg(
    term: SystemTerm, before: _Progress, tolerance: Any, *, settles: bool
) -> tuple[_Progress, Float[Array, ""]]:
    """Some steps on the term's own clock, and the time on it at which they end: 1 or else for ever.

    Constant times spare diffrax the checks that would put a host callback in the compiled code.
    """
    record = before.record._replace(last_move=jnp.zeros(()))
    solution = diffrax.diffeqsolve(
        term,
        Rosenbrock(jnp.maximum(tolerance, max(rounding(), term.system.accuracy)), settles, record),
        t0=0.0,
        t1=largest() ** 0.75 if settles else 1.0,
        dt0=_FIRST_STEP if settles else 1.0,
        y0=before.state,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=diffrax.PIDController(rtol=0, atol=1, norm=jnp.max),
        adjoint=diffrax.ForwardMode(),
        max_steps=_STEPS_A_LEG,
        throw=False,
    )
    (state,), (part,) = solution.ys, solution.ts
    time, steps = before.time + part * term.unit, before.steps + solution.stats["num_steps"]
    return _Progress(state, time, steps, solution.result == HALTED, solution.solver_state), part


def _start(system: System, y0: State) -> _Progress:
    nothing = jnp.zeros(()), jnp.zeros((), int), jnp.array(False)
    return _Progress(y0, *nothing, Record.empty(system, y0))


def _outcome(end: _Progress, arrived: Array, unstable: Array, swings: Array) -> Outcome:
    y = jax.lax.stop_gradient(end.state)
    is_lost = jnp.any(end.record.is_lost & (unstable > 0))
    causes = {
        Status.UNBOUNDED: is_huge(y),
        Status.REFUSED: ~end.record.is_admitted,
        Status.OUT_OF_STEPS: ~arrived,
        Status.UNDERFLOW: is_lost,
        Status.UNSTABLE: unstable.any(),
    }
    status = jnp.select(list(causes.values()), list(causes), Status.SOLVED).astype(int)
    blame = jnp.where(is_huge(y), jnp.abs(y), jnp.where(arrived, unstable, swings))
    doubts = end.record.doubts if len(end.record.doubts) else None
    return Outcome(
        end.state, status, end.time, jnp.array(False), jnp.argmax(blame), end.steps, doubts
    )
