"""How far the continuous net is from a target, as a function of its speeds' logarithms."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import is_traced
from petrijax.fit.descent import Point
from petrijax.fluid.equation import ContinuousNet
from petrijax.fluid.questions import settle
from petrijax.fluid.schedule import Schedule
from petrijax.support.compiling import jit_with_options

Errors = Float[np.ndarray, " errors"]
Jacobian = Float[np.ndarray, "errors unknowns"]


def scaled(origin: Schedule, point: Any) -> Schedule:
    """The schedule with its leading speeds times exp(point), and so exactly itself at zero."""
    xp: Any = jnp if is_traced((origin, point)) else np
    exponents = xp.pad(point, (0, origin.speeds.size - point.size)).reshape(origin.speeds.shape)
    return origin._replace(speeds=origin.speeds * xp.exp(exponents))


class Settling(NamedTuple):
    """The errors of the steady marking and throughput, at constant speeds."""

    equation: ContinuousNet
    origin: Schedule
    goal: Float[np.ndarray, " places+transitions"]
    counts: Bool[np.ndarray, " places+transitions"]  # false for a place that counts for ever
    patience: float  # a net that takes longer to settle counts as failing
    follows_paths: bool = True  # whether slopes on a continuum of equilibria must be right

    def settle(self, schedule: Schedule) -> tuple[Errors, ode.Outcome]:
        """The errors with any schedule, by the compiled code of `pj.fluid.steady`."""
        result, _, outcome = jax.device_get(settle(self.equation, schedule, None))
        reached = np.concatenate([result.marking, result.throughput])
        errors = np.where(self.counts, reached - self.goal, 0)
        return np.where(self._succeeds(outcome), errors, np.nan), outcome

    def linearise(self, point: Point) -> tuple[Errors, Jacobian]:
        errors, outcome = self.settle(scaled(self.origin, point))
        if not np.isfinite(errors).all():
            return errors, np.zeros((len(errors), len(point)))
        # The solver's own derivative is compiled only once a continuum calls for it.
        known = outcome.as_known() if self.follows_paths else outcome._replace(on_continuum=None)
        return errors, _finite(_settling_jacobian(self, point, known))

    def loss(self, point: Array) -> Float[Array, ""]:
        errors, outcome = self.errors(point)
        return jnp.where(self._succeeds(outcome), errors @ errors, jnp.inf)

    def errors(self, point: Array, known: ode.Outcome | None = None) -> tuple[Array, ode.Outcome]:
        equation = self.equation.with_speeds(scaled(self.origin, point).speeds[0])
        outcome = equation.limit(equation.start, known)
        reached = jnp.concatenate([outcome.state, equation.flows(outcome.state)])
        return jnp.where(self.counts, reached - self.goal, 0), outcome

    def _succeeds(self, outcome: ode.Outcome) -> Any:
        return (outcome.status == ode.Status.SOLVED) & (outcome.time <= self.patience)


class Tracking(NamedTuple):
    """The errors of the marking and the throughput at `times`.

    Without `times` they are those of the marking at the start of the last phase, whose speeds are
    fixed. Unlike the steady state, it moves with every speed, so descent meets no plateau.
    """

    equation: ContinuousNet
    origin: Schedule
    goal: Float[np.ndarray, "*times quantities"]
    counts: Bool[np.ndarray, " quantities"]
    times: Float[np.ndarray, " times"] | None = None

    def linearise(self, point: Point) -> tuple[Errors, Jacobian]:
        jacobian, errors = _tracking_jacobian(self, point)
        return np.asarray(errors, float), _finite(jacobian)

    def loss(self, point: Array) -> Float[Array, ""]:
        return jnp.nan_to_num(jnp.sum(self.errors(point) ** 2), nan=jnp.inf)

    def errors(self, point: Array) -> Float[Array, " errors"]:
        schedule = scaled(self.origin, point)
        if self.times is None:
            reached, outcome = schedule.at_last_switch(self.equation)
        else:
            markings, outcome = schedule.markings_at(self.equation, self.times)  # type: ignore[arg-type]
            flows = jax.vmap(lambda speeds, m: self.equation.with_speeds(speeds).flows(m))
            reached = jnp.hstack([markings, flows(schedule.speeds_at(self.times), markings)])  # type: ignore[arg-type]
        errors = jnp.where(self.counts, reached - self.goal, 0).ravel()
        return jnp.where(outcome.status == ode.Status.SOLVED, errors, jnp.nan)


@partial(jit_with_options, light_below=512)
def _settling_jacobian(objective: Settling, point: Point, known: ode.Outcome) -> Array:
    return jax.jacfwd(lambda point: objective.errors(point, known)[0])(point)


@jit_with_options
def _tracking_jacobian(objective: Tracking, point: Point) -> tuple[Array, Array]:
    return jax.jacfwd(lambda point: (objective.errors(point),) * 2, has_aux=True)(point)


def _finite(jacobian: Array) -> Jacobian:
    return np.nan_to_num(np.asarray(jacobian, float), posinf=0, neginf=0)
