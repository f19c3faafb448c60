"""The stochastic means from which flows are learned, and those that are held out to judge them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from petrijax.fit.learned.ranges import corners, scatter
from petrijax.fit.learned.sources import Source
from petrijax.results import Result

_REPEATS = 8  # transients of a net in which nothing varies, each at other times
_HELD_OUT, _HELD_OUT_EFFORT = 12, 4  # points, each simulated so many times as thoroughly


class Run(NamedTuple):
    """The means at one point of the ranges. Over a span of time there is no steady state."""

    values: Float[np.ndarray, " varied"]
    transient: Result
    steady: Result | None


def repeated_runs(source: Source) -> tuple[list[Run], list[Run]]:
    """The runs to train on and the one held out, where nothing varies."""
    none: Any = np.zeros(0)
    share, steady = 1 / (2 * _REPEATS), source.centre
    fresh = source.steady(none, _HELD_OUT_EFFORT)
    if source.is_noisy:
        steady = source.steady(none, _HELD_OUT_EFFORT)
    runs = [Run(none, source.transient(none, steady, share), steady) for _ in range(_REPEATS)]
    return runs, [Run(none, source.transient(none, steady, share, _REPEATS), fresh)]


def scattered_runs(
    source: Source, points: int, report: Callable[..., None]
) -> tuple[list[Run], list[Run]]:
    """The runs to train on and those held out, over the ranges."""
    inner = scatter(source.ranges, points + _HELD_OUT, int(source.generator.integers(2**32)))
    # The corners come first, since an unstable net is most likely found there.
    chosen = np.vstack([corners(source.ranges), inner])
    share = 1 / (len(chosen) + (_HELD_OUT_EFFORT - 1) * _HELD_OUT)
    runs = []
    for index, values in enumerate(chosen):
        report(note=f"point {index + 1} of {len(chosen)}")
        effort = _HELD_OUT_EFFORT if index >= len(chosen) - _HELD_OUT else 1
        steady = source.steady(values, effort)
        runs.append(Run(values, source.transient(values, steady, share, effort), steady))
    return runs[:-_HELD_OUT], runs[-_HELD_OUT:]
