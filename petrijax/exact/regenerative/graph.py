"""A graph of markings with rates and clocks, concrete or traced, and what its structure says."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.sparse import csr_array

from petrijax.exact.callbacks import on_host
from petrijax.exact.ctmc import CTMC, rate_matrix
from petrijax.exact.linear import reachable
from petrijax.exact.traced import Mask, TracedCTMC, Vector
from petrijax.model.distributions import FAMILIES, Distribution

Outcome = Float[Array, "2 states"]  # the stay in each state, and how often a clock runs out there


@dataclass
class ClockedGraph:
    """A chain in which some edges fire when a clock runs out.

    Such an edge has the index of its `clock`, and a rate of 1; others have −1. A clock survives the
    states in which it is `enabled`. `arguments` has each delay's two and its shift. The process
    is not followed beyond the states where clocks `overlap`.
    """

    source: Int[Array, " edges"]
    target: Int[Array, " edges"]
    rates: Float[Array, " edges"]
    clock: Int[Array, " edges"]
    enabled: Bool[Array, "clocks states"]
    timed: Mask
    overlap: Mask
    arguments: Float[Array, "clocks 3"]
    families: tuple[str, ...] = field(metadata={"static": True})
    names: tuple[str, ...] = field(metadata={"static": True})
    throw: bool = field(metadata={"static": True})

    @property
    def xp(self) -> Any:
        return np if isinstance(self.rates, np.ndarray) else jnp

    def delay(self, clock: int) -> Distribution:
        return FAMILIES[self.families[clock]](*self.arguments[clock])

    @property
    def means(self) -> Float[Array, " clocks"]:
        return self.xp.stack([self.delay(clock).mean for clock in range(len(self.names))])

    @cached_property
    def is_instant(self) -> Mask:
        """The states whose clock runs out at once."""
        return (self.enabled & (self.means == 0)[:, None]).any(axis=0) & self.timed

    @cached_property
    def ctmc(self) -> Any:
        """A Markov chain with the same possible jumps, and the same rates but for the clocks'."""
        is_idle = (self.source == self.target) | (self.is_instant[self.source] & (self.clock < 0))
        edges: Any = self.source, self.target, self.xp.where(is_idle, 0, self.rates)
        if self.xp is jnp:
            return TracedCTMC(*edges, self.timed, self.throw)  # type: ignore[call-arg]
        size = len(self.timed)
        return CTMC(rate_matrix(*edges, range(size), size), self.timed)  # type: ignore[call-arg, arg-type]

    def total(self, values: Any, states: Any) -> Vector:
        return self.ctmc.total(values, states)

    def classify(self) -> tuple[Mask, Mask]:
        """The states that are reached, and those in a closed class where no time passes."""
        return replace(self.ctmc, timed=self.timed & ~self.is_instant).classify()

    def restarted(self, ends: Mask) -> Self:
        """The process that waits a time of 1 in any of `ends`, and then starts afresh."""
        xp, states = self.xp, self.xp.arange(len(ends), dtype=self.source.dtype)
        return replace(
            self,
            source=xp.append(self.source, states),
            target=xp.append(self.target, 0 * states),
            rates=xp.append(self.rates * ~ends[self.source], ends),
            clock=xp.append(self.clock, 0 * states - 1),
            enabled=self.enabled & ~ends,
            timed=self.timed | ends,
        )

    def flows(self, outcome: Outcome) -> Float[Array, " edges"]:
        """How often each edge is taken."""
        return outcome[1 * (self.clock >= 0), self.source] * self.rates

    def resumed(self) -> Bool[Array, " clocks"]:
        """The clocks that can be lost after some time, and later run again."""
        if self.xp is jnp:
            return self._ask(ClockedGraph.resumed, self.enabled[:, 0])
        it: Any = self
        size, reached, flags = len(it.timed), it.classify()[0], []
        moves = it.rates * (it.clock < 0) * ~it.is_instant[it.source]
        for clock, enabled in enumerate(it.enabled):
            runs = enabled & it.timed & (it.means[clock] > 0)
            kept = rate_matrix(it.source, it.target, moves * enabled[it.source], range(size), size)
            lost = reachable(kept, runs & reached) & ~enabled
            flags.append((reachable(it.ctmc.matrix, lost) & runs).any())
        return it.xp.array(flags)

    def thresholds(self) -> tuple[Bool[np.ndarray, " edges"], Bool[np.ndarray, " clocks"]]:
        """The rates and the delays of zero at which any increase would let clocks overlap."""
        it: Any = self
        matrix, reached = it.ctmc.matrix, it.classify()[0]
        leads_there = reached[it.source] & reachable(csr_array(matrix.T), it.overlap)[it.target]
        by_delay = it.source[leads_there & (it.rates > 0) & it.is_instant[it.source]]
        return leads_there & (it.rates == 0), it.enabled[:, by_delay].any(axis=1)

    def _ask(self, function: Any, like: Any) -> Any:
        return on_host(function, like, jax.lax.stop_gradient(self), throw=self.throw)
