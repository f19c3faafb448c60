"""Following a system to given times, or until it rests."""

import enum
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from petrijax.ode.rosenbrock import FLOOR, HALTED, Rosenbrock, is_huge
from petrijax.ode.system import Linearisation, Reduced, State, System, rounding

_ROUGH = 1e-4
# The clock restarts with each leg, so a late kink can still be crossed in short steps.
_STEPS_A_LEG = 256
_FIRST_STEP = 0.05  # of the shortest time scale
_FOR_EVER = 1e30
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
    on_continuum: Bool[Array, ""] | bool  # whether a limit is one of a continuum of equilibria


class _Progress(NamedTuple):
    state: State
    time: Float[Array, ""]
    steps: Int[Array, ""]
    halted: Bool[Array, ""]


def _fine_tolerance() -> float:
    return max(1e-9, rounding())


def follow(
    term: Reduced, y0: State, times: Float[Array, " times"], max_steps: int
) -> tuple[Float[Array, "times state"], Outcome]:
    """The states at `times`, which may come in any order."""
    budget = max_steps + len(times)

    def reach(start: _Progress, target: Array) -> tuple[_Progress, State]:
        def leg(now: _Progress) -> _Progress:
            end = jnp.minimum(target, _LEG_GROWTH * now.time + _FIRST_STEP * term.shortest)
            span = end - now.time
            solution = _solve(term.in_units_of(span), now.state, _fine_tolerance(), settles=False)
            part = solution.ts[0]
            return _after(now, solution, jnp.where(part == 1, end, now.time + part * span))

        def goes_on(now: _Progress) -> Array:
            return (now.time < target) & (now.steps < budget) & ~now.halted

        end = jax.lax.while_loop(goes_on, leg, start)
        return end, end.state

    order = jnp.argsort(times)
    end, states = jax.lax.scan(reach, _start(y0), times[order])
    status = _status(term.system, end.state, end.time >= times.max())
    return states[jnp.argsort(order)], Outcome(end.state, status, end.time, jnp.array(False))


def settle(
    term: Reduced, y0: State, max_steps: int, *, rough_first: bool, wanted: Any = True
) -> Outcome:
    """The state in which the system comes to rest; or `y0`, at no cost, unless `wanted`."""
    start = _start(y0), jnp.zeros(())

    def leg(carry: tuple[_Progress, Array, Array, Array]) -> tuple[_Progress, Array, Array, Array]:
        now, arrival, is_rough, _ = carry
        tolerance = jnp.where(is_rough, _ROUGH, _fine_tolerance())
        solution = _solve(term.in_units_of(term.shortest), now.state, tolerance, settles=True)
        last_move = solution.solver_state
        arrival = jnp.where(last_move > 0, now.time + term.shortest * last_move, arrival)
        now = _after(now, solution, now.time + term.shortest * solution.ts[0])
        on_continuum = null_spaces(term.linearise(jax.lax.stop_gradient(now.state)))[2].any()
        # There the limit depends on the path, so start again and follow that with care.
        again = is_rough & now.halted & on_continuum
        now, arrival = jax.tree.map(partial(jnp.where, again), start, (now, arrival))
        return now, arrival, is_rough & ~again, on_continuum

    def goes_on(carry: tuple[_Progress, Array, Array, Array]) -> Array:
        return wanted & ~carry[0].halted & (carry[0].steps < max_steps)

    first = *start, jnp.array(rough_first), jnp.array(False)
    end, arrival, _, on_continuum = jax.lax.while_loop(goes_on, leg, first)
    return Outcome(end.state, _status(term.system, end.state, end.halted), arrival, on_continuum)


def row_sizes(here: Linearisation) -> Float[Array, " reduced"]:
    return jax.lax.stop_gradient(jnp.where(here.gross > 0, here.gross, 1))


def null_spaces(
    here: Linearisation,
) -> tuple[Float[Array, "reduced n"], Float[Array, "reduced n"], Bool[Array, " n"]]:
    """The left and right null vectors of the Jacobian with its rows scaled to one size.

    They are the columns that the mask marks; the others are zero. An isolated equilibrium has none.
    """
    scaled = jax.lax.stop_gradient(here.jacobian / row_sizes(here)[:, None])
    left, values, right = jnp.linalg.svd(jnp.nan_to_num(scaled))
    is_null = values <= 16 * rounding()
    return jnp.where(is_null[None, :], left, 0), jnp.where(is_null[None, :], right.T, 0), is_null


def _solve(term: Reduced, y0: State, tolerance: Any, *, settles: bool) -> Any:
    """One leg, on a clock that the caller has scaled.

    Constant times spare diffrax the checks that would put a host callback in the compiled code.
    """
    return diffrax.diffeqsolve(
        term,
        Rosenbrock(tolerance, settles),
        t0=0.0,
        t1=_FOR_EVER if settles else 1.0,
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
