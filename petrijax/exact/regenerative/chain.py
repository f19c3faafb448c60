"""A Markov regenerative process on a graph of markings, concrete or traced.

A traced one is solved on the host, and so are its derivatives, by the adjoint method.
"""

from collections import OrderedDict
from dataclasses import dataclass, field, replace
from functools import cached_property
from hashlib import blake2b
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import AnalysisError
from petrijax.exact.callbacks import linear_map, on_host
from petrijax.exact.ctmc import CTMC, rate_matrix
from petrijax.exact.linear import reachable
from petrijax.exact.regenerative.embedded import EmbeddedChain
from petrijax.exact.traced import Labels, Mask, TracedCTMC, Vector
from petrijax.model.distributions import FAMILIES, Distribution

Outcome = Float[Array, "2 states"]  # the stay in each state, and how often a clock runs out there


@jax.tree_util.register_dataclass
@dataclass
class Regenerative:
    """What `distributions.limit` asks of a chain, where some edges fire when a clock runs out.

    Such an edge has the index of its `clock`, and a rate of 1; others have −1. A clock survives the
    states in which it is `enabled`. `arguments` has each delay's two and its shift.
    """

    source: Int[Array, " edges"]
    target: Int[Array, " edges"]
    rates: Float[Array, " edges"]
    clock: Int[Array, " edges"]
    enabled: Bool[Array, "clocks states"]
    timed: Mask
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

    def restarted(self, ends: Mask) -> "Regenerative":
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

    def stationary(self) -> tuple[Outcome, Labels, Mask]:
        """As a Markov chain's, but in any scale, and with the firings in a second row."""
        if self.xp is np:
            return EmbeddedChain(self).stationary()  # type: ignore[return-value]
        like = jnp.zeros((2, len(self.timed))), jnp.zeros(len(self.timed), np.int32), self.timed
        outcome, reference, closed = self._ask(lambda it: _solved(it).stationary(), like)
        return _balanced(self, outcome), reference, closed

    def resumed(self) -> Bool[Array, " clocks"]:
        """The clocks that can be lost after some time, and later run again."""
        if self.xp is jnp:
            return self._ask(Regenerative.resumed, self.enabled[:, 0])
        it: Any = self
        size, reached, flags = len(it.timed), it.classify()[0], []
        moves = it.rates * (it.clock < 0) * ~it.is_instant[it.source]
        for clock, enabled in enumerate(it.enabled):
            runs = enabled & it.timed & (it.means[clock] > 0)
            kept = rate_matrix(it.source, it.target, moves * enabled[it.source], range(size), size)
            lost = reachable(kept, runs & reached) & ~enabled
            flags.append((reachable(it.ctmc.matrix, lost) & runs).any())
        return it.xp.array(flags)

    def _ask(self, function: Any, like: Any) -> Any:
        return on_host(function, like, jax.lax.stop_gradient(self), throw=self.throw)


_latest: OrderedDict[Any, EmbeddedChain] = OrderedDict()


def _solved(process: Regenerative) -> EmbeddedChain:
    """Its embedded chain, remembering the last few, which their derivatives ask for again."""
    leaves, structure = jax.tree.flatten(process)
    key = structure, *(blake2b(leaf.tobytes()).digest() for leaf in leaves)
    if (chain := _latest.pop(key, None)) is None:
        delays = map(process.delay, range(len(process.names)))
        if not (np.isfinite(process.rates).all() and all(delay.is_valid for delay in delays)):
            raise AnalysisError("a rate or a delay is not a valid number")
        # The arrays are JAX's own buffers, which it may reuse.
        chain = EmbeddedChain(jax.tree.map(np.array, process))
    _latest[key] = chain
    while len(_latest) > 4:  # as many as `reliability` solves
        _latest.popitem(last=False)
    return chain


@jax.custom_jvp
def _balanced(process: Regenerative, outcome: Outcome) -> Outcome:
    """`outcome`, with a derivative that keeps it stationary."""
    return outcome


@_balanced.defjvp
def _balanced_jvp(primals: Any, tangents: Any) -> tuple[Outcome, Outcome]:
    process, outcome = primals[0], _balanced(*primals)
    like, throw = jax.ShapeDtypeStruct(outcome.shape, outcome.dtype), process.throw

    def forward(fixed: Regenerative, *changes: Any) -> Any:
        return on_host(
            lambda it, *args: _solved(it).tangent(*args), [like], fixed, *changes, throw=throw
        )

    def backward(fixed: Regenerative, values: Outcome) -> Any:
        inputs = [fixed.rates, fixed.arguments]
        return on_host(lambda it, v: _solved(it).adjoint(v), inputs, fixed, values, throw=throw)

    changes = [tangents[0].rates, tangents[0].arguments]
    return outcome, linear_map(forward, backward, process, changes)[0]
