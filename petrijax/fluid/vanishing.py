"""Where the immediate transitions take a vanishing marking, before any time has passed."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax import ode
from petrijax.errors import is_traced
from petrijax.fluid.immediate import terms_at
from petrijax.model import CompiledNet
from petrijax.support.arithmetic import rounding

Marking = Float[Array, " places"]


def may_start_vanishing(net: CompiledNet) -> bool:
    """False only if the initial marking is sure to enable no immediate transition."""
    wiring = net.wiring
    if not wiring.immediate or is_traced(net.marking) or wiring.readers_of_time:
        return bool(wiring.immediate)
    known = replace(net, is_on_host=True).at(np.asarray(net.marking))
    rules = [wiring.rules[index] for index in wiring.immediate]
    if is_traced(net.params):
        rules = [rule._replace(guard=None) for rule in rules]
    # Any part of what an arc takes is enough for a continuous firing.
    rules = [rule._replace(inputs=tuple((place, 1) for place, _ in rule.inputs)) for rule in rules]
    return any(known.enabled(rule) for rule in rules)


def tangible(net: CompiledNet, marking: Marking) -> Marking:
    """The marking in which the immediate transitions come to rest, or else are seen not to."""
    rest = ode.limit(_ImmediatesAlone(net), marking).state
    # A trace of a token could keep a loop of immediate transitions running.
    return jnp.where(rest <= rounding() * marking.max(), 0, rest)


class _ImmediatesAlone(ode.System):
    """The immediate transitions as single servers with their weights as speeds, on a fast clock."""

    net: CompiledNet

    @property
    def directions(self) -> Float[np.ndarray, "places immediate"]:
        return self.net.wiring.incidence[:, self.net.wiring.is_immediate]

    def flows(self, y: Marking) -> Float[Array, " immediate"]:
        wiring, terms = self.net.wiring, terms_at(self.net, y)
        is_input = wiring.pre[:, wiring.is_immediate] > 0
        busy = jnp.where(is_input, y[:, None], 1).min(axis=0, initial=1)
        claims = jnp.where(terms.weights > 0, jnp.minimum(busy, terms.openings), 0)
        outranking = jnp.where(wiring.yields_to, claims[None, :], 0)
        # A lower priority waits until the higher ones have all but finished.
        turn = jnp.maximum(1 - outranking.max(axis=1) / rounding() ** 0.5, 0)
        return jnp.where(terms.weights > 0, terms.weights, 0) * terms.gates * busy * turn

    def project(self, y: Marking) -> Marking:
        return jnp.maximum(y, 0)
