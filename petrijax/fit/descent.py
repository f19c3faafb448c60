"""Least squares from one start: an optax optimiser, then Gauss-Newton steps."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy.optimize import least_squares

Point = Float[np.ndarray, " unknowns"]
# The residuals at a point and their Jacobian. NaN marks a point that has no answer.
Residuals = Callable[[Any], tuple[Float[Array, " n"], Float[Array, "n unknowns"]]]

_POLISHING_STEPS = 60


class Descent:
    """A search within bounds from the origin, which remembers the best point that it has met."""

    def __init__(self, residuals: Residuals, low: Point, high: Point) -> None:
        self.residuals, self.low, self.high = residuals, low, high
        self.best: Point = np.zeros(len(low))
        self.history: list[float] = []  # the lowest loss so far, at each step
        self.loss = np.inf
        self._evaluate(self.best)

    def follow(self, optimizer: optax.GradientTransformation, steps: int, goal: float) -> None:
        """Take the optimiser's steps, until the loss is down to `goal`."""
        point = self.best
        state = optimizer.init(jnp.asarray(point))
        update = jax.jit(partial(self._update, optax.with_extra_args_support(optimizer)))
        for _ in range(steps):
            if self.loss <= goal:
                return
            errors, jacobian = self._evaluate(point)
            if np.isfinite(errors).all():
                point, state = update(point, state, errors @ errors, 2 * errors @ jacobian)
                point = np.clip(np.nan_to_num(np.asarray(point, float)), self.low, self.high)
            else:
                point = (point + self.best) / 2

    def polish(self) -> None:
        """Go on from the best point with a trust region, which converges far faster near the end."""
        origin, jacobians = self.best, []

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
                xtol=1e-12,
                gtol=None,
                max_nfev=_POLISHING_STEPS,
            )

    def _evaluate(self, point: Point) -> tuple[np.ndarray, np.ndarray]:
        errors, jacobian = (np.asarray(part, float) for part in self.residuals(point))
        if errors @ errors < self.loss:
            self.best, self.loss = point, float(errors @ errors)
        self.history.append(self.loss)
        return errors, np.nan_to_num(jacobian, posinf=0, neginf=0)

    def _update(
        self, optimizer: Any, point: Array, state: Any, loss: Array, gradient: Array
    ) -> tuple[Any, Any]:
        """One step. Optimisers that search along a line also take the loss as a function."""
        updates, state = optimizer.update(
            gradient,
            state,
            point,
            value=loss,
            grad=gradient,
            value_fn=lambda point: jnp.sum(self.residuals(point)[0] ** 2),
        )
        return optax.apply_updates(point, updates), state
