"""The Rosenbrock method as a solver for diffrax, which also knows when to halt."""

from typing import Any, ClassVar, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax.ode.krylov import SparseLinearisation, take_sparse_step
from petrijax.ode.rosenbrock import GAMMA, Step, take_step
from petrijax.ode.sparse import Matrix, Sparse
from petrijax.ode.switches import Switches
from petrijax.ode.system import (
    Flows,
    State,
    System,
    linearise,
    local_slopes,
    with_value,
)
from petrijax.ode.tolerances import small_amounts, underflow
from petrijax.ode.units import FLOOR, Units
from petrijax.support.arithmetic import largest

# A solver can end a solve only with one of diffrax's failures, so this one stands for a halt.
HALTED = diffrax.RESULTS.dt_min_reached

_VISIBLE_MOVE = 1e-4  # of a unit, or of the state; it only dates the arrival at a limit
# The error that is let pass at a jump which rounding keeps from being located more closely.
_AT_A_JUMP = 1e-6
_INSTANT = 1e-8  # of a leg; a step so short over such a jump is taken, whatever the units

_DENSE: Any = linearise, take_step
_SPARSE: Any = SparseLinearisation.of, take_sparse_step


class SystemTerm(diffrax.AbstractTerm):
    """A system as diffrax takes it, on a clock whose unit of time is `unit`."""

    system: System
    unit: Float[Array, ""]

    def vf(self, t: Any, y: State, args: Any) -> Float[Array, " flows"]:
        return self.unit * self.system.flows(y)

    def contr(self, t0: Any, t1: Any, **kwargs: Any) -> Any:
        return t1 - t0

    def prod(self, vf: Float[Array, " flows"], control: Any) -> State:
        return self.system.matrix @ (vf * control)


class Record(NamedTuple):
    """What the steps so far have seen."""

    flows: Flows  # at the start of the last step, as are the next two
    slopes: Matrix
    is_admitted: Bool[Array, ""]
    low: State
    high: State
    is_lost: Bool[Array, " state"]  # a seed that underflowed, and has not been refilled
    last_move: Float[Array, ""]  # when the last visible move ended
    doubts: Bool[Array, " doubts"]
    found_units: Units | None  # None if the system counts tokens

    @staticmethod
    def empty(system: System, y: State) -> "Record":
        y, shape, reads = jax.lax.stop_gradient(y), system.directions.T.shape, system.reads
        slopes = jnp.zeros(shape) if reads is None else Sparse.of(reads)
        is_lost = jnp.zeros(len(y), bool)
        seen = y, y, is_lost, jnp.zeros(()), jnp.zeros(jax.eval_shape(system.doubts, y).shape, bool)
        units = None if system.counts_tokens else Units.at(y)
        return Record(
            jnp.zeros(shape[0]), jax.tree.map(jnp.zeros_like, slopes), jnp.array(True), *seen, units
        )

    @property
    def units(self) -> State | float:
        return self.found_units.sizes if self.found_units else 1.0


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
        system, unit, units = terms.term.system, terms.term.unit, solver_state.units
        flows, slopes = local_slopes(system, y0)
        near, stepper = _DENSE if system.reads is None else _SPARSE
        here = near(system, y0, flows, slopes, units, unit)
        step, length = stepper(system, y0, here, t1 - t0), unit * (t1 - t0)
        # Nothing that only decides about the step is differentiated.
        fixed, start, flows, slopes = jax.lax.stop_gradient((system, y0, flows, slopes))
        end, error, noise, euler_move = jax.lax.stop_gradient(step)

        allowed = self.tolerance * (FLOOR * units + jnp.maximum(jnp.abs(start), jnp.abs(end)))
        at_rest = here.is_at_rest()
        small = small_amounts(fixed, start, flows, slopes, units, only_seeds=self.settles)
        if small is not None:
            own = small.allowance(start, end, length, self.tolerance)
            # The stages magnify rounding errors by their coefficients, of up to about 100.
            allowed = jnp.minimum(allowed, own + 64 * noise)
            at_rest &= ~(small.is_rising | (small.is_falling & (not self.settles))).any()

        # The method's stages overshoot, and could circle an equilibrium near a kink for ever. A
        # long Euler step is Newton's, and lands on it. Where time counts it only saves a failure.
        ordinary = self.tolerance * (FLOOR * units + jnp.abs(start))
        is_close = jnp.all(jnp.abs(euler_move) <= jnp.fmin(allowed, ordinary))
        is_close &= self.settles | ~jnp.all(error <= allowed / 2)
        y1 = jnp.where(is_close, y0 + step.euler_move, step.state)
        error = jnp.where(is_close, 0, error)

        directions = system.matrix
        if switches := system.switches(_hull(y0, step._replace(state=y1)), directions @ flows):
            error += length * (abs(directions) @ switches.hidden)
            at_a_jump = jnp.maximum(allowed, _AT_A_JUMP * (units + jnp.abs(start)))
            if not system.counts_tokens:
                at_a_jump = jnp.where(t1 - t0 < _INSTANT, jnp.inf, at_a_jump)
            allowed = jnp.where(switches.is_located, at_a_jump, allowed)
            # The controller takes the fifth root of an error.
            overrun = jnp.minimum(switches.overrun, 1e3) ** 5
            error = jnp.maximum(error, jnp.where(overrun == 0, 0, allowed * overrun))
            y1 += _saltation(fixed, flows, jax.lax.stop_gradient(y1), switches)

        projected = fixed.project(jax.lax.stop_gradient(y1))
        if not system.counts_tokens:
            projected = _held_at_zero(fixed, start, projected)
        error = jnp.maximum(error, jnp.abs(projected - jax.lax.stop_gradient(y1)))
        is_lost = solver_state.is_lost
        if fixed.seeds.any():
            has_underflowed = fixed.seeds & (jnp.abs(projected) <= underflow())
            is_lost = has_underflowed & (is_lost | small.is_falling)  # type: ignore[union-attr]
            projected = jnp.where(has_underflowed, 0, projected)

        is_admitted = fixed.admits(start) & jnp.isfinite(flows).all()
        halts = ~is_admitted | is_huge(start) | (at_rest & self.settles)
        # Rounding must not carry a state along a continuum of equilibria. Its tangents go on.
        end = jnp.where(at_rest | halts, start, projected)
        y1 = jnp.where(halts, y0, with_value(y1, end))
        error = jnp.where(at_rest | halts, 0, jax.lax.stop_gradient(error / allowed))

        moved = jnp.any(jnp.abs(end - start) > _VISIBLE_MOVE * (units + jnp.abs(start)))
        record = Record(
            flows,
            slopes,
            is_admitted,
            jnp.minimum(solver_state.low, end),
            jnp.maximum(solver_state.high, end),
            is_lost,
            jnp.where(moved, t1, solver_state.last_move),
            solver_state.doubts | fixed.doubts(start),
            solver_state.found_units and solver_state.found_units.after(end),
        )
        result = diffrax.RESULTS.where(halts, HALTED, diffrax.RESULTS.successful)
        return y1, error, {"y0": y0, "y1": y1}, record, result


def is_huge(y: State) -> Bool[Array, ""]:
    """Whether a state is past any limit that could be meant, though still far from overflow."""
    return jnp.abs(y).max() > largest() ** 0.1 * 1e10


def _held_at_zero(system: System, y0: State, y1: State) -> State:
    """The end of a step, with 0 for each amount that only its error has taken off 0, or past it.

    An amount may turn negative, but only if the flows drain it when it is empty. And one that
    nothing fills must stay empty, or rounding could seed an epidemic with nobody infected.
    """
    is_suspect = system.amounts & ((y0 == 0) | ((y0 > 0) & (y1 < 0)))
    velocity = system.matrix @ system.flows(jnp.where(is_suspect, 0, y1))
    return jnp.where(is_suspect & ((velocity == 0) | ((velocity > 0) & (y1 < 0))), 0, y1)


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
    return system.matrix @ jumps * switches.delay
