"""The differential equation of the marking's mean and covariance."""

from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.model import CompiledNet, Wiring
from petrijax.moments import branching, firing, hazards
from petrijax.moments.bounds import is_too_spread
from petrijax.moments.branching import Firings
from petrijax.moments.coordinates import coordinates
from petrijax.moments.normal import Covariance, Normal
from petrijax.moments.routing import is_gated, routing
from petrijax.moments.shapes import may_come_and_go
from petrijax.support.arithmetic import in_full_precision

State = Float[Array, " state"]  # the mean marking, then the upper triangle of the covariance

_OVERDRAWN = -1e-3  # tokens; far beyond the error of either solver
# A spread so many times beyond the possible ends the solve, which would otherwise crawl on.
_HOPELESS = 1000
_STEP_WORK, _FEWEST_STEPS = 4e6, 5000  # most limits take some hundreds of steps


class MomentEquation(ode.System):
    """dm/dt = W a and dC/dt = W G + (W G)ᵀ, where G = Cov(rates, marking) + diag(a) Wᵀ / 2.

    This is the normal moment closure (Whittle, 1957). The entries of G are flows of their own, so
    the solver can part fast transitions from slow.
    """

    net: CompiledNet
    is_stiff: bool = eqx.field(static=True)  # whether to take implicit steps
    may_start_vanishing: bool = eqx.field(static=True)

    @property
    def directions(self) -> Float[np.ndarray, "state flows"]:
        return _directions(self.net.wiring)

    @property
    def accuracy(self) -> float:
        """The mean of a gate is approximate, and has kinks that finer steps would crawl along."""
        return 1e-8 if any(map(is_gated, self.net.wiring.rules)) else 0.0

    @property
    def step_limit(self) -> float:
        """Some seconds' worth, as a step costs about the square of the state's length."""
        return max(_STEP_WORK / len(self.directions) ** 2, _FEWEST_STEPS)

    @property
    def seeds(self) -> Bool[np.ndarray, " state"]:
        """The means that may multiply. Steps that follow them also follow their covariances."""
        wiring = self.net.wiring
        is_seed = ode.find_seeds(wiring) & coordinates(wiring).incidence.any(axis=1)
        free = coordinates(wiring).free
        return np.pad(is_seed, (0, free * (free + 1) // 2))

    @property
    def amounts(self) -> Bool[np.ndarray, " state"]:
        return self.seeds

    @property
    def start(self) -> State:
        """The initial marking, after any immediate firings."""
        first = self.first_firings()
        if first is None:
            return self._initial()
        wiring = self.net.wiring
        marking = self.net.marking + (jnp.asarray(wiring.incidence, float) * first.mean).sum(axis=1)
        marking = marking.at[np.array(routing(wiring).places, np.int32)].set(0)
        return self._change(first).at[: len(marking)].set(marking)

    def unpack(self, y: State) -> tuple[Normal, Covariance]:
        """The places, and the covariance of the free ones."""
        slopes = coordinates(self.net.wiring).slopes
        places, free = slopes.shape
        index = np.zeros((free, free), int)
        index[np.triu_indices(free)] = places + np.arange(free * (free + 1) // 2)
        marking = Normal(y[:places], jnp.asarray(slopes, float), jnp.zeros(places))
        return marking, y[np.maximum(index, index.T)]

    @jax.jit  # so that it is traced and differentiated once for all its callers
    @in_full_precision
    def firings(self, y: State) -> Firings:
        marking = self.unpack(y)
        return branching.after_flows(self.net, *marking, firing.flows(self.net, *marking))

    @in_full_precision
    def first_firings(self) -> Firings | None:
        """The immediate firings at time 0, if there can be any."""
        if not self.may_start_vanishing:
            return None
        return branching.at_start(self.net, self.unpack(self._initial())[0])

    def flows(self, y: State) -> Float[Array, " flows"]:
        firings = self.firings(y)
        return jnp.concatenate([firings.mean, firings.spreading.ravel()])

    def velocity(self, y: State) -> State:
        """directions @ flows(y), without that large matrix."""
        return self._change(self.firings(y))

    def switches(
        self, points: Float[Array, "n state"], velocity: State, times: Any = None
    ) -> ode.Switches | None:
        """The pulses and windows along the path of the mean. The spread only widens them."""
        places, wiring = len(self.net.marking), self.net.wiring
        if not any(may_come_and_go(wiring, rule) for rule in wiring.rules):
            return None
        found = ode.find_switches(self.net, points[:, :places], velocity[:places], times)
        if found is None:
            return None
        hidden = found.hidden
        # For an immediate transition it is a share of what the timed flows bring.
        if routing(wiring).is_dependent.any() or times is not None:
            timed = self.net.at(points[0, :places], continuous=True).rates()
            hidden *= jnp.where(wiring.is_immediate, jax.lax.stop_gradient(jnp.abs(timed).sum()), 1)
        free = coordinates(wiring).free
        if times is None:  # then no mean flow jumps
            return ode.Switches(jnp.pad(hidden, (0, len(hidden) * free)), jnp.array(False), None)
        # A jump in a rate is also one in its covariances, by up to about the largest spread.
        spread = jax.lax.stop_gradient(jnp.abs(points[0, places:]).max(initial=0) ** 0.5)
        return found._replace(hidden=jnp.append(hidden, jnp.repeat(hidden, free) * (1 + spread)))

    def paces(self, y: State) -> tuple[Array, Array]:
        """The lowest and the highest rate of one server, among the transitions that have one."""
        marking = jnp.maximum(self.unpack(y)[0].mean, self.net.wiring.pre.max(axis=1))
        state = self.net.at(marking, continuous=True)
        paces = state.rates() / jnp.minimum(state.degrees(), self.net.servers)
        fastest = paces.max()
        return jnp.where(paces > 0, paces, jnp.where(fastest > 0, fastest, 1)).min(), fastest

    @property
    def has_hazards(self) -> bool:
        return any(rule.kind == "hazard" for rule in self.net.wiring.rules)

    def admits(self, y: State) -> Bool[Array, ""]:
        is_faulty = self.hazard_faults(y).any()
        if any(rule.law for rule in self.net.wiring.rules if rule.kind == "weight"):
            firings = self.firings(y)
            is_faulty |= (firings.is_weightless | firings.is_endless).any()
        return ~is_faulty

    @in_full_precision
    def doubts(self, y: State) -> Bool[Array, " places"]:
        """The places whose spread is impossible."""
        places, covariance = self.unpack(y)
        return is_too_spread(self.net, jnp.maximum(places.mean, 0), places.variance(covariance))

    @jax.jit
    @in_full_precision
    def hazard_faults(self, y: State) -> Bool[Array, " faults"]:
        """Hazards that are negative or too sharp, then places that are overdrawn or blown up."""
        places, covariance = self.unpack(y)
        if not self.has_hazards:
            return jnp.zeros(2 * (len(self.net.rates) + len(places.mean)), bool)
        negative = hazards.are_negative(self.net, places.mean)
        sharp = hazards.are_too_sharp(self.net, places, covariance)
        variance = places.variance(covariance) / _HOPELESS**2
        blown_up = is_too_spread(self.net, jnp.maximum(places.mean, 1), variance)
        return jnp.concatenate([negative, sharp, places.mean < _OVERDRAWN, blown_up])

    def _initial(self) -> State:
        free = coordinates(self.net.wiring).free
        return jnp.pad(jnp.asarray(self.net.marking, float), (0, free * (free + 1) // 2))

    @in_full_precision
    def _change(self, firings: Firings) -> State:
        incidence, changes, _ = coordinates(self.net.wiring)
        half = jnp.asarray(changes, float) @ firings.spreading
        upper = (half + half.T)[np.triu_indices(len(changes))]
        return jnp.concatenate([jnp.asarray(incidence, float) @ firings.mean, upper])


@lru_cache(maxsize=8)
def _directions(wiring: Wiring) -> Float[np.ndarray, "state flows"]:
    incidence, changes, _ = coordinates(wiring)
    free, transitions = changes.shape
    (rows, columns), one = np.triu_indices(free), np.eye(free)
    of_entries = (
        changes[rows, :, None] * one[columns, None] + changes[columns, :, None] * one[rows, None]
    )
    places = len(incidence)
    directions = np.zeros((places + len(rows), transitions * (1 + free)))
    directions[:places, :transitions] = incidence
    directions[places:, transitions:] = of_entries.reshape(len(rows), transitions * free)
    return directions
