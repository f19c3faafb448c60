"""The flows that a learned law corrects: each transition's mean rate if places were independent.

Each place's tokens are taken to be geometric, with the mean given. A place then holds the w tokens
of an arc with a chance of about m / (m + w), and given that, its mean is m + w. This is exact for
infinite servers, for mass action on distinct places, and for a single server in a Jackson network.
Unlike the continuous net's minimum it rises with every input, which keeps the equation stable.
"""

from functools import lru_cache

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model import CompiledNet, Wiring

Marking = Float[Array, " places"]
Flows = Float[Array, " transitions"]

# A hazard can be 0 at the mean marking though it is not in all. This share of its usual size stays.
_HAZARD_FLOOR = 1e-3


def baseline(net: CompiledNet, marking: Marking, usual: Flows, empties: Marking) -> Flows:
    """The flows in a mean marking. `usual` is the size of each transition's flow.

    `empties` is 1 for the places that are empty in the long run. They are marked in the same few
    replicas, and so not independently: their chances combine like a minimum, not as a product.
    """
    tokens = jnp.abs(marking)
    places, weights = _arcs(net.wiring, "inputs")
    is_arc, ratios = weights > 0, tokens[places] / np.maximum(weights, 1)
    chances, is_scarce = ratios / (1 + ratios), is_arc & (empties[places] > 0)
    enabled = jnp.where(is_arc & ~is_scarce, chances, 1).prod(axis=0)
    least = jnp.ones(len(usual))
    for chance in jnp.where(is_scarce, chances, 1):
        either = least + chance - least * chance
        least = least * chance / jnp.where(either > 0, either, 1)
    enabled *= least
    # A solver's step may overdraw a place. Its flows then run backwards, which mends the fault.
    enabled *= jnp.where((is_arc & (marking[places] < 0)).any(axis=0), -1, 1)

    # A smooth minimum of the degrees and the servers, given that the transition is enabled.
    limits = jnp.where(is_arc, (1 + ratios) ** -2, 0).sum(axis=0) + net.servers**-2
    is_served = np.array(
        [rule.kind in ("rate", "delay") and bool(rule.inputs) for rule in net.wiring.rules]
    )
    busy = jnp.where(is_served, jnp.where(is_served, limits, 1) ** -0.5, 1)
    for rule in net.wiring.rules:
        if rule.law:
            state = net.at(tokens + net.wiring.pre[:, rule.position], continuous=True)
            law = state.value(rule.law)
            floor = _HAZARD_FLOOR * (usual[rule.position] if rule.kind == "hazard" else 1)
            busy = busy.at[rule.position].set(jnp.where(law > 0, law, 0) + floor)

    places, weights = _arcs(net.wiring, "inhibitors")
    if len(places):
        full = (tokens[places] / (1 + tokens[places])) ** np.maximum(weights, 1)
        enabled *= jnp.where(weights > 0, 1 - full, 1).prod(axis=0)
    return net.rates * busy * enabled


@lru_cache(maxsize=64)
def _arcs(wiring: Wiring, kind: str) -> Int[np.ndarray, "2 arcs transitions"]:
    """The places and the weights of each transition's arcs of one kind, padded with weight 0."""
    arcs = [getattr(rule, kind) for rule in wiring.rules]
    table = np.zeros((max(map(len, arcs), default=0), len(arcs), 2), np.int32)
    for transition, own in enumerate(arcs):
        table[: len(own), transition] = np.reshape(own, (-1, 2))
    return np.moveaxis(table, -1, 0)
