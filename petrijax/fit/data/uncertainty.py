"""What the observations say about the parameters near a fit, from its linearisation."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse.csgraph import connected_components

from petrijax.errors import AnalysisError
from petrijax.fit.data.misfit import Misfit
from petrijax.fit.descent import Point
from petrijax.support.arithmetic import rounding

_NOISE_MARGIN = 3  # a simulated slope within this many standard errors of zero counts as none
_INVOLVED = 0.1  # a parameter's share in a blind direction


class Neighbourhood(NamedTuple):
    """All in the coordinates of `Unknowns`.

    `step` leads to the least squares of the linearised problem. `blind` projects on the directions
    in which no observation moves, and `unit_covariance` is for residuals of variance 1.
    """

    step: Point
    is_held: Bool[np.ndarray, " unknowns"]  # by a bound
    blind: Float[np.ndarray, "unknowns unknowns"]
    unit_covariance: Float[np.ndarray, "unknowns unknowns"]
    sampling_covariance: Float[np.ndarray, "unknowns unknowns"]
    freedom: int

    def blind_groups(self) -> list[list[int]]:
        """The sets of parameters that can change together with no effect."""
        is_involved = np.diag(self.blind) > _INVOLVED**2
        count, labels = connected_components(np.abs(self.blind) > _INVOLVED**2)
        groups = (
            np.flatnonzero(is_involved & (labels == label)).tolist() for label in range(count)
        )
        return [group for group in groups if group]


def examine(misfit: Misfit, point: Point) -> Neighbourhood:
    """Linearise at a point, on fresh random numbers for a simulation."""
    samples = [misfit.linearise(point, question) for question in misfit.question.repeats()]
    residuals, jacobians = map(np.array, zip(*samples, strict=True))
    if not np.isfinite(residuals).all():
        raise AnalysisError("the engine fails near the best fit; give bounds, or other starts")
    jacobian = jacobians.mean(axis=0)
    seen = seen_directions(jacobians * (misfit.errors / misfit.sizes)[:, None])
    inverse = seen @ np.linalg.pinv(jacobian @ seen)

    unknowns, downhill = misfit.unknowns, -residuals.mean(axis=0) @ jacobian
    is_held = np.where(downhill > 0, unknowns.high - point, point - unknowns.low) < 1e-4
    movable = seen * ~is_held[:, None]
    steps = -residuals @ (movable @ np.linalg.pinv(jacobian @ movable)).T
    scatter = steps - steps.mean(axis=0)
    return Neighbourhood(
        step=steps.mean(axis=0),
        is_held=is_held,
        blind=np.eye(len(point)) - seen @ seen.T,
        unit_covariance=inverse @ inverse.T,
        sampling_covariance=scatter.T @ scatter / max(len(steps) * (len(steps) - 1), 1),
        freedom=len(jacobian) - seen.shape[1],
    )


def seen_directions(
    elasticities: Float[np.ndarray, "repeats observed unknowns"],
) -> Float[np.ndarray, "unknowns seen"]:
    """An orthonormal basis of the changes that move the observations by more than noise."""
    mean = elasticities.mean(axis=0)
    _, values, directions = np.linalg.svd(mean, full_matrices=False)
    noise = np.linalg.norm((elasticities - mean) @ directions.T, axis=(0, 1)) / len(elasticities)
    blur = max(1e-6, 100 * rounding()) * max(values[0], 1e-2)
    return directions[values > np.maximum(blur, _NOISE_MARGIN * noise)].T
