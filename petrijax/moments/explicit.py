"""Explicit steps for wide nets, where the stiff solver's Jacobian would have free⁴ entries."""

from typing import Any

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from petrijax import ode
from petrijax.moments.equation import MomentEquation, State
from petrijax.support.arithmetic import rounding

_MAX_STEPS = 16**4  # DirectAdjoint nests a loop for each power of 16


def trajectory(
    equation: MomentEquation, times: Float[Array, " times"]
) -> tuple[Float[Array, "times state"], ode.Outcome]:
    """The states at `times`, which may come in any order."""
    fixed_times = jax.lax.stop_gradient(times)
    order = jnp.argsort(fixed_times)
    states, outcome, _ = _solve(equation, equation.start, fixed_times[order])
    states = states[jnp.argsort(order)]
    return states + (times - fixed_times)[:, None] * jax.vmap(equation.velocity)(states), outcome


def limit(equation: MomentEquation, known: ode.Outcome | None) -> ode.Outcome:
    """The state that no longer changes when the time is doubled; `known` is as in `ode.limit`."""
    outcome = _settle(jax.lax.stop_gradient(equation)) if known is None else known
    return outcome._replace(state=_reached(equation, outcome))


def _settle(fixed: MomentEquation) -> ode.Outcome:
    def double(carry: tuple[ode.Outcome, Array, Array]) -> tuple[ode.Outcome, Array, Array]:
        before, steps, _ = carry
        # A slow transition may have moved nothing yet, so each span lasts as long as the slowest.
        span = jnp.maximum(before.time, 1 / _paces(fixed, before.state)[0])
        _, after, taken = _solve(fixed, before.state, span[None])
        change = jnp.abs(after.state - before.state)
        is_still = jnp.all(change <= 100 * _tolerance() * (1 + jnp.abs(after.state)))
        return after._replace(time=before.time + span), steps + taken, is_still

    def goes_on(carry: tuple[ode.Outcome, Array, Array]) -> Array:
        now, steps, is_still = carry
        return (now.status == ode.Status.SOLVED) & (steps < _MAX_STEPS) & ~is_still

    no, zero = jnp.array(False), jnp.zeros((), int)
    start = ode.Outcome(fixed.start, zero, jnp.zeros(()), no)
    end, _, is_still = jax.lax.while_loop(goes_on, double, (start, zero, no))
    is_moving = (end.status == ode.Status.SOLVED) & ~is_still
    status = jnp.where(is_moving, ode.Status.OUT_OF_STEPS, end.status)
    return end._replace(status=status)


@eqx.filter_custom_jvp
def _reached(equation: MomentEquation, outcome: ode.Outcome) -> State:
    return outcome.state


@_reached.def_jvp
def _reached_jvp(primals: Any, tangents: Any) -> tuple[State, State]:
    """Only a derivative needs the path again."""
    equation, outcome = primals

    def again(equation: MomentEquation) -> State:
        return _solve(equation, equation.start, outcome.time[None])[0][0]

    return outcome.state, eqx.filter_jvp(again, (equation,), (tangents[0],))[1]


def _solve(
    equation: MomentEquation, y0: State, times: Float[Array, " times"]
) -> tuple[Float[Array, "times state"], ode.Outcome, Array]:
    """The states at sorted `times`, how the solve ended, and its number of steps."""
    span = jnp.where(times[-1] > 0, times[-1], 1)
    fastest = _paces(*jax.lax.stop_gradient((equation, y0)))[1]
    # No step can be much longer than the fastest transition's time, so give up at once.
    is_hopeless = ~(times[-1] * fastest < 4 * _MAX_STEPS)
    unit = jnp.where(is_hopeless, 0, times[-1])
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: unit * equation.velocity(y)),
        diffrax.Tsit5(scan_kind="bounded"),
        t0=0.0,
        t1=1.0,
        dt0=1e-6,
        y0=y0,
        saveat=diffrax.SaveAt(ts=jnp.minimum(jnp.nan_to_num(times / span), 1), t1=True),
        stepsize_controller=diffrax.PIDController(
            rtol=_tolerance(), atol=_tolerance() / 10, norm=lambda error: jnp.abs(error).max()
        ),
        adjoint=diffrax.DirectAdjoint(),
        max_steps=_MAX_STEPS,
        throw=False,
    )
    arrived = (solution.result == diffrax.RESULTS.successful) & ~is_hopeless
    states = jnp.where(arrived, solution.ys, y0)
    is_admitted = jax.vmap(equation.admits)(jax.lax.stop_gradient(states))
    status = jnp.select(
        [~arrived, ~is_admitted.all()], [ode.Status.OUT_OF_STEPS, ode.Status.REFUSED]
    )
    last = states[jnp.argmin(is_admitted.at[-1].set(False))]
    outcome = ode.Outcome(last, status.astype(int), times[-1], jnp.array(False))
    return states[:-1], outcome, solution.stats["num_steps"].astype(int)


def _paces(equation: MomentEquation, y: State) -> tuple[Array, Array]:
    """The lowest and the highest rate of one server, among the transitions that have one."""
    marking = jnp.maximum(equation.unpack(y)[0].mean, equation.net.wiring.pre.max(axis=1))
    state = equation.net.at(marking, continuous=True)
    paces = state.rates() / jnp.minimum(state.degrees(), equation.net.servers)
    fastest = paces.max()
    return jnp.where(paces > 0, paces, jnp.where(fastest > 0, fastest, 1)).min(), fastest


def _tolerance() -> float:
    return max(1e-9, rounding() / 2)
