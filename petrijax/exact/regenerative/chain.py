"""A Markov regenerative process on a graph of markings, concrete or traced.

A traced one is solved on the host, and so are its derivatives, by the adjoint method.
"""

from collections import OrderedDict
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import AnalysisError
from petrijax.exact.callbacks import linear_map, on_host
from petrijax.exact.regenerative.embedded import EmbeddedChain
from petrijax.exact.regenerative.graph import ClockedGraph, Outcome
from petrijax.exact.traced import Labels, Mask


@jax.tree_util.register_dataclass
@dataclass
class Regenerative(ClockedGraph):
    """It has all that `distributions.limit` asks of a chain."""

    def stationary(self) -> tuple[Outcome, Labels, Mask]:
        """As a Markov chain's, but in any scale, and with the firings in a second row."""
        if self.xp is np:
            return EmbeddedChain(self).stationary()  # type: ignore[return-value]
        like = jnp.zeros((2, len(self.timed))), jnp.zeros(len(self.timed), np.int32), self.timed
        outcome, reference, closed = self._ask(lambda it: _solved(it).stationary(), like)
        return _balanced(self, outcome), reference, closed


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
