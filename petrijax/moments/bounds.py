"""The most tokens that each place can hold, and the spreads that are beyond a place."""

from functools import lru_cache, reduce

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet, Wiring
from petrijax.model.expressions import Call, Number, reads_time
from petrijax.model.ramps import factors
from petrijax.moments.routing import is_gated
from petrijax.moments.shapes import is_linear
from petrijax.moments.staircases import is_staircase, steps
from petrijax.structure.semiflows import place_cone

# The closure may overshoot a little: on the example nets, by up to 16% or 0.04 tokens squared.
_EXCESS, _SLACK = 1.25, 0.1
# A geometric number of tokens, as in a queue, has a standard deviation under its mean + 0.5. On the
# example nets the closure stays under 0.6 (mean + 1).
_MOST_VARIATION, _FEW = 1.5, 2.0


def capacities(net: CompiledNet) -> Float[Array, " places"]:
    """An upper bound on each place, from P-semiflows, inhibitors and guards; or else infinity."""
    semiflows, marking = _semiflows(net.wiring), jnp.asarray(net.marking, float)
    totals = (jnp.asarray(semiflows, float) * marking).sum(axis=1, keepdims=True)
    # A total that is not whole lies between two nets, and may spread as the larger one does.
    whole = jnp.ceil(totals - 1e-6)
    shares = jnp.floor(whole / jnp.asarray(np.maximum(semiflows, 1), float))
    conserved = jnp.where(semiflows > 0, shares, np.inf).min(axis=0, initial=np.inf)
    return jnp.minimum(conserved, jnp.maximum(_gated(net), marking))


def is_too_spread(
    net: CompiledNet, mean: Float[Array, "... places"], variance: Float[Array, "... places"]
) -> Bool[Array, "... places"]:
    """Which places have a variance that they cannot have, or that no normal marking describes."""
    most = capacities(net)
    # Bhatia and Davis (2000): between 0 and `most`, no variance exceeds mean (most - mean).
    room = jnp.where(most < np.inf, mean * jnp.maximum(most - mean, 0), np.inf)
    is_impossible = (variance > _EXCESS * room + _SLACK) | (variance < -_SLACK)
    # Tokens that are never negative can spread so far only if they are far from normal. That does
    # no harm unless a rate depends on them other than linearly.
    is_skewed = variance > (_MOST_VARIATION * mean + _FEW) ** 2
    return is_impossible | (is_skewed & _is_read_nonlinearly(net.wiring))


@lru_cache(maxsize=64)
def _semiflows(wiring: Wiring) -> Float[np.ndarray, "semiflows places"]:
    """The minimal P-semiflows; or, if they are too many, those that are in a basis of them all."""
    cone = place_cone(wiring)
    rows = cone.kernel[(cone.kernel >= 0).all(axis=1)] if cone.few_rays is None else cone.few_rays
    return rows.astype(float).reshape(-1, len(wiring.names.places))


def _gated(net: CompiledNet) -> Float[Array, " places"]:
    """The most tokens that a firing can leave in a place to which it adds."""
    wiring, most = net.wiring, np.zeros(len(net.marking))
    guarded = []
    for rule in wiring.rules:
        conditions = factors(wiring.ramps[rule.guard]) if rule.guard else []
        conditions = [each for each in conditions if not reads_time(each)]
        for place, gain in (change for change in rule.changes if change[1] > 0):
            left = dict(rule.inhibitors).get(place, np.inf) - 1 + gain
            own = [
                c for c in conditions if is_staircase(wiring, c) and place in wiring.places_in(c)
            ]
            if own:
                _, starts, _, above = steps(net, Call("*", (Number(1.0), *own)))
                last = jnp.where(above[jnp.argmax(starts)] == 0, starts.max(), np.inf)
                guarded.append((place, jnp.minimum(left, last + gain)))
            else:
                most[place] = max(most[place], left)
    return reduce(
        lambda most, pair: most.at[pair[0]].max(pair[1]), guarded, jnp.asarray(most, float)
    )


@lru_cache(maxsize=64)
def _is_read_nonlinearly(wiring: Wiring) -> Bool[np.ndarray, " places"]:
    read: set[int] = set()
    for rule in wiring.rules:
        if rule.law:
            is_plain = rule.kind == "hazard" and is_linear(wiring, rule.law)
        else:
            is_plain = len(rule.inputs) <= 1 and not rule.has_servers
        if is_gated(rule) or not is_plain:
            read |= {place for place, _ in (*rule.inputs, *rule.inhibitors)}
            read |= wiring.places_in(rule.law, rule.guard)
    return np.isin(np.arange(len(wiring.names.places)), list(read))
