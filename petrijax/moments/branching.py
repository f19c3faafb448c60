"""The mean and the noise of the immediate firings that follow each timed one.

Credit every token in a routing place with all that it will bring about on average. Immediate
firings leave that expected marking unchanged in the mean, and each adds the square of the surprise
that it causes to the covariance. So they count as ordinary transitions with those changes.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet, Wiring
from petrijax.moments import gates
from petrijax.moments.coordinates import coordinates
from petrijax.moments.expectation import Expectation
from petrijax.moments.firing import Flows
from petrijax.moments.normal import Covariance, Normal, stack
from petrijax.moments.routing import routing
from petrijax.ode.matrices import invert
from petrijax.support.arithmetic import rounding


class Firings(NamedTuple):
    """Every transition's mean flow, and its row of G in dC/dt = W G + (W G)ᵀ."""

    mean: Float[Array, " transitions"]
    spreading: Float[Array, "transitions free"]
    is_weightless: Bool[Array, " transitions"]  # it is chosen by weights that are negative or zero
    is_endless: Bool[Array, " transitions"]


def after_flows(net: CompiledNet, places: Normal, covariance: Covariance, timed: Flows) -> Firings:
    """The timed flows, with the immediate ones that they cause."""
    wiring, found = net.wiring, routing(net.wiring)
    if not found.places:
        changes, never = coordinates(wiring).changes.T, jnp.zeros(len(wiring.rules), bool)
        noise = timed.mean[:, None] * jnp.asarray(changes, float) / 2
        return Firings(timed.mean, timed.covariance + noise, never, never)
    tokens = jnp.asarray(_fed(wiring), float)
    # A choice that reads the marking sees it as it is after the firing that brought the token, so
    # each such transition is followed on its own. The last group holds all the others.
    apart = np.flatnonzero(found.is_dependent @ found.reached_by(_fed_places(wiring)))
    alone = np.eye(len(wiring.rules))[apart]
    groups = jnp.asarray(np.vstack([alone, 1 - alone.sum(axis=0)]), float)

    def follow(group: Float[Array, " transitions"], is_apart: Bool[Array, ""]) -> Firings:
        own = Flows(group * timed.mean, group[:, None] * timed.covariance)
        # Firings come more often in the markings where their rate is high.
        bias = own.covariance.sum(axis=0) / (jnp.abs(own.mean).sum() + rounding() ** 2)
        moved = places.slope @ bias + jnp.asarray(wiring.incidence, float) @ group
        seen = places._replace(mean=places.mean + jnp.where(is_apart, moved, 0))
        return _branch(net, seen, covariance, own, tokens @ own.mean)

    if not len(apart):
        return _branch(net, places, covariance, timed, tokens @ timed.mean)
    each = jax.vmap(follow)(groups, jnp.arange(len(groups)) < len(apart))
    return Firings(*(a.any(axis=0) if a.dtype == bool else a.sum(axis=0) for a in each))


def at_start(net: CompiledNet, places: Normal) -> Firings:
    """The numbers of immediate firings that empty the routing places of an initial marking."""
    free, transitions = coordinates(net.wiring).changes.shape
    nothing = Flows(jnp.zeros(transitions), jnp.zeros((transitions, free)))
    tokens = places.mean[np.array(routing(net.wiring).places, np.int32)]
    return _branch(net, places, jnp.zeros((free, free)), nothing, tokens)


def _branch(
    net: CompiledNet,
    places: Normal,
    covariance: Covariance,
    timed: Flows,
    arrivals: Float[Array, " types"],
) -> Firings:
    wiring, found = net.wiring, routing(net.wiring)
    takes, rows = jnp.asarray(found.takes, float), list(found.places)
    chances, is_weightless = _chances(net, places, covariance)
    choice = takes.T * chances.mean[:, None]
    offspring = jnp.asarray(wiring.post[rows], float) @ choice
    visits = _visits(offspring, has_loops=bool(found.leads_to.diagonal().any()))
    # Column t holds one firing of t, and the change that it makes in the firings to be expected.
    routed = jnp.asarray(np.where(wiring.is_immediate, wiring.incidence[rows], _fed(wiring)), float)
    entailed = jnp.eye(len(wiring.rules)) + choice @ visits @ routed
    inflow = (visits @ arrivals) @ takes
    mean = timed.mean + chances.mean * inflow
    changes = entailed.T @ jnp.asarray(coordinates(wiring).changes.T, float)
    direct = timed.covariance + inflow[:, None] * (chances.slope @ covariance)
    # A subcritical process, and no other, has a number of visits that is finite and positive.
    total = visits.sum(axis=0)
    is_endless = ~((total > 0.5) & (total < 1 / rounding()))
    return Firings(
        mean,
        entailed @ (direct + mean[:, None] * changes / 2),
        is_weightless & ((inflow > rounding()) | ~(found.is_dependent @ found.takes)),
        (is_endless @ takes > 0) & (chances.mean > 0),
    )


def _visits(offspring: Float[Array, "types types"], *, has_loops: bool) -> Array:
    """I + B + B² + ...: how often a token of each column's place leads to one in each row's."""
    identity = jnp.eye(len(offspring))
    if has_loops:
        return invert(identity - offspring)
    visits = identity + offspring
    for _ in range((len(offspring) - 1).bit_length() - 1):
        offspring = offspring @ offspring
        visits += offspring @ visits
    return visits


def _chances(
    net: CompiledNet, places: Normal, covariance: Covariance
) -> tuple[Normal, Bool[Array, " transitions"]]:
    """The chance that each immediate transition takes a token, and whether its weight is wrong."""
    wiring, found = net.wiring, routing(net.wiring)
    zero = Normal(jnp.zeros(()), jnp.zeros(len(covariance)), jnp.zeros(()))
    laws, openings = [zero._replace(mean=jnp.ones(()))] * len(wiring.rules), {}
    for kind, place in enumerate(found.places):
        # The token that is being routed is the only one in any routing place.
        held = places.mean.at[np.array(found.places, np.int32)].set(0).at[place].set(1)
        expectation = Expectation(net, places._replace(mean=held), covariance, is_rate=True)
        for rule in (wiring.rules[t] for t in np.flatnonzero(found.takes[kind])):
            if rule.law:
                laws[rule.position] = expectation.not_negative(rule.law)
        if gated := [wiring.rules[t] for t in found.gated[kind] if t >= 0]:
            mean, slope, _ = gates.means(expectation, gated)
            for rule, share, change in zip(gated, jnp.clip(mean, 0, 1), slope, strict=True):
                openings[rule.position] = Normal(share, change, zero.noise)
    law = stack(laws) if any(wiring.rules[t].law for t in wiring.immediate) else laws[0]
    weight = Normal(net.rates * law.mean, net.rates[:, None] * law.slope, law.noise)
    gate = stack([*openings.values(), zero._replace(mean=jnp.ones(()))])
    # The padding of `gated` reads the last gate, which is always open.
    slots = np.vectorize([*openings, -1].index, otypes=[np.int32])(found.gated)
    bits = np.arange(len(found.may_fire))[:, None, None] >> np.arange(slots.shape[1]) & 1
    rivals = jnp.asarray(found.takes.T @ found.takes, float)

    def chances(shift: Float[Array, " free"]) -> tuple[Array, Array]:
        is_open = (gate.mean + gate.slope @ shift)[slots]
        odds = jnp.where(bits, is_open, 1 - is_open).prod(axis=-1) @ found.takes.astype(np.float32)
        shares = jnp.where(found.may_fire, weight.mean + weight.slope @ shift, 0)
        is_wrong = found.may_fire & ((shares < 0) | ~(shares @ rivals > 0)) & (odds > rounding())
        if jnp.ndim(law.mean):
            shares = _discounted(
                shares, found.may_fire[..., None] * weight.slope, rivals, covariance
            )
        totals = shares @ rivals
        shares = jnp.where(totals > 0, shares, 0) / jnp.where(totals > 0, totals, 1)
        return (odds * shares).sum(axis=0), is_wrong.any(axis=0)

    mean, is_wrong = chances(zero.slope)
    if not found.is_dependent.any():
        return Normal(mean, jnp.zeros_like(weight.slope), zero.noise), is_wrong
    return Normal(mean, jax.jacfwd(chances, has_aux=True)(zero.slope)[0], zero.noise), is_wrong


def _discounted(
    weights: Float[Array, "patterns transitions"],
    slopes: Float[Array, "patterns transitions free"],
    rivals: Float[Array, "transitions transitions"],
    covariance: Covariance,
) -> Float[Array, "patterns transitions"]:
    """Weights in proportion to the mean of weight / total, to second order.

    One that is large when the total is gets less than its mean suggests, by their relative
    covariance. That is damped, so that a weight near zero stays positive.
    """
    joint = ((slopes @ covariance) * (rivals @ slopes)).sum(axis=-1)
    scale = jnp.abs(weights * (weights @ rivals)) + jnp.abs(joint)
    return weights * jnp.exp(-joint / jnp.where(scale > 0, scale, 1))


def _fed_places(wiring: Wiring) -> np.ndarray:
    return wiring.post * ~wiring.is_immediate


def _fed(wiring: Wiring) -> np.ndarray:
    """The tokens that each timed transition puts in each routing place."""
    return _fed_places(wiring)[list(routing(wiring).places)]
