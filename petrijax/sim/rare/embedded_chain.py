"""The embedded chain: where each of many markings can go next, and how likely each way is."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from petrijax.errors import ModelError
from petrijax.model import CompiledNet
from petrijax.model.firing import invalid, weightless
from petrijax.sim.faults import check_faults
from petrijax.statespace import Markings

Indices = Int[np.ndarray, " walkers"]


class EmbeddedChain(NamedTuple):
    """The firings that are possible in some markings, in order of marking."""

    source: Int[np.ndarray, " edges"]
    fired: Int[np.ndarray, " edges"]
    probability: Float[np.ndarray, " edges"]
    hold: Float[np.ndarray, " markings"]  # the mean stay: 0 if vanishing, infinite if dead
    is_up: Bool[np.ndarray, " markings"]
    is_down: Bool[np.ndarray, " markings"]  # a vanishing marking is neither

    def normalised(self, weights: Float[np.ndarray, " edges"]) -> Float[np.ndarray, " edges"]:
        """Each weight as a share of its marking's; the true probability where they are all 0."""
        sums = np.bincount(self.source, weights)[self.source]
        return np.divide(weights, sums, out=self.probability.copy(), where=sums > 0)

    def draw(
        self, shares: Float[np.ndarray, " edges"], at: Indices, random: np.random.Generator
    ) -> Indices:
        """An edge out of each of the markings `at`, none of which may be dead."""
        bounds = np.searchsorted(self.source, np.arange(len(self.hold) + 1))
        first, last = bounds[at], bounds[at + 1] - 1
        running = np.concatenate([[0], np.cumsum(shares)])
        found = np.searchsorted(running, running[first] + random.random(len(at)), side="right")
        return np.clip(found - 1, first, last)


def embedded_chain(net: CompiledNet, markings: Markings) -> EmbeddedChain:
    state: Any = net.at(markings)  # on the host, so it answers in NumPy
    is_vanishing, shares = state.vanishing(), state.intensities()
    total = shares.sum(axis=0)
    faults = {"law": invalid(shares), "weightless": weightless(state, shares)}
    if any(flags.any() for flags in faults.values()):
        found = {kind: flags.any(axis=1) for kind, flags in faults.items()}
        check_faults(None, found, net.wiring, throw=True)
    up = state.measures()[0]
    if np.isnan(up[~is_vanishing]).any():
        raise ModelError("up is not a number in some reachable marking")
    source, fired = np.nonzero(shares.T)
    with np.errstate(divide="ignore"):
        hold = np.where(is_vanishing, 0, 1 / total)
    probability = shares[fired, source] / total[source]
    return EmbeddedChain(
        source, fired, probability, hold, (up != 0) & (hold > 0), (up == 0) & (hold > 0)
    )
