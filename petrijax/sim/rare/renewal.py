"""R(t) and A(t) by renewal theory, with an allowance for the approximation in their errors.

Cycles are taken to start at a steady pace from time 0. That is exact in the limit of a system
that never leaves its regeneration state, and otherwise moves the curves by a bounded shift in time.
"""

import numpy as np
from jaxtyping import Float

from petrijax.errors import AnalysisError
from petrijax.sim.rare.zero_variance import PLAIN
from petrijax.support.statistics import Fields, jackknife

_MOST_FAILED = 0.1  # the chance that one cycle fails; beyond it lives are not near exponential
_UNSEEN = 1e-3  # of the long-run value, at times so early that few walks or none have failed


def curves(
    means: Fields, times: Float[np.ndarray, " times"], regeneration_stay: float, is_final: bool
) -> tuple[Fields, Fields]:
    mean = {name: batches.mean(axis=-1) for name, batches in means.items()}
    if max(mean["failed"], 10 * mean["first failed"]) > _MOST_FAILED:
        raise AnalysisError(f"the first failure is not rare here, so for R(t) and A(t) {PLAIN}")
    if is_final and mean["down"] > 0:
        raise AnalysisError(f"some failures are final and others are repaired; for A(t) {PLAIN}")

    def chances(means: Fields) -> Fields:
        failed = -np.expm1(-means["since failure"] / (means["life"] - means["climb"]))
        down = means["down by"] / (means["up"] + means["down"])
        return {"reliability": failed, "point_availability": failed if is_final else down}

    small, errors = jackknife(chances, means)
    cycle, rate = mean["up"] + mean["down"], mean["failed"] / mean["life"]
    # Lorden's bound on a renewal function, and the time until the first regeneration.
    shift = mean["away squared"] / cycle + mean["first life"]
    early = np.minimum(shift / np.maximum(times, 1e-300), 1 / min(regeneration_stay / cycle, 1))
    away = early if mean["first life"] else np.minimum(early, max(cycle / regeneration_stay - 1, 0))
    start = mean["first failed"] * (times > 0)
    failed, survival = small["reliability"], 1 - small["reliability"]
    slack = survival * (
        np.minimum(rate * times, 1e300) * away + failed * mean["failed"] + start
    ) + _UNSEEN * np.minimum(rate * times, mean["climb"] / mean["life"])
    long_run = mean["down"] / cycle
    down_slack = long_run * (away + _UNSEEN * (times > 0)) + start * np.minimum(early, 1)
    slacks = {"reliability": slack, "point_availability": slack if is_final else down_slack}
    return (
        {name: 1 - each for name, each in small.items()},
        {name: np.hypot(errors[name], slacks[name]) for name in small},
    )
