"""Whether the residuals of a series follow one another, by the test of Durbin and Watson."""

import numpy as np
from jaxtyping import Float
from scipy.linalg import orth
from scipy.special import betainc

from petrijax.fit.data.misfit import Misfit
from petrijax.fit.descent import Point
from petrijax.results import Result

Series = Float[np.ndarray, " times"]
Jacobian = Float[np.ndarray, "times unknowns"]

_FLOOR = 0.02  # of the largest value; it keeps an empty place from having no noise at all
_LEVEL = 0.02  # the share of fits to independent errors that warn all the same
_FEWEST = 4  # residuals beyond those that the parameters take up
# Residuals under these shares of a series, or of its errors, are smooth but of no consequence.
_OF_VALUES, _OF_ERRORS = 1e-3, 0.25


def correlated_series(misfit: Misfit, point: Point, result: Result) -> list[str]:
    """The names of the series whose residuals at a fit are correlated in time."""
    if misfit.question.kind != "transient":  # the one kind that pj.fit.path could fit instead
        return []
    (residuals, jacobian), (series, columns) = misfit.linearise(point), misfit.present
    times, chances = np.asarray(misfit.question.times)[columns], {}
    for index, name in enumerate(misfit.names):
        rows = np.flatnonzero(series == index)
        rows = rows[np.argsort(times[rows], kind="stable")]
        harmless = _OF_VALUES * misfit.sizes[rows]
        if result.stderr is not None:  # a simulation's own noise is correlated
            harmless = np.maximum(harmless, 3 * np.asarray(result.stderr[name])[columns[rows]])
        harmless = np.maximum(harmless / misfit.errors[rows], _OF_ERRORS * misfit.has_errors)
        if np.linalg.norm(residuals[rows]) > np.linalg.norm(harmless):
            sizes = np.abs(np.asarray(result[name])[columns[rows]]) / misfit.sizes[rows]
            chances[name] = _chance(*_evened(residuals[rows], jacobian[rows], sizes))
    return [name for name, chance in chances.items() if chance < _LEVEL / len(chances)]


def _evened(residuals: Series, jacobian: Jacobian, sizes: Series) -> tuple[Series, Jacobian]:
    """Both divided by the power of the fitted values that best describes the noise's size.

    Counts scatter more where they are large, and those few residuals would decide the test alone.
    """

    def deviance(scale: Series) -> float:  # of the restricted likelihood
        basis = orth(jacobian, rcond=1e-6) / scale[:, None]
        left = residuals / scale - basis @ np.linalg.lstsq(basis, residuals / scale)[0]
        spread = (len(left) - basis.shape[1]) * np.log(left @ left + 1e-300)
        return spread + 2 * np.log(scale).sum() + np.linalg.slogdet(basis.T @ basis)[1]

    scale = min(((sizes + _FLOOR) ** power for power in np.linspace(0, 1, 5)), key=deviance)
    return residuals / scale, jacobian / scale[:, None]


def _chance(residuals: Series, jacobian: Jacobian) -> float:
    """That independent errors would leave residuals as smooth, once the fit has had its part.

    The statistic is taken to have the beta distribution with its exact mean and variance (Durbin
    and Watson, 1971).
    """
    fitted, count = orth(jacobian, rcond=1e-6), len(residuals)
    freedom, left = count - fitted.shape[1], residuals - fitted @ (fitted.T @ residuals)
    if freedom < _FEWEST or not left.any():
        return 1.0
    # The traces of MA and (MA)², where A sums squared differences and M takes out the fit.
    steps = np.diff(fitted, axis=0)
    bends = np.diff(steps, axis=0, prepend=0, append=0)
    first = 2 * (count - 1) - np.sum(steps**2)
    second = 2 * (3 * count - 4) - 2 * np.sum(bends**2) + np.sum((steps.T @ steps) ** 2)
    # The statistic lies between 0 and 4.
    mean, variance = (
        first / freedom / 4,
        (second - first**2 / freedom) / freedom / (freedom + 2) / 8,
    )
    size = mean * (1 - mean) / variance - 1
    return betainc(mean * size, (1 - mean) * size, np.sum(np.diff(left) ** 2) / (left @ left) / 4)
