"""The learned law: flows and measures as functions of the mean marking and the parameters."""

import itertools
from functools import lru_cache
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.fit.learned.baseline import Flows, Marking, baseline
from petrijax.model import CompiledNet, Wiring
from petrijax.model.expressions import COMPARISONS, DEADLOCK, Call, Expression, walk

Shares = Float[Array, " varied"]  # where each varied parameter lies in its range, from 0 to 1

_CONDITIONS = (*COMPARISONS, "and", "or", "not", "deadlock")


class Perceptron(eqx.Module):
    """Layers of tanh units, beside a linear term that carries power laws beyond the data."""

    weights: list[Float[Array, "inputs outputs"]]
    biases: list[Float[Array, " outputs"]]
    linear: Float[Array, "inputs outputs"]

    @classmethod
    def zero(cls, sizes: list[int], generator: np.random.Generator) -> "Perceptron":
        """A random one whose output is 0."""
        shapes = list(itertools.pairwise(sizes))
        weights = [generator.normal(0, max(shape[0], 1) ** -0.5, shape) for shape in shapes[:-1]]
        biases = [np.zeros(size) for size in sizes[1:]]
        return cls([*weights, np.zeros(shapes[-1])], biases, np.zeros((sizes[0], sizes[-1])))  # type: ignore[arg-type, list-item]

    def __call__(self, inputs: Float[Array, "... inputs"]) -> Float[Array, "... outputs"]:
        def times(values: Array, matrix: Array) -> Array:
            return jnp.matmul(values, matrix, precision="highest")

        hidden = inputs
        for weight, bias in zip(self.weights[:-1], self.biases, strict=False):
            hidden = jnp.tanh(times(hidden, weight) + bias)
        return times(hidden, self.weights[-1]) + self.biases[-1] + times(inputs, self.linear)


class Scales(NamedTuple):
    """What is read off the simulations before training, so that the networks see numbers near 1."""

    few: Marking  # added before the logarithm, so that noise in a nearly empty place is not seen
    centre: Float[Array, " 2*places"]  # of the logarithms of the tokens, then of the tokens
    gain: Float[Array, " 2*places"]
    usual: Flows
    factor: Flows  # on the baseline; 0 for a transition that never fires
    empties: Marking  # 1 for a place that is empty in the long run
    spent: Marking  # 1 for one of those through which nothing flows then, unlike a vanishing place
    # Some transitions stop for good though their inputs are marked on average, as in a net with
    # several deadlocks. They fade with their remaining firings, which are taken to be linear in
    # the marking, 1 and the shares.
    fades: Flows  # 1 or 0
    remaining: Float[Array, " places+1+varied"]
    measure_centre: Float[Array, " measures"]
    measure_size: Float[Array, " measures"]
    # What immediate transitions add to the initial marking: a constant, and a row for each share.
    opening: Float[Array, "1+varied places"]


class FlowLaw(eqx.Module):
    """x = baseline(m) · exp(network(m, θ)), so no flow is negative or leaves an empty place."""

    scales: Scales
    flow_network: Perceptron
    measure_network: Perceptron

    def features(self, marking: Marking, shares: Shares) -> Float[Array, " features"]:
        tokens = (raw_features(marking, self.scales.few) - self.scales.centre) * self.scales.gain
        # Soft limits keep the law tame far from where it was trained.
        return jnp.concatenate([4 * jnp.tanh(tokens / 4), 2 * shares - 1])

    def uncorrected(self, net: CompiledNet, marking: Marking, shares: Shares) -> Flows:
        scales = self.scales
        left = jnp.maximum((jnp.hstack([marking, 1, shares]) * scales.remaining).sum(), 0)
        fading = jnp.where(scales.fades > 0, left / (1 + left), 1)
        return scales.factor * fading * baseline(net, marking, scales.usual, scales.empties)

    def flows(self, net: CompiledNet, marking: Marking, shares: Shares) -> Flows:
        correction = self.flow_network(self.features(marking, shares))
        return self.uncorrected(net, marking, shares) * jnp.exp(correction)

    def measures(self, net: CompiledNet, marking: Marking, shares: Shares) -> Float[Array, " n"]:
        """A linear measure is its value at the mean, and a condition is a probability."""
        is_linear, is_condition = measure_kinds(net.wiring)
        output = self.measure_network(self.features(marking, shares))
        learned = self.scales.measure_centre + self.scales.measure_size * output
        learned = jnp.where(is_condition, (1 + jnp.tanh(learned / 2)) / 2, learned)
        state = net.at(marking, continuous=True)
        each = zip(net.wiring.measures, is_linear, learned, strict=True)
        return jnp.array([state.value(m) if linear else value for m, linear, value in each], float)

    def start(self, net: CompiledNet, shares: Shares) -> Marking:
        """The mean marking once the immediate transitions enabled at time 0 have fired."""
        change = (jnp.append(1, shares)[:, None] * self.scales.opening).sum(axis=0)
        # The fitted change must not overdraw a place. The flows then fire what it leaves undone.
        is_overdrawn = net.marking + change < -1e-9 * (1 + net.marking.max())
        room = jnp.where(is_overdrawn, net.marking / jnp.where(is_overdrawn, -change, 1), 1)
        return jnp.maximum(net.marking + room.min() * change, 0)


def moment(usual: Flows) -> Float[Array, ""]:
    """How long tokens stay in a vanishing place: the largest flow then leaves 1e-7 of one there."""
    largest = usual.max(initial=0)
    return 1e-7 / (largest + (largest == 0))


def raw_features(marking: Any, few: Any, xp: Any = jnp) -> Float[Array, "... 2*places"]:
    return xp.concatenate([xp.log(abs(marking + few)), marking], axis=-1)


@lru_cache(maxsize=64)
def measure_kinds(wiring: Wiring) -> Bool[np.ndarray, "2 measures"]:
    """Which measures are linear in the marking, and which are conditions."""

    def is_fixed(expression: Expression) -> bool:
        return not wiring.places_in(expression) and DEADLOCK not in walk(expression)

    def is_linear(expression: Expression) -> bool:
        match expression:
            case Call("+" | "neg", args):
                return all(map(is_linear, args))
            case Call("*", args):
                return sum(not is_fixed(arg) for arg in args) <= 1 and all(map(is_linear, args))
            case Call("/", (dividend, *divisors)):
                return is_linear(dividend) and all(map(is_fixed, divisors))
        return not isinstance(expression, Call) or is_fixed(expression)

    conditions = [isinstance(each, Call) and each.op in _CONDITIONS for each in wiring.measures]
    return np.array([list(map(is_linear, wiring.measures)), conditions], bool)
