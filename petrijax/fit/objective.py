"""The steady state's distance from a target, as a function of the speeds' logarithms."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax import ode
from petrijax.compiling import jit_with_options
from petrijax.errors import is_traced
from petrijax.fluid.equation import ContinuousNet
from petrijax.fluid.questions import settle
from petrijax.fluid.schedule import Schedule

Point = Float[np.ndarray, " unknowns"]


class Objective(NamedTuple):
    """A point stands for the schedule `origin`, with its leading speeds times exp(point)."""

    equation: ContinuousNet
    goal: Float[Array, " places+transitions"]
    origin: Schedule
    patience: float  # a net that takes longer to settle counts as failing

    def schedule(self, point: Any) -> Schedule:
        xp: Any = jnp if is_traced((point, self.origin)) else np
        speeds = self.origin.speeds
        exponents = xp.pad(point, (0, speeds.size - point.size)).reshape(speeds.shape)
        return self.origin._replace(speeds=speeds * xp.exp(exponents))

    def settle(self, point: Point) -> tuple[np.ndarray, ode.Outcome]:
        """The errors at a point, and how its solve ended."""
        result, _, outcome = jax.device_get(settle(self.equation, self.schedule(point)))
        return np.concatenate([result.marking, result.throughput]) - self.goal, outcome

    def linearise(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their Jacobian. The errors are NaN where the net fails to settle.

        The solve is that of `pj.fluid.steady`, which has usually been compiled by now. The solver's
        own derivative is compiled only once a continuum of equilibria calls for it.
        """
        errors, outcome = self.settle(point)
        if not self._succeeds(outcome):
            return errors * np.nan, np.zeros((len(errors), len(point)))
        jacobian = np.asarray(_jacobian(bool(outcome.on_continuum), self, point, outcome), float)
        return errors, np.nan_to_num(jacobian, posinf=0, neginf=0)

    def loss(self, point: Array) -> Float[Array, ""]:
        """The squared error, as a function that JAX can transform."""
        errors, outcome = self._errors(point)
        return jnp.where(self._succeeds(outcome), errors @ errors, jnp.inf)

    def _errors(self, point: Array, known: ode.Outcome | None = None) -> tuple[Array, ode.Outcome]:
        schedule = self.schedule(point)
        outcome = schedule.limit(self.equation, known)
        flows = self.equation.with_speeds(schedule.speeds[-1]).flows(outcome.state)
        return jnp.concatenate([outcome.state, flows]) - self.goal, outcome

    def _succeeds(self, outcome: ode.Outcome) -> Any:
        return (outcome.status == ode.Status.SOLVED) & (outcome.time <= self.patience)


@partial(jit_with_options, static_argnums=0)
def _jacobian(
    on_continuum: bool, objective: Objective, point: Array, outcome: ode.Outcome
) -> Float[Array, "places+transitions unknowns"]:
    known = outcome._replace(on_continuum=on_continuum)
    return jax.jacfwd(lambda point: objective._errors(point, known)[0])(point)
