"""The zero-variance approximation (L'Ecuyer and Tuffin, Ann. Oper. Res. 189, 2011).

A marking's value to go is what a cycle will still add up from there. To sample each firing in
proportion to its probability times that value would leave no variance, if the value were right.
It is computed on a subchain: the markings on the likeliest paths to failure.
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
from petrijax.sim.rare.embedded_chain import EmbeddedChain, embedded_chain
from petrijax.sim.rare.importance_function import ImportanceFunction
from petrijax.statespace import Markings, explore_best_first, keys_of

Keys = Int[np.ndarray, " markings"]
Flags = Bool[np.ndarray, " markings"]
# What is to come until the first failure, and until the end of the cycle.
Values = Float[np.ndarray, "markings 2"]

# These keep the preparation to a few seconds, less than the cycles then take.
_MOST_EDGES = 400_000
_MOST_COMPARISONS = 60_000_000  # in the importance function, which limits a wide net's edges
_MOST_SWEEPS, _MOST_SWEPT_EDGES = 50_000, 500_000_000  # in the iteration for the values to go


@dataclass(frozen=True)
class Subchain:
    """Markings in order of key. Those on the frontier were found, but not expanded."""

    keys: Keys
    chance: Float[np.ndarray, " markings"]  # by `ImportanceFunction`
    chain: EmbeddedChain  # whose edges are in no order
    target: Int[np.ndarray, " edges"]
    is_frontier: Flags
    regeneration: int

    def find(self, keys: Keys) -> tuple[Int[np.ndarray, " markings"], Flags]:
        """Each key's index, and whether it is in the subchain at all."""
        index = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        return index, self.keys[index] == keys

    def leads_to(self, goal: Flags) -> Flags:
        edges = np.ones(len(self.target)), (self.target, self.chain.source)
        backwards = scipy.sparse.csr_matrix(edges, shape=(len(goal),) * 2)
        return dijkstra(backwards, indices=np.flatnonzero(goal), min_only=True) < np.inf


class ValueToGo(NamedTuple):
    inside: Values
    outside: Values  # one row; if `to_failure`, it is multiplied by the importance function
    to_failure: bool  # else it is for the time spent up


def explore(net: CompiledNet, regeneration: np.ndarray, importance: ImportanceFunction) -> Subchain:
    """Follow first the markings that are likely, and near to failure."""
    most_edges = min(_MOST_EDGES, _MOST_COMPARISONS // (importance.size + len(regeneration)))
    starts = np.unique(np.stack([regeneration, net.marking], axis=1), axis=1)

    def firings(markings: Markings) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return embedded_chain(net, markings)[:3]

    keys, chance, expanded = explore_best_first(net.wiring, starts, firings, importance, most_edges)
    return _subchain(net, regeneration, np.sort(keys), chance[np.argsort(keys)], expanded)


def _subchain(
    net: CompiledNet, regeneration: np.ndarray, keys: Keys, chance: np.ndarray, followed: Markings
) -> Subchain:
    chain, index = embedded_chain(net, followed), np.searchsorted(keys, keys_of(followed))
    source = index[chain.source]

    def spread(values: np.ndarray) -> np.ndarray:
        everywhere = np.zeros(len(keys), values.dtype)
        everywhere[index] = values
        return everywhere

    return Subchain(
        keys,
        chance,
        EmbeddedChain(source, chain.fired, chain.probability, *map(spread, chain[3:])),
        target=np.searchsorted(keys, keys[source] + keys_of(net.wiring.incidence)[chain.fired]),
        is_frontier=~spread(np.ones(len(index), bool)),
        regeneration=int(np.searchsorted(keys, keys_of(regeneration[:, None])[0])),
    )


def lost_markings(net: CompiledNet, subchain: Subchain) -> Flags:
    """Those from which the system is never up again. Any other end without regeneration raises."""
    chain, is_regeneration = subchain.chain, np.arange(len(subchain.keys)) == subchain.regeneration
    is_timeless = ~subchain.leads_to((chain.hold > 0) | subchain.is_frontier)
    looping = np.isin(np.arange(len(net.rates)), chain.fired[is_timeless[chain.source]])
    check_faults(None, {"timeless": looping}, net.wiring, throw=True)
    if not chain.is_up[subchain.regeneration]:
        raise AnalysisError("the system was never seen up, so its failures are not rare; " + PLAIN)
    is_lost = ~subchain.leads_to(chain.is_up | subchain.is_frontier)
    ends = subchain.leads_to(is_regeneration | subchain.is_frontier | is_lost).all()
    if not ends or (is_lost.any() and not subchain.leads_to(is_lost)[subchain.regeneration]):
        raise AnalysisError(NO_RETURN)
    return is_lost


PLAIN = "use rare=False or the exact engine"
NO_RETURN = (
    "rare=True needs a system that keeps returning to one marking, or else fails for good; "
    f"this one can also settle elsewhere, so {PLAIN}"
)


def values_to_go(subchain: Subchain, is_lost: Flags, stay: float) -> tuple[ValueToGo, ValueToGo]:
    """For the time up, and for failure and the time down. The frontier holds for `stay`."""
    chain = subchain.chain
    hold = np.where(is_lost, 0, chain.hold)
    beyond = np.array([[stay, stay, 1, stay]])
    frontier = beyond * np.stack(
        [subchain.is_frontier] * 2 + [subchain.is_frontier * subchain.chance] * 2, axis=1
    )
    gains = [hold * chain.is_up, hold * chain.is_up, chain.is_down, hold * chain.is_down]
    is_open = subchain.target != subchain.regeneration
    edges = chain.probability * is_open, (chain.source, subchain.target)
    step = scipy.sparse.csr_matrix(edges, shape=(len(hold),) * 2)
    values = np.stack(gains, axis=1) + frontier

    # The frontier is most of a large subchain, and never changes.
    inner = np.flatnonzero(~subchain.is_frontier)
    goes_on = np.where([True, False] * 2, ~chain.is_down[inner, None], True)
    values[inner] += goes_on * (step[inner] @ frontier)
    step, total = step[inner][:, inner], values[inner]
    more = total
    for sweep in range(min(_MOST_SWEEPS, _MOST_SWEPT_EDGES // (step.nnz + 1))):
        more = goes_on * (step @ more)
        total = total + more
        # The values only steer the sampling, so a hundredth is near enough.
        if sweep % 16 == 0 and (more * sweep <= 1e-2 * total).all() and sweep:
            break
    values[inner] = total
    return ValueToGo(values[:, :2], beyond[:, :2], False), ValueToGo(
        values[:, 2:], beyond[:, 2:], True
    )
