"""Following a system to given times, or until it rests."""

import enum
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


class _Progress(NamedTuple):
    state: State
    time: Float[Array, ""]
    steps: Int[Array, ""]
    halted: Bool[Array, ""]


def fine_tolerance() -> float:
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
            solution = _solve(term.in_units_of(span), now.state, fine_tolerance(), settles=False)
            part = solution.ts[0]
            return _Progress(
                solution.ys[0],
                jnp.where(part == 1, end, now.time + part * span),
                now.steps + solution.stats["num_steps"],
                solution.result == HALTED,
            )

        def goes_on(now: _Progress) -> Array:
            return (now.time < target) & (now.steps < budget) & ~now.halted

        end = jax.lax.while_loop(goes_on, leg, start)
        return end, end.state

    order = jnp.argsort(times)
    end, states = jax.lax.scan(reach, _start(y0), times[order])
    status = _status(term.system, end.state, end.time >= times.max())
    return states[jnp.argsort(order)], Outcome(end.state, status, end.time)


def settle(term: Reduced, y0: State, tolerance: Any, max_steps: int, wanted: Any = True) -> Outcome:
    """The state in which the system comes to rest; or `y0`, at no cost, unless `wanted`."""

    def leg(carry: tuple[_Progress, Array]) -> tuple[_Progress, Array]:
        now, arrival = carry
        solution = _solve(term.in_units_of(term.shortest), now.state, tolerance, settles=True)
        later = _Progress(
            solution.ys[0],
            now.time + term.shortest * solution.ts[0],
            now.steps + solution.stats["num_steps"],
            solution.result == HALTED,
        )
        last_move = solution.solver_state
        return later, jnp.where(last_move > 0, now.time + term.shortest * last_move, arrival)

    def goes_on(carry: tuple[_Progress, Array]) -> Array:
        return wanted & ~carry[0].halted & (carry[0].steps < max_steps)

    end, arrival = jax.lax.while_loop(goes_on, leg, (_start(y0), jnp.zeros(())))
    return Outcome(end.state, _status(term.system, end.state, end.halted), arrival)


def settle_in_passes(term: Reduced, y0: State, max_steps: int, rough_first: bool) -> Outcome:
    """`settle`, with a fine tolerance only if the limit depends on the path that leads to it."""
    if not rough_first:
        return settle(term, y0, fine_tolerance(), max_steps)

    def attempt(carry: tuple[Outcome, Array]) -> tuple[Outcome, Array]:
        _, tolerance = carry
        outcome = settle(term, y0, tolerance, max_steps)
        *_, is_null = null_spaces(term.linearise(outcome.state))
        again = (tolerance == _ROUGH) & (outcome.status == Status.SOLVED) & is_null.any()
        return outcome, jnp.where(again, fine_tolerance(), 0.0)

    # A loop, so that the solver is compiled once for both passes.
    start = Outcome(y0, jnp.zeros((), int), jnp.zeros(())), jnp.full((), _ROUGH, float)
    return jax.lax.while_loop(lambda carry: carry[1] > 0, attempt, start)[0]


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


def _status(system: System, y: State, arrived: Bool[Array, ""]) -> Int[Array, ""]:
    refused = ~(system.admits(y) & jnp.isfinite(system.flows(y)).all())
    statuses = [Status.UNBOUNDED, Status.REFUSED, Status.OUT_OF_STEPS]
    return jnp.select([is_huge(y), refused, ~arrived], statuses, Status.SOLVED).astype(int)
