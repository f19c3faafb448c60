"""Least squares from one start: an optax optimiser, then Gauss-Newton steps."""

from functools import partial
from typing import Any, Protocol

import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.optimize import least_squares

from petrijax.errors import ModelError
from petrijax.support.compiling import jit_with_options

Point = Float[np.ndarray, " unknowns"]

_POLISHING_STEPS = 60


def check_optimizer(optimizer: Any) -> None:
    if not (optimizer is None or isinstance(optimizer, optax.GradientTransformation)):
        raise ModelError(f"optimizer must be like optax.adam(0.05), got {optimizer!r:.60}")


def check_count(count: Any, name: str) -> int | None:
    if not (count is None or (isinstance(count, int | np.integer) and count >= 1)):
        raise ModelError(f"{name} must be a whole number of 1 or more, got {count!r:.60}")
    return None if count is None else int(count)


class Objective(Protocol):
    """A sum of squared errors, as a pytree."""

    def linearise(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        """The errors and their Jacobian. The errors are NaN at a point that has no answer."""

    def loss(self, point: Array) -> Float[Array, ""]:
        """The sum, as a function that JAX can transform."""


class Descent:
    """A search within bounds from the origin, which remembers the best point that it has met."""

    def __init__(self, objective: Objective, low: Point, high: Point) -> None:
        self.objective, self.low, self.high = objective, low, high
        self.best: Point = np.zeros(len(low))
        self.history: list[float] = []  # the lowest loss so far, at each step
        self.loss = np.inf
        self._evaluate(self.best)

    def follow(self, optimizer: optax.GradientTransformation, steps: int, goal: float) -> None:
        """Take the optimiser's steps, until the loss is down to `goal`."""
        point = self.best
        state = optimizer.init(jnp.asarray(point))
        for _ in range(steps):
            if self.loss <= goal:
                return
            errors, jacobian = self._evaluate(point)
            if np.isfinite(errors).all():
                loss, gradient = errors @ errors, 2 * errors @ jacobian
                point, state = _update(optimizer, self.objective, point, state, loss, gradient)
                point = np.clip(np.nan_to_num(np.asarray(point, float)), self.low, self.high)
            else:
                point = (point + self.best) / 2

    def polish(self, xtol: float = 1e-12, steps: int = _POLISHING_STEPS) -> None:
        """Go on from the best point with a trust region, which is far faster near the end."""
        origin, jacobians = self.best, list[np.ndarray]()

        def errors(shift: Point) -> np.ndarray:
            values, jacobian = self._evaluate(origin + shift)
            jacobians[:] = [jacobian]  # SciPy asks for it at the point that it tried last
            return values

        with np.errstate(all="ignore"):
            least_squares(
                errors,
                np.zeros(len(origin)),
                lambda _: jacobians[0],
                bounds=(self.low - origin - 1e-6, self.high - origin + 1e-6),
                ftol=1e-6,
                xtol=xtol,
                gtol=None,
                max_nfev=min(steps, _POLISHING_STEPS),
            )

    def _evaluate(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        errors, jacobian = self.objective.linearise(point)
        if errors @ errors < self.loss:
            self.best, self.loss = point, float(errors @ errors)
        self.history.append(self.loss)
        return errors, jacobian


@partial(jit_with_options, static_argnums=0)
def _update(
    optimizer: Any, objective: Objective, point: Point, state: Any, loss: Array, gradient: Array
) -> tuple[Any, Any]:
    """One step. Optimisers that search along a line also take the loss as a function."""
    updates, state = optax.with_extra_args_support(optimizer).update(
        gradient, state, point, value=loss, grad=gradient, value_fn=objective.loss
    )
    return optax.apply_updates(point, updates), state
