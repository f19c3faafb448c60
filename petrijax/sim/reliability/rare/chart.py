"""A chart of the markings on the likeliest ways to fail, and the guides computed on it.

A guide tells how much is still to come in a cycle from each marking. To sample each firing in
proportion to its probability times the guide would leave no variance, if the guide were right.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import dijkstra

from petrijax.errors import AnalysisError
from petrijax.model import CompiledNet
from petrijax.sim.faults import check_faults
from petrijax.sim.reliability.rare.jumps import Jumps, Markings, jumps_from, keys_of
from petrijax.sim.reliability.rare.nearness import Nearness

Keys = Int[np.ndarray, " markings"]
Flags = Bool[np.ndarray, " markings"]
# What is to come until the first failure, and until the end of the cycle.
Values = Float[np.ndarray, "markings 2"]

_MOST_EDGES = 400_000
_MOST_COMPARISONS = 60_000_000  # that nearness may evaluate, which limits a wide net's edges
_ROUNDS = 40, 400  # the fewest that fill the chart, and the most
_MOST_SWEEPS, _MOST_SWEPT_EDGES = 50_000, 500_000_000


@dataclass(frozen=True)
class Chart:
    """Markings in order of key. Those on the rim were found, but their jumps were not followed."""

    keys: Keys
    chance: Float[np.ndarray, " markings"]  # by `Nearness`
    jumps: Jumps  # whose edges are in no order
    target: Int[np.ndarray, " edges"]
    is_rim: Flags
    home: int

    def find(self, keys: Keys) -> tuple[Int[np.ndarray, " markings"], Flags]:
        """Each key's index, and whether it is on the chart at all."""
        index = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return index, self.keys[index] == keys

    def leads_to(self, goal: Flags) -> Flags:
        edges = np.ones(len(self.target)), (self.target, self.jumps.source)
        backwards = scipy.sparse.csr_matrix(edges, shape=(len(goal),) * 2)
        return dijkstra(backwards, indices=np.flatnonzero(goal), min_only=True) < np.inf


class Guide(NamedTuple):
    on_chart: Values
    off_chart: Values  # one row, which a guide `to_failure` multiplies by the nearness
    to_failure: bool  # else it is for the time spent up


def explore(net: CompiledNet, home: np.ndarray, nearness: Nearness) -> Chart:
    """Follow first the markings that are likely, and near to failure."""
    most_edges = min(_MOST_EDGES, _MOST_COMPARISONS // (nearness.size + len(home)))
    changes = keys_of(net.wiring.incidence)
    followed = np.unique(np.stack([home, net.marking], axis=1), axis=1)
    keys, chance = keys_of(followed), nearness(followed)
    # For each marking found: how likely it is, and which edge of `pieces` first led to it.
    reach, way_in, is_rim = np.ones(len(keys)), np.zeros(len(keys), int), np.zeros(len(keys), bool)
    chosen, sources, firings = np.arange(len(keys)), np.zeros(0, int), np.zeros(0, int)
    markings, visited = followed, chosen
    for _ in range(_ROUNDS[1]):
        jumps = jumps_from(net, markings)
        found, first, which = np.unique(
            keys[chosen][jumps.source] + changes[jumps.fired],
            return_index=True,
            return_inverse=True,
        )
        is_new = ~np.isin(found, keys, assume_unique=True)
        new = first[is_new]
        inflow = np.bincount(which, reach[chosen][jumps.source] * jumps.probability)
        successors = markings[:, jumps.source[new]] + net.wiring.incidence[:, jumps.fired[new]]
        keys, chance = np.append(keys, found[is_new]), np.append(chance, nearness(successors))
        reach, way_in = np.append(reach, inflow[is_new]), np.append(way_in, len(sources) + new)
        is_rim = np.append(is_rim, np.ones(len(new), bool))
        sources = np.append(sources, len(visited) - len(chosen) + jumps.source)
        firings = np.append(firings, jumps.fired)
        if len(sources) > most_edges or not is_rim.any():
            break
        # The power gives some room to markings whose nearness is underrated.
        rim = np.flatnonzero(is_rim)
        count = 1 + most_edges * len(visited) // (_ROUNDS[0] * len(sources))
        chosen = rim[np.argsort(-reach[rim] * chance[rim] ** 0.75)[:count]]
        edges = way_in[chosen]
        markings = followed[:, sources[edges]] + net.wiring.incidence[:, firings[edges]]
        followed, visited = np.hstack([followed, markings]), np.append(visited, chosen)
        is_rim[chosen] = False
    else:
        followed, visited = followed[:, : -len(chosen)], visited[: -len(chosen)]
    return _chart(net, home, np.sort(keys), chance[np.argsort(keys)], followed)


def _chart(
    net: CompiledNet, home: np.ndarray, keys: Keys, chance: np.ndarray, followed: Markings
) -> Chart:
    jumps, index = jumps_from(net, followed), np.searchsorted(keys, keys_of(followed))
    source = index[jumps.source]

    def spread(values: np.ndarray) -> np.ndarray:
        everywhere = np.zeros(len(keys), values.dtype)
        everywhere[index] = values
        return everywhere

    return Chart(
        keys,
        chance,
        Jumps(source, jumps.fired, jumps.probability, *map(spread, jumps[3:])),
        target=np.searchsorted(keys, keys[source] + keys_of(net.wiring.incidence)[jumps.fired]),
        is_rim=~spread(np.ones(len(index), bool)),
        home=int(np.searchsorted(keys, keys_of(home[:, None])[0])),
    )


def lost_markings(net: CompiledNet, chart: Chart) -> Flags:
    """Those from which the system is never up again. It refuses other ways of not coming home."""
    jumps, is_home = chart.jumps, np.arange(len(chart.keys)) == chart.home
    is_timeless = ~chart.leads_to((jumps.hold > 0) | chart.is_rim)
    looping = np.isin(np.arange(len(net.rates)), jumps.fired[is_timeless[jumps.source]])
    check_faults(None, {"timeless": looping}, net.wiring, throw=True)
    if not jumps.is_up[chart.home]:
        raise AnalysisError("the system was never seen up, so its failures are not rare; " + PLAIN)
    is_lost = ~chart.leads_to(jumps.is_up | chart.is_rim)
    ends = chart.leads_to(is_home | chart.is_rim | is_lost).all()
    if not ends or (is_lost.any() and not chart.leads_to(is_lost)[chart.home]):
        raise AnalysisError(NO_RETURN)
    return is_lost


PLAIN = "use rare=False or the exact engine"
NO_RETURN = (
    "rare=True needs a system that keeps returning to one marking, or else fails for good; "
    f"this one can also settle elsewhere, so {PLAIN}"
)


def guides(chart: Chart, is_lost: Flags, stay: float) -> tuple[Guide, Guide]:
    """For the time up, and for failure and the time down. The rim is taken to hold for `stay`."""
    jumps = chart.jumps
    hold = np.where(is_lost, 0, jumps.hold)
    beyond = np.array([[stay, stay, 1, stay]])
    rim = beyond * np.stack([chart.is_rim] * 2 + [chart.is_rim * chart.chance] * 2, axis=1)
    gains = [hold * jumps.is_up, hold * jumps.is_up, jumps.is_down, hold * jumps.is_down]
    is_open = chart.target != chart.home
    edges = jumps.probability * is_open, (jumps.source, chart.target)
    step = scipy.sparse.csr_matrix(edges, shape=(len(hold),) * 2)
    values = np.stack(gains, axis=1) + rim

    # The rim is most of a large chart, and never changes.
    inner = np.flatnonzero(~chart.is_rim)
    goes_on = np.where([True, False] * 2, ~jumps.is_down[inner, None], True)
    values[inner] += goes_on * (step[inner] @ rim)
    step, total = step[inner][:, inner], values[inner]
    more = total
    for sweep in range(min(_MOST_SWEEPS, _MOST_SWEPT_EDGES // (step.nnz + 1))):
        more = goes_on * (step @ more)
        total = total + more
        if sweep % 16 == 0 and (more * sweep <= 1e-2 * total).all() and sweep:
            break
    values[inner] = total
    return Guide(values[:, :2], beyond[:, :2], False), Guide(values[:, 2:], beyond[:, 2:], True)
