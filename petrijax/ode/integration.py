"""Following a system to given times, or until it rests."""

import enum
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int
from scipy.linalg import null_space

from petrijax.ode.matrices import unbatched
from petrijax.ode.rosenbrock import FLOOR, HALTED, Rosenbrock, SystemTerm, is_huge
from petrijax.ode.system import (
    Linearisation,
    State,
    System,
    linearise,
    shortest_time,
)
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


class Status(enum.IntEnum):
    """How a solve ended."""

    SOLVED = 0
    OUT_OF_STEPS = 1
    UNBOUNDED = 2
    REFUSED = 3  # by `System.admits`, or because a flow is not finite


class Outcome(NamedTuple):
    """The end of a solve. After a failure, `state` is where it stopped.

    `time` is how far a trajectory got, or roughly when a limit was reached.
    """

    state: State
    status: Int[Array, ""]
    time: Float[Array, ""]
    on_continuum: Bool[Array, ""] | None  # whether a limit is one of a continuum of equilibria

    def as_known(self) -> "Outcome":
        """A concrete outcome for `limit`. `None` tells even compiled code that it is isolated."""
        return self if self.on_continuum else self._replace(on_continuum=None)


class _Progress(NamedTuple):
    state: State
    time: Float[Array, ""]
    steps: Int[Array, ""]
    halted: Bool[Array, ""]


def follow(
    system: System, y0: State, times: Float[Array, " times"], max_steps: int
) -> tuple[Float[Array, "times state"], Outcome]:
    """The states at `times`, which may come in any order."""
    shortest = shortest_time(system, y0)
    budget = max_steps + len(times)

    def reach(start: _Progress, target: Array) -> tuple[_Progress, State]:
        def leg(now: _Progress) -> _Progress:
            end = jnp.minimum(target, _LEG_GROWTH * now.time + _FIRST_STEP * shortest)
            span = end - now.time
            solution = _solve(SystemTerm(system, span), now.state, _TRANSIENT, settles=False)
            part = solution.ts[0]
            return _after(now, solution, jnp.where(part == 1, end, now.time + part * span))

        def goes_on(now: _Progress) -> Array:
            return (now.time < target) & (now.steps < budget) & ~now.halted

        end = jax.lax.while_loop(goes_on, leg, start)
        return end, end.state

    order = jnp.argsort(times)
    end, states = jax.lax.scan(reach, _start(y0), times[order])
    status = _status(system, end.state, end.time >= times.max())
    return states[jnp.argsort(order)], Outcome(end.state, status, end.time, jnp.array(False))


def settle(
    system: System, y0: State, max_steps: int, tolerance: float, wanted: Any = True
) -> Outcome:
    """The state in which the system comes to rest; or `y0`, at no cost, unless `wanted`."""
    shortest = shortest_time(system, y0)
    start = _start(y0), jnp.zeros(())

    def leg(carry: tuple[_Progress, Array, Array, Array]) -> tuple[_Progress, Array, Array, Array]:
        now, arrival, is_rough, _ = carry
        allowed = jnp.where(is_rough, tolerance, FINE)
        solution = _solve(SystemTerm(system, shortest), now.state, allowed, settles=True)
        last_move = solution.solver_state
        arrival = jnp.where(last_move > 0, now.time + shortest * last_move, arrival)
        now = _after(now, solution, now.time + shortest * solution.ts[0])
        on_continuum = null_spaces(linearise(*jax.lax.stop_gradient((system, now.state))))[2].any()
        # A rough path spoils the limit on a continuum, or where projections have added tokens.
        again = is_rough & now.halted & (on_continuum | _has_leaked(system, y0, now.state))
        now, arrival = jax.tree.map(partial(jnp.where, again), start, (now, arrival))
        return now, arrival, is_rough & ~again, on_continuum

    def goes_on(carry: tuple[_Progress, Array, Array, Array]) -> Array:
        return wanted & ~carry[0].halted & (carry[0].steps < max_steps)

    first = *start, jnp.array(tolerance > max(FINE, rounding())), jnp.array(False)
    end, arrival, _, on_continuum = jax.lax.while_loop(goes_on, leg, first)
    return Outcome(end.state, _status(system, end.state, end.halted), arrival, on_continuum)


def _has_leaked(system: System, y0: State, y: State) -> Bool[Array, ""]:
    leaks = (y - y0) @ jnp.asarray(null_space(system.directions.T))
    return jnp.any(jnp.abs(leaks) > max(10 * FINE, rounding()) * (1 + jnp.abs(y0).max()))


def row_sizes(here: Linearisation) -> Float[Array, " reduced"]:
    return jax.lax.stop_gradient(jnp.where(here.gross > 0, here.gross, 1))


def null_spaces(
    here: Linearisation,
) -> tuple[Float[Array, "reduced n"], Float[Array, "reduced n"], Bool[Array, " n"]]:
    """The left and right null vectors of the Jacobian with its rows scaled to one size.

    They are the columns that the mask marks; the others are zero. An isolated equilibrium has none.
    """
    scaled = jax.lax.stop_gradient(here.jacobian / row_sizes(here)[:, None])
    left, values, right = unbatched(jnp.linalg.svd)(jnp.nan_to_num(scaled))
    is_null = values <= 16 * rounding()
    return jnp.where(is_null[None, :], left, 0), jnp.where(is_null[None, :], right.T, 0), is_null


def _solve(term: SystemTerm, y0: State, tolerance: Any, *, settles: bool) -> Any:
    """One leg, on a clock that the caller has scaled.

    Constant times spare diffrax the checks that would put a host callback in the compiled code.
    """
    tolerance = jnp.maximum(tolerance, rounding())
    return diffrax.diffeqsolve(
        term,
        Rosenbrock(tolerance, settles),
        t0=0.0,
        t1=largest() ** 0.75 if settles else 1.0,
        dt0=_FIRST_STEP if settles else 1.0,
        y0=y0,
        saveat=diffrax.SaveAt(t1=True, solver_state=True),
        stepsize_controller=diffrax.PIDController(
            rtol=tolerance, atol=FLOOR * tolerance, norm=lambda error: jnp.abs(error).max()
        ),
        adjoint=diffrax.ForwardMode(),
        max_steps=_STEPS_A_LEG,
        throw=False,
    )


def _start(y0: State) -> _Progress:
    return _Progress(y0, jnp.zeros(()), jnp.zeros((), int), jnp.array(False))


def _after(before: _Progress, solution: Any, time: Float[Array, ""]) -> _Progress:
    steps = before.steps + solution.stats["num_steps"]
    return _Progress(solution.ys[0], time, steps, solution.result == HALTED)


def _status(system: System, y: State, arrived: Bool[Array, ""]) -> Int[Array, ""]:
    refused = ~(system.admits(y) & jnp.isfinite(system.flows(y)).all())
    statuses = [Status.UNBOUNDED, Status.REFUSED, Status.OUT_OF_STEPS]
    return jnp.select([is_huge(y), refused, ~arrived], statuses, Status.SOLVED).astype(int)
