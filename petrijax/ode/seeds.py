"""The places in which the least trace of a token can come to matter."""

from functools import lru_cache

import numpy as np
from jaxtyping import Bool
from scipy.sparse.csgraph import connected_components

from petrijax.model import Wiring
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import Call, Name


@lru_cache(maxsize=64)
def find_seeds(wiring: Wiring) -> Bool[np.ndarray, " places"]:
    """The places whose tokens may multiply, or stand in a ratio, and all that lead to them.

    The test is structural, so it marks some that never do. That costs time but no accuracy.
    """
    reads = wiring.pre > 0
    for rule in wiring.rules:
        reads[list(wiring.places_in(rule.guard, rule.law)), rule.position] = True
    leads_to = reads * 1.0 @ (wiring.incidence.T > 0) > 0
    _, cycle = connected_components(leads_to, connection="strong")
    # A transition multiplies a place's tokens if it gives their cycle more than it takes of them.
    given = (cycle[:, None] == cycle[None, :]) * 1.0 @ np.maximum(wiring.incidence, 0)
    is_seed = (reads & (given > np.maximum(-wiring.incidence, 0))).any(axis=1)
    is_seed[list(_in_ratios(wiring))] = True
    while (upstream := leads_to @ is_seed & ~is_seed).any():
        is_seed |= upstream
    return is_seed


def _in_ratios(wiring: Wiring) -> set[int]:
    """The places of the hazards and weights that have no finite value in the empty marking."""

    def lookup(name: Name | Call) -> float:
        return float(isinstance(name, Name) and wiring.slots[name.name][0] == "parameter")

    laws = [rule.law for rule in wiring.rules if rule.law]
    return wiring.places_in(
        *(law for law in laws if not np.isfinite(Evaluator(lookup).number(law)))
    )
