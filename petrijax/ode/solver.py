"""The Rosenbrock method as a solver for diffrax, which also knows when to halt."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax.ode.rosenbrock import GAMMA, Step, take_step
from petrijax.ode.switches import Switches
from petrijax.ode.system import (
    Flows,
    Slopes,
    State,
    System,
    flows_and_slopes,
    linearise,
    with_value,
)
from petrijax.ode.tolerances import FLOOR, small_amounts, underflow
from petrijax.support.arithmetic import largest

# A solver can end a solve only with one of diffrax's failures, so this one stands for a halt.
HALTED = diffrax.RESULTS.dt_min_reached

_VISIBLE_MOVE = 1e-4  # of a token, or of the state; it only dates the arrival at a limit
# The error that is let pass at a jump which rounding keeps from being located more closely.
_AT_A_JUMP = 1e-6


class SystemTerm(diffrax.AbstractTerm):
    """A system as diffrax takes it, on a clock whose unit of time is `unit`."""

    system: System
    unit: Float[Array, ""]

    def vf(self, t: Any, y: State, args: Any) -> Float[Array, " flows"]:
        return self.unit * self.system.flows(y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Float[Array, " flows"], control: Any) -> State:
        return jnp.asarray(self.system.directions, float) @ (vf * control)


class Record(NamedTuple):
    """What the steps so far have seen."""

    flows: Flows  # at the start of the last step, as are the next two
    slopes: Slopes
    is_admitted: Bool[Array, ""]
    low: State
    high: State
    is_lost: Bool[Array, " state"]  # a seed that underflowed, and has not been refilled
    last_move: Float[Array, ""]  # when the last visible move ended
    doubts: Bool[Array, " doubts"]

    @staticmethod
    def empty(system: System, y: State) -> "Record":
        y, slopes = jax.lax.stop_gradient(y), jnp.zeros(system.directions.T.shape)
        is_lost = jnp.zeros(len(y), bool)
        seen = y, y, is_lost, jnp.zeros(()), jnp.zeros(jax.eval_shape(system.doubts, y).shape, bool)
        return Record(slopes[:, 0], slopes, jnp.array(True), *seen)


class Rosenbrock(diffrax.AbstractAdaptiveSolver):
    """Steps for a `SystemTerm`, whose errors are scaled so that 1 is just acceptable.

    It halts in a state that is not admitted and, if it `settles`, in one at rest: checks which a
    `diffrax.Event` could make only with a second Jacobian.
    """

    term_structure: ClassVar = SystemTerm
    interpolation_cls: ClassVar = diffrax.LocalLinearInterpolation

    tolerance: Float[Array, ""]
    settles: bool
    record: Record

    def order(self, terms: Any) -> int:
        return 5

    def init(self, terms: Any, t0: Any, t1: Any, y0: State, args: Any) -> Record:
        return self.record

    def func(self, terms: Any, t0: Any, y0: State, args: Any) -> Any:
        return terms.vf(t0, y0, args)

    def step(
        self, terms: Any, t0: Any, t1: Any, y0: State, args: Any, solver_state: Any, made_jump: Any
    ) -> tuple[State, State, dict[str, State], Record, diffrax.RESULTS]:
        system, unit = terms.term.system, terms.term.unit
        flows, slopes = flows_and_slopes(system, y0)
        here = linearise(system, y0, flows, slopes, unit)
        step, length = take_step(system, y0, here, t1 - t0), unit * (t1 - t0)
        # Nothing that only decides about the step is differentiated.
        fixed, start, flows, slopes = jax.lax.stop_gradient((system, y0, flows, slopes))
        end, error, noise, euler_move = jax.lax.stop_gradient(step)

        allowed = self.tolerance * (FLOOR + jnp.maximum(jnp.abs(start), jnp.abs(end)))
        at_rest = here.is_at_rest()
        small = small_amounts(fixed, start, flows, slopes, only_seeds=self.settles)
        if small is not None:
            own = small.allowance(start, end, length, self.tolerance)
            # The stages magnify rounding errors by their coefficients, of up to about 100.
            allowed = jnp.minimum(allowed, own + 64 * noise)
            at_rest &= ~(small.is_rising | (small.is_falling & (not self.settles))).any()

        # The method's stages overshoot, and could circle an equilibrium near a kink for ever. A
        # long Euler step is Newton's, and lands on it. Where time counts it only saves a failure.
        is_close = jnp.all(jnp.abs(euler_move) <= jnp.fmin(allowed, self._ordinary(start)))
        is_close &= self.settles | ~jnp.all(error <= allowed / 2)
        y1 = jnp.where(is_close, y0 + step.euler_move, step.state)
        error = jnp.where(is_close, 0, error)

        directions = jnp.asarray(system.directions, float)
        if switches := system.switches(_hull(y0, step._replace(state=y1)), directions @ flows):
            error += length * (jnp.abs(directions) @ switches.hidden)
            at_a_jump = jnp.maximum(allowed, _AT_A_JUMP * (1 + jnp.abs(start)))
            allowed = jnp.where(switches.is_located, at_a_jump, allowed)
            # The controller takes the fifth root of an error.
            error = jnp.maximum(error, allowed * jnp.minimum(switches.overrun, 1e3) ** 5)
            y1 += _saltation(fixed, flows, jax.lax.stop_gradient(y1), switches)

        projected = fixed.project(jax.lax.stop_gradient(y1))
        error = jnp.maximum(error, jnp.abs(projected - jax.lax.stop_gradient(y1)))
        is_lost = solver_state.is_lost
        if fixed.seeds.any():
            has_underflowed = fixed.seeds & (projected <= underflow())
            is_lost = has_underflowed & (is_lost | small.is_falling)  # type: ignore[union-attr]
            projected = jnp.where(has_underflowed, 0, projected)

        is_admitted = fixed.admits(start) & jnp.isfinite(flows).all()
        halts = ~is_admitted | is_huge(start) | (at_rest & self.settles)
        # Rounding must not carry a state along a continuum of equilibria. Its tangents go on.
        end = jnp.where(at_rest | halts, start, projected)
        y1 = jnp.where(halts, y0, with_value(y1, end))
        error = jnp.where(at_rest | halts, 0, jax.lax.stop_gradient(error / allowed))

        moved = jnp.any(jnp.abs(end - start) > _VISIBLE_MOVE * (1 + jnp.abs(start)))
        record = Record(
            flows,
            slopes,
            is_admitted,
            jnp.minimum(solver_state.low, end),
            jnp.maximum(solver_state.high, end),
            is_lost,
            jnp.where(moved, t1, solver_state.last_move),
            solver_state.doubts | fixed.doubts(start),
        )
        result = diffrax.RESULTS.where(halts, HALTED, diffrax.RESULTS.successful)
        return y1, error, {"y0": y0, "y1": y1}, record, result

    def _ordinary(self, y: State) -> State:
        return self.tolerance * (FLOOR + jnp.abs(y))


def is_huge(y: State) -> Bool[Array, ""]:
    """Whether a state is past any limit that could be meant, though still far from overflow."""
    return jnp.abs(y).max() > largest() ** 0.1 * 1e10


def _hull(y0: State, step: Step) -> Float[Array, "3 state"]:
    """The control points of a parabola along the step, which enclose it even where it turns back.

    The Euler move stands for the first tangent, since stiffness does not magnify its errors.
    """
    return jnp.stack([y0, y0 + step.euler_move / (2 * GAMMA), step.state])


def _saltation(system: System, before: Flows, y1: State, switches: Switches) -> State | float:
    """Zero, with the derivative that a jump gives the state by coming earlier or later."""
    if switches.delay is None:
        return 0.0
    # The bound leaves out the smooth change over a long step, in which nothing of note has jumped.
    most = 16 * switches.hidden.sum()
    jumps = jnp.clip(jnp.nan_to_num(before - system.flows(y1)), -most, most)
    return jnp.asarray(system.directions, float) @ jumps * switches.delay
