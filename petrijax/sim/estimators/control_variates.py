"""Control variates: the net's own martingales, regressed out across the replicas.

For any function g of the marking, g(end) − g(start) − ∫ (generator applied to g) dt has mean 0.
Here g is the tokens of a place or, for quadratic controls, the product of two places' tokens.
The firings of immediate transitions and of delays are counted, and so cancel their own part of g.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.errors import ModelError, listing
from petrijax.model import CompiledNet, Wiring
from petrijax.model.wiring import independent_rows
from petrijax.sim.estimators.observations import excess
from petrijax.sim.kernels.interface import Marking
from petrijax.sim.kernels.selection import is_counted
from petrijax.sim.kernels.states import variable_arcs
from petrijax.support.statistics import Fields, RunningMoments

_KINDS = ("auto", "none", "linear", "quadratic")
_REPLICAS_PER_CONTROL = 10  # with fewer, fitting the coefficients costs what they gain
_MOST_CONTROLS = 256  # their regression costs the square of their number in every block
_FEWEST_FIRINGS = 200  # in all replicas, for a transition's martingale to be near normal
# A control that moves in fewer replicas would fit whatever else sets those apart, such as the
# closed class that they ended in, and take that for noise.
_FEWEST_REPLICAS = 80
# The time of an event with quadratic controls, as a multiple of that without: a fixed part, and
# one for each product per place and transition. They are fitted to timings of the examples.
_FIXED_COST, _PRODUCT_COST = 1.3, 0.15


@dataclass(frozen=True)
class Controls:
    """The controls of `places`, which determine the others by the P-semiflows."""

    places: tuple[int, ...] = ()
    is_quadratic: bool = False

    @classmethod
    def best(cls, wiring: Wiring, replicas: int, kind: str, fires_singly: bool) -> "Controls":
        """The richest controls up to `kind` that so many replicas, and the kernel, can bear."""
        if not isinstance(kind, str) or kind not in _KINDS:
            raise ModelError(f"controls must be one of {listing(_KINDS)}; got {kind!r:.60}")
        is_huge = min(len(wiring.names.places), len(wiring.rules)) > 2 * _MOST_CONTROLS
        places = () if kind == "none" or is_huge else _controlled_places(wiring)
        is_quadratic = bool(places) and fires_singly and kind != "linear"
        most = min(max(replicas // _REPLICAS_PER_CONTROL - 2, 0), _MOST_CONTROLS)
        choices = cls(places, is_quadratic), cls(places), cls()
        return next(choice for choice in choices if choice.count <= most)

    def cost(self, wiring: Wiring) -> float:
        """The time of an event, as a multiple of that with no controls.

        It is counted and not clocked, so that a key always gives the same answer.
        """
        products = len(self.places) * len(wiring.rules)
        nodes = len(wiring.names.places) + len(wiring.rules)
        return _FIXED_COST + _PRODUCT_COST * products / nodes if self.is_quadratic else 1

    @property
    def count(self) -> int:
        return len(self.places) + len(self._pairs[0])

    @property
    def kind(self) -> str:
        return "none" if not self.places else "quadratic" if self.is_quadratic else "linear"

    def functions(self, net: CompiledNet, marking: Marking) -> Float[Array, "controls replicas"]:
        """Each g at a marking."""
        tokens, (first, second) = self._tokens(net, marking), self._pairs
        return jnp.concatenate([tokens, tokens[first] * tokens[second]])

    def integrands(self, net: CompiledNet, marking: Marking, flows: Array) -> Fields:
        """What must be summed over the steps, beside the flows."""
        return (
            {"products": self._tokens(net, marking)[:, None] * flows} if self.is_quadratic else {}
        )

    def martingales(self, wiring: Wiring, fields: Fields) -> Float[Array, "controls *replicas"]:
        """The controls, from "gains" in g and the sums. They are linear, so means give means."""
        change = wiring.fixed_incidence[self.places, :].astype(float)
        expected = _apply(change, fields["flows"])
        if self.is_quadratic:
            first, second = self._pairs
            mixed = jax.vmap(_apply, (None, 0))(change, fields["products"])
            chain = _apply(change[first] * change[second], fields["flows"])
            expected = jnp.concatenate(
                [expected, mixed[first, second] + mixed[second, first] + chain]
            )
        return fields["gains"] - expected

    def correct(
        self, wiring: Wiring, sample: RunningMoments, horizon: Array, has_products: Any = None
    ) -> tuple[Array, Array]:
        """The corrected means of all the sample's columns, and their standard errors.

        Compiled code says whether it `has_products`, or left them out after all.
        """
        if not self.count:
            return sample.mean, sample.stderr
        means = sample.split(sample.mean)
        cross = sample.cross[sample.columns("controls")]
        gram = cross[:, sample.columns("controls")]
        variance = jnp.diag(gram)
        is_used = self._are_frequent(wiring, sample, horizon) & (variance > 0)
        count: Any = self.count
        if has_products is not None:
            count = jnp.where(has_products, count, len(self.places))
            is_used &= np.arange(self.count) < count
        scale = jnp.where(is_used, jax.lax.rsqrt(jnp.where(is_used, variance, 1)), 0)
        cross, gram = cross * scale[:, None], gram * scale[:, None] * scale
        offset = self.martingales(wiring, means) * scale

        # The ridge sets aside controls that others determine, such as the square of a 0 or 1.
        ridge = jnp.finfo(gram.dtype).eps ** 0.6 * np.eye(self.count)
        factor = jax.scipy.linalg.cho_factor(gram + ridge)
        slopes = jax.scipy.linalg.cho_solve(factor, cross)
        leverage = offset @ jax.scipy.linalg.cho_solve(factor, offset)
        residual = sample.square - (slopes * cross).sum(axis=0)
        freedom = sample.count - 1 - is_used.sum()
        error = jnp.sqrt(jnp.maximum(residual, 0) / freedom * (1 / sample.count + leverage))

        # Controls far from their known mean have a rare part that the sample missed.
        is_sound = leverage * sample.count * freedom < count + 8 * count**0.5 + 20
        return (
            jnp.where(is_sound, sample.mean - _apply(slopes.T, offset), sample.mean),
            jnp.where(is_sound, error, sample.stderr),
        )

    @property
    def _pairs(self) -> tuple[np.ndarray, ...]:
        return np.triu_indices(len(self.places) * self.is_quadratic)

    def _tokens(self, net: CompiledNet, marking: Marking) -> Float[Array, "places replicas"]:
        return excess(net, marking)[np.array(self.places, int)]

    def _are_frequent(
        self, wiring: Wiring, sample: RunningMoments, horizon: Array
    ) -> Bool[Array, " controls"]:
        each = sample.split(sample.mean)["flows"] * horizon
        spread = sample.split(sample.stderr)["flows"] * horizon
        # Kish's effective number of the replicas in which a transition fires.
        replicas = sample.count / (1 + sample.count * (spread / jnp.where(each > 0, each, 1)) ** 2)
        is_rare = (each > 0) & (each * sample.count < _FEWEST_FIRINGS)
        is_rare |= replicas < jnp.minimum(_FEWEST_REPLICAS, sample.count / 4)
        frequent = ~((wiring.fixed_incidence[self.places, :] != 0) & is_rare).any(axis=1)
        first, second = self._pairs
        return jnp.concatenate([frequent, frequent[first] & frequent[second]])


def _controlled_places(wiring: Wiring) -> tuple[int, ...]:
    """Places that rates change, and by arcs of fixed weight alone; none follows from the others."""
    if not wiring.delayed and not wiring.variable:
        return wiring.free_places
    is_fixed = ~variable_arcs(wiring).any(axis=1, keepdims=True)
    return independent_rows(wiring.fixed_incidence * is_fixed * ~is_counted(wiring))


def _apply(matrix: Array | np.ndarray, rows: Array) -> Array:
    return jnp.matmul(matrix, rows, precision="highest")
