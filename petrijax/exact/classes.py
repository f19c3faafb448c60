"""The closed classes of a chain: the sets of states that, once entered, are never left."""

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse import csgraph, csr_array

from petrijax.exact.linear import factor, outflow, reachable, restrict, sources

Mask = Bool[np.ndarray, " states"]
Labels = Int[np.ndarray, " states"]


def closed_classes(rates: csr_array) -> Labels:
    """A number for each state that its closed class shares; -1 outside them."""
    count, label = csgraph.connected_components(rates, connection="strong")
    if count == 1:
        return label
    origin = label[sources(rates)]
    is_left = np.zeros(count, bool)
    is_left[origin[origin != label[rates.indices]]] = True
    return np.where(is_left[label], -1, label)


def survey(rates: csr_array, timed: Mask) -> tuple[Mask, Mask]:
    """The states reached from the first, and those in a closed class with no `timed` state."""
    reached = reachable(rates, np.arange(len(timed)) == 0)
    if timed.all():
        return reached, ~timed
    label = closed_classes(rates)
    return reached, (label >= 0) & ~np.isin(label, label[timed])


def anchors(rates: csr_array) -> tuple[Labels, Mask]:
    """For each state, a likely state of a closed class that it leads to; and whether it is in it.

    Probabilities are found relative to the anchor's. Were that a rare state, they could overflow
    and their derivatives would cancel to noise.
    """
    label, leaving = closed_classes(rates), outflow(rates)
    closed = label >= 0
    moving, visits = closed & (leaving > 0), np.zeros(len(label))
    if moving.any():
        # With a leak too small to matter, each class fills up in its long-run proportions.
        leak = np.full(moving.sum(), 1e-100)
        solver = factor(restrict(rates, moving), leak * leaving[moving])
        visits[moving] = solver.estimate(leak) * leaving[moving]
    most = np.zeros(len(label))
    np.maximum.at(most, label[closed], visits[closed])
    best = np.flatnonzero(closed & (visits == most[label]))
    anchor_of = np.zeros(len(label), np.int32)
    anchor_of[label[best]] = best
    return anchor_of[label[_nearest(rates, closed)]], closed


def _nearest(rates: csr_array, closed: Mask) -> Labels:
    """For each state, the first `closed` one that it can reach."""
    if closed.all():
        return np.arange(len(closed))
    ends = np.flatnonzero(closed)
    search = csgraph.dijkstra(
        rates.T, indices=ends, unweighted=True, min_only=True, return_predecessors=True
    )
    return search[2]
