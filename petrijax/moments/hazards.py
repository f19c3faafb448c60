"""The markings in which the moments cannot describe a hazard."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet, Rule
from petrijax.model.expressions import TIME
from petrijax.model.intervals import Interval, enclose
from petrijax.model.polynomials import degree
from petrijax.moments import quadrature
from petrijax.moments.expectation import Expectation
from petrijax.moments.normal import Covariance, Normal
from petrijax.moments.shapes import pulses_in
from petrijax.support.arithmetic import rounding

_REACH = 4  # standard deviations, which hold all but 6e-5 of a normal distribution


def are_negative(net: CompiledNet, marking: Float[Array, " places"]) -> Bool[Array, " transitions"]:
    """Which hazards are below zero at the mean, by more than an error in it could explain."""

    def rates(marking: Array) -> Array:
        return net.at(marking, continuous=True).rates()

    margin = rounding() ** 0.5 * (1 + jnp.abs(marking))
    is_negative = rates(marking) < -jnp.abs(jax.jacfwd(rates)(marking)) @ margin
    return is_negative & (net.at(marking, continuous=True).degrees() >= 1)


def are_too_sharp(
    net: CompiledNet, places: Normal, covariance: Covariance
) -> Bool[Array, " transitions"]:
    """Which hazards change so sharply within the marking's spread that their mean is lost."""
    wiring, expectation = net.wiring, Expectation(net, places, covariance, is_rate=True)
    reach = _REACH * places.spread(covariance)

    def lookup(name: Any) -> Any:
        kind, index = ("time", 0) if name == TIME else wiring.slots[name.name]
        if kind != "place":
            return expectation.at_mean.lookup(name)
        mean = places.mean[index]
        return Interval(jnp.maximum(mean - reach[index], 0), mean + reach[index])

    def is_too_sharp(rule: Rule) -> Bool[Array, ""]:
        if rule.kind != "hazard" or not rule.law or degree(wiring, rule.law) < math.inf:
            return jnp.array(False)
        # A true mean cannot differ from a typical value by more than the hazard's whole range.
        value, plain = expectation.with_plain(rule.law)
        low, high, _ = enclose(rule.law, lookup, jnp)
        is_lost = jnp.abs(value.mean - plain) > high - low + rounding() ** 0.5 * jnp.abs(plain)
        # Below one token every root fails that test, though it then adds next to nothing.
        for place in wiring.places_in(rule.law):
            is_lost &= (places.mean[place] > 1) | (places.variance(covariance)[place] == 0)
        for pulse in pulses_in(wiring, rule.law):
            is_lost |= quadrature.is_unresolved(net, pulse, places, covariance)
        return is_lost

    return jnp.array([is_too_sharp(rule) for rule in wiring.rules], bool)
