"""The maximum of a likelihood, by Fisher's scoring in a trust region, and what is known there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from petrijax.fit.data.calibration import Calibration
from petrijax.fit.data.misfit import Unknowns
from petrijax.fit.data.uncertainty import Neighbourhood, seen_directions
from petrijax.fit.descent import Point

Matrix = Float[np.ndarray, "unknowns unknowns"]

_MOST_STEPS = 200
_FIRST_RADIUS, _WIDEST_RADIUS = 1.0, 8.0  # mostly in logarithms of the parameters


class Local(NamedTuple):
    """A log-likelihood at one point, with its gradient and Fisher's information.

    The value is not finite where the net has no answer, or cannot give the data.
    """

    point: Point
    value: float
    score: Point
    information: Matrix
    details: Any = None


def maximise(
    evaluate: Callable[[Point], Local], start: Local, unknowns: Unknowns, tolerance: float
) -> tuple[Local, list[float]]:
    """The best point, once a step promises less than `tolerance`; and the loss at each step."""
    best, radius, history = start, _FIRST_RADIUS, [-2 * start.value]
    for _ in range(_MOST_STEPS):
        step = _step(best, ~_is_held(best, unknowns), radius)
        promised = best.score @ step - step @ best.information @ step / 2
        trial = evaluate(np.clip(best.point + step, unknowns.low, unknowns.high))
        # The last steps gain less than the rounding error of a long sum.
        gained = trial.value - best.value + 1e-14 * abs(best.value)
        if gained >= 0:
            best = trial
        history.append(min(history[-1], -2 * best.value))
        if promised < tolerance:
            break
        if not gained > promised / 4:
            radius = float(np.linalg.norm(step)) / 2.5
        elif np.linalg.norm(step) > radius / 2:
            radius = min(2 * radius, _WIDEST_RADIUS)
    return best, history


def neighbourhood(best: Local, unknowns: Unknowns) -> Neighbourhood:
    """Its `unit_covariance` is the inverse of the information, where there is any."""
    root, is_held = _root(best.information), _is_held(best, unknowns)
    seen = seen_directions(root[None])
    inverse = seen @ np.linalg.pinv(root @ seen)
    return Neighbourhood(
        step=_step(best, ~is_held, np.inf),
        is_held=is_held,
        blind=np.eye(len(root)) - seen @ seen.T,
        unit_covariance=inverse @ inverse.T,
        sampling_covariance=np.zeros_like(root),
        freedom=0,
    )


def calibration(
    best: Local, unknowns: Unknowns, near: Neighbourhood, history: list[float], **fields: Any
) -> Calibration:
    """The result of a fit, given the `fields` that depend on the kind of data."""
    names, slopes, groups = unknowns.names, unknowns.slopes(best.point), near.blind_groups()
    covariance = near.unit_covariance * np.outer(slopes, slopes)
    for group in groups:
        covariance[group, group] = np.inf
    return Calibration(
        stderr=dict(zip(names, np.sqrt(np.diag(covariance)).tolist(), strict=True)),
        covariance=covariance,
        loss=-2 * best.value,
        history=np.array(history),
        unidentified=tuple(tuple(names[index] for index in group) for group in groups),
        log_likelihood=best.value,
        **fields,
    )


def _is_held(here: Local, unknowns: Unknowns) -> Bool[np.ndarray, " unknowns"]:
    room = np.where(here.score > 0, unknowns.high - here.point, here.point - unknowns.low)
    return room < 1e-9


def _root(information: Matrix) -> Matrix:
    """A matrix R with RᵀR = information, like the Jacobian of least squares."""
    values, vectors = np.linalg.eigh(information)
    return np.sqrt(np.maximum(values, 0))[:, None] * vectors.T


def _step(here: Local, is_movable: Bool[np.ndarray, " unknowns"], radius: float) -> Point:
    """Newton's step, damped as by Levenberg and Marquardt until it is no longer than `radius`."""
    values, vectors = np.linalg.eigh(here.information * np.outer(is_movable, is_movable))
    slopes = vectors.T @ (here.score * is_movable)
    # Along a ridge both the slope and the curvature are rounding errors.
    is_flat = (values < 1e-13 * values[-1]) & (np.abs(slopes) < 1e-8 * np.sqrt(abs(values[-1])))
    slopes, values = np.where(is_flat, 0, slopes), np.maximum(values, 1e-30)
    damping = 0.0
    while np.linalg.norm(step := slopes / (values + damping)) > radius:
        damping = max(1.5 * damping, 1e-9 * float(np.linalg.norm(slopes)) / radius)
    return vectors @ step * is_movable
