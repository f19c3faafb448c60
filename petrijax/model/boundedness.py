"""Which places can grow without limit, and the long run of those that only count."""

from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy import sparse

from petrijax.model.compiled import CompiledNet
from petrijax.model.expressions import Name, walk
from petrijax.model.wiring import Wiring


@lru_cache(maxsize=64)
def may_grow(wiring: Wiring) -> Bool[np.ndarray, " places"]:
    """The places that the arcs do not bound. Guards and hazards may still bound them.

    A place is bounded if it inhibits all that fills it, or has a positive weight in a sum of tokens
    that no firing raises.
    """
    incidence, places = wiring.directions, len(wiring.names.places)
    fills = incidence > 0
    for rule in wiring.rules:
        fills[[place for place, _ in rule.inhibitors], rule.position] = False
    is_uncapped: Any = fills.any(axis=1)
    if any((rows.sum(axis=0) <= 0).all() for rows in (incidence, incidence[is_uncapped])):
        return np.zeros(places, bool)
    from scipy.optimize import linprog  # slow to import, and most questions never get here

    # Such sums add up, so one has the most places. Each weight is split into a part up to 1,
    # which is rewarded, and the rest.
    changes = sparse.csr_array(incidence.T)
    solution = linprog(
        np.repeat([-1, 0], places),
        A_ub=sparse.hstack([changes, changes]),
        b_ub=np.zeros(incidence.shape[1]),
        bounds=[(0, 1)] * places + [(0, None)] * places,
    )
    return is_uncapped & (solution.x[:places] < 0.5 if solution.success else True)


def open_counters(wiring: Wiring) -> Bool[np.ndarray, " places"]:
    """The places that only count, less those that the net's structure bounds."""
    is_counter = np.isin(np.arange(len(wiring.names.places)), wiring.counters)
    return is_counter & may_grow(wiring) if wiring.counters else is_counter


def measures_reading(wiring: Wiring, places: Bool[Any, " places"]) -> Bool[Any, " measures"]:
    """The measures that read any of these places."""
    reads = np.zeros((len(wiring.measures), len(wiring.names.places)), bool)
    for row, measure in zip(reads, wiring.measures, strict=True):
        row[list(wiring.places_in(measure))] = True
    return (places & reads).any(axis=1)


def limits_of_measures(
    net: CompiledNet,
    marking: Float[Array, " places"],
    levels: Float[Array, " levels"] | None,
    is_certain: Bool[Array, " places"],
) -> Float[Array, " measures"]:
    """The long-run value of measures that read a counter whose mean in `marking` is infinite.

    It is NaN unless putting in infinity shows it. That gives the limit of `2*Made - Busy`, and of
    `Made > 5` if `Made` `is_certain` to grow, but not of `Made/(Made + Lost)` or `Made > Lost`.
    """
    wiring = net.wiring
    if not net.is_on_host:
        net, marking, levels = jax.lax.stop_gradient((net, marking, levels))
    state = net.at(marking, levels)
    values, has_one_term = state.measures(), np.zeros(len(wiring.measures), bool)
    for index, measure in enumerate(wiring.measures):
        kinds = [wiring.slots[part.name][0] for part in walk(measure) if isinstance(part, Name)]
        has_one_term[index] = len(kinds) - kinds.count("parameter") == 1
    is_limit = state.xp.isinf(values) | (has_one_term & ~measures_reading(wiring, ~is_certain))
    return state.xp.where(is_limit, values, np.nan)
