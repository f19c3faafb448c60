"""Explicit steps for wide nets, where the stiff solver's Jacobian would have free⁴ entries."""

from typing import Any, NamedTuple

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from petrijax import ode
from petrijax.moments.coordinates import coordinates
from petrijax.moments.equation import MomentEquation, State
from petrijax.ode.tolerances import underflow
from petrijax.support.arithmetic import in_full_precision, rounding

_MAX_STEPS = 16**4  # DirectAdjoint nests a loop for each power of 16


class _Care(NamedTuple):
    """How closely a path is followed, and how it may be differentiated."""

    tolerance: float
    least_seed: float  # a smaller mean is followed only to the absolute tolerance
    first_step: Any  # as a share of the span
    adjoint: diffrax.AbstractAdjoint


def trajectory(
    equation: MomentEquation, times: Float[Array, " times"]
) -> tuple[Float[Array, "times state"], ode.Outcome]:
    """The states at `times`, which may come in any order."""
    fixed_times = jax.lax.stop_gradient(times)
    order = jnp.argsort(fixed_times)
    states, outcome = _solve(equation, equation.start, fixed_times[order])
    states = states[jnp.argsort(order)]
    return states + (times - fixed_times)[:, None] * jax.vmap(equation.velocity)(states), outcome


def advance(equation: MomentEquation, y0: State, span: Float[Array, ""]) -> ode.Outcome:
    """One of the many short legs of a filter. It has derivatives in forward mode only.

    An error of 1e-7 is far below the noise of any count, and so is a millionth of a token.
    """
    fastest = MomentEquation.paces(*jax.lax.stop_gradient((equation, y0)))[1]
    first_step = 1 / jnp.fmax(1, 10 * fastest * jax.lax.stop_gradient(span))
    care = _Care(max(1e-7, _tolerance()), 1e-6, first_step, diffrax.ForwardMode())
    return _solve(equation, y0, span[None], care)[1]


def limit(equation: MomentEquation, known: ode.Outcome | None) -> ode.Outcome:
    """The state that no longer changes when the time is doubled; `known` is as in `ode.limit`."""
    outcome = _settle(jax.lax.stop_gradient(equation)) if known is None else known
    return outcome._replace(state=_reached(equation, outcome))


def _settle(fixed: MomentEquation) -> ode.Outcome:
    def double(carry: tuple[ode.Outcome, Array, Array]) -> tuple[ode.Outcome, Array, Array]:
        before, steps, _ = carry
        # A slow transition may have moved nothing yet, so each span lasts as long as the slowest.
        span = jnp.maximum(before.time, 1 / fixed.paces(before.state)[0])
        _, after = _solve(fixed, before.state, span[None])
        change = jnp.abs(after.state - before.state)
        is_still = jnp.all(change <= 100 * _tolerance() * (1 + jnp.abs(after.state)))
        is_still &= ~jnp.any(fixed.seeds & (before.state > 0) & (after.state > 1.01 * before.state))
        after = after._replace(time=before.time + span, doubts=before.doubts | after.doubts)  # type: ignore[operator]
        return after, steps + after.steps, is_still  # type: ignore[operator]

    def goes_on(carry: tuple[ode.Outcome, Array, Array]) -> Array:
        now, steps, is_still = carry
        return (now.status == ode.Status.SOLVED) & (steps < _MAX_STEPS) & ~is_still

    origin = ode.Outcome.at(fixed.start)._replace(doubts=jnp.zeros(len(fixed.net.marking), bool))
    start = origin, jnp.zeros((), int), jnp.array(False)
    end, _, is_still = jax.lax.while_loop(goes_on, double, start)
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


@in_full_precision
def _solve(
    equation: MomentEquation, y0: State, times: Float[Array, " times"], care: _Care | None = None
) -> tuple[Float[Array, "times state"], ode.Outcome]:
    """The states at sorted `times`, and how the solve ended."""
    care = care or _Care(_tolerance(), underflow(), 1e-6, diffrax.DirectAdjoint())
    span = jnp.where(times[-1] > 0, times[-1], 1)
    fastest = MomentEquation.paces(*jax.lax.stop_gradient((equation, y0)))[1]
    # No step can be much longer than the fastest transition's time, so give up at once.
    is_hopeless = ~(times[-1] * fastest < 4 * _MAX_STEPS)
    unit = jnp.where(is_hopeless, 0, times[-1])
    fixed, shares = jax.lax.stop_gradient(equation), jnp.minimum(jnp.nan_to_num(times / span), 1)
    solution = diffrax.diffeqsolve(
        diffrax.ODETerm(lambda t, y, args: unit * equation.velocity(y)),
        diffrax.Tsit5(scan_kind="bounded"),
        t0=0.0,
        t1=1.0,
        dt0=care.first_step,
        y0=y0,
        saveat=diffrax.SaveAt(
            subs=[diffrax.SubSaveAt(ts=shares), diffrax.SubSaveAt(t1=True)], controller_state=True
        ),
        stepsize_controller=_Controller(
            fixed,
            jax.lax.stop_gradient(unit),
            diffrax.PIDController(0, 1, norm=jnp.max),
            care.tolerance,
            care.least_seed,
        ),
        event=diffrax.Event(lambda t, y, args, **_: ~fixed.admits(jax.lax.stop_gradient(y))),
        adjoint=care.adjoint,
        max_steps=_MAX_STEPS,
        throw=False,
    )
    arrived = (solution.result == diffrax.RESULTS.successful) & ~is_hopeless
    (states, (last,)), is_refused = solution.ys, solution.result == diffrax.RESULTS.event_occurred
    status = jnp.select([is_refused, ~arrived], [ode.Status.REFUSED, ode.Status.OUT_OF_STEPS])
    last = jnp.where(jnp.isfinite(last).all(), last, y0)
    culprit = jnp.argmax(jnp.abs(jax.lax.stop_gradient(last - y0)))
    outcome = ode.Outcome(
        last,
        status.astype(int),
        times[-1],
        jnp.array(False),
        culprit,
        solution.stats["num_steps"].astype(int),
        doubts=solution.controller_state[1],
    )
    return jnp.where(arrived, states, y0), outcome


class _Controller(diffrax.AbstractStepSizeController):
    """diffrax's own control, of an error that also counts pulses and the digits of small seeds.

    Its state also gathers the equation's doubts.
    """

    equation: MomentEquation
    unit: Float[Array, ""]  # of time
    inner: diffrax.PIDController
    tolerance: float
    least_seed: float

    def wrap(self, direction: Any) -> "_Controller":
        return self

    def init(self, *args: Any, **kwargs: Any) -> Any:
        t1, state = self.inner.init(*args, **kwargs)
        return t1, (state, jnp.zeros(len(self.equation.net.marking), bool))

    def adapt_step_size(  # type: ignore[override]
        self,
        t0: Any,
        t1: Any,
        y0: State,
        y1: State,
        args: Any,
        error: State,
        order: Any,
        state: Any,
    ) -> Any:
        equation, (start, end, error) = self.equation, jax.lax.stop_gradient((y0, y1, abs(error)))
        if switches := equation.switches(jnp.stack([start, end]), end - start):
            incidence = jnp.asarray(abs(coordinates(equation.net.wiring).incidence), float)
            hidden = (incidence * switches.hidden[: incidence.shape[1]]).sum(axis=1)
            error = error.at[: len(hidden)].add(self.unit * (t1 - t0) * hidden)
        allowed = self.tolerance * (0.1 + jnp.maximum(abs(start), abs(end)))
        # A seed that more than doubles is being filled from elsewhere, and its early errors fade.
        is_followed = equation.seeds & (start > self.least_seed) & (end < 2 * start)
        own = 100 * self.tolerance * start
        allowed = jnp.where(is_followed, jnp.minimum(allowed, own), allowed)
        *step, inner, result = self.inner.adapt_step_size(
            t0, t1, start, end, args, error / allowed, order, state[0]
        )
        return *step, (inner, state[1] | equation.doubts(start)), result


def _tolerance() -> float:
    return max(1e-9, rounding() / 2)
