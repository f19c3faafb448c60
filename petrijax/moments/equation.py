"""The differential equation of the marking's mean and covariance."""

from functools import lru_cache
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.model import CompiledNet, Wiring
from petrijax.moments import firing
from petrijax.moments.normal import Covariance, Normal

State = Float[Array, " state"]  # the mean marking, then the upper triangle of the covariance


class Coordinates(NamedTuple):
    """Free places, which determine all the others through the net's invariants."""

    changes: Float[np.ndarray, "free transitions"]
    slopes: Float[np.ndarray, "places free"]


@lru_cache(maxsize=64)
def coordinates(wiring: Wiring) -> Coordinates:
    incidence = wiring.incidence.astype(float)
    if not incidence.any():
        return Coordinates(incidence[:0], incidence[:, :0])
    free = list(wiring.free_places)
    slopes = incidence @ np.linalg.pinv(incidence[free])
    # Places that move together must get equal slopes, to the last bit.
    tidy = np.round(slopes * 5040) / 5040
    return Coordinates(incidence[free], np.where(np.abs(slopes - tidy) < 1e-12, tidy, slopes))


class MomentEquation(ode.System):
    """dm/dt = W a and dC/dt = W G + (W G)ᵀ, where G = Cov(rates, marking) + diag(a) Wᵀ / 2.

    The entries of G are flows of their own, so the solver can part fast transitions from slow.
    """

    net: CompiledNet
    is_stiff: bool = eqx.field(static=True)  # whether to take implicit steps

    @property
    def directions(self) -> Float[np.ndarray, "state flows"]:
        return _directions(self.net.wiring)

    @property
    def start(self) -> State:
        free = len(coordinates(self.net.wiring).changes)
        return jnp.pad(jnp.asarray(self.net.marking, float), (0, free * (free + 1) // 2))

    def unpack(self, y: State) -> tuple[Normal, Covariance]:
        """The places, and the covariance of the free ones."""
        slopes = coordinates(self.net.wiring).slopes
        places, free = slopes.shape
        index = np.zeros((free, free), int)
        index[np.triu_indices(free)] = places + np.arange(free * (free + 1) // 2)
        marking = Normal(y[:places], jnp.asarray(slopes, float), jnp.zeros(places))
        return marking, y[np.maximum(index, index.T)]

    def flows(self, y: State) -> Float[Array, " flows"]:
        places, covariance = self.unpack(y)
        rates = firing.flows(self.net, places, covariance)
        changes = jnp.asarray(coordinates(self.net.wiring).changes.T, float)
        spreading = rates.slope @ covariance + rates.mean[:, None] * changes / 2
        return jnp.concatenate([rates.mean, spreading.ravel()])

    def velocity(self, y: State) -> State:
        """directions @ flows(y), without that large matrix."""
        changes, incidence = coordinates(self.net.wiring).changes, self.net.wiring.incidence
        rates, spreading = jnp.split(self.flows(y), [incidence.shape[1]])
        half = jnp.asarray(changes, float) @ spreading.reshape(changes.T.shape)
        upper = (half + half.T)[np.triu_indices(len(changes))]
        return jnp.concatenate([jnp.asarray(incidence, float) @ rates, upper])

    @property
    def has_hazards(self) -> bool:
        return any(rule.law for rule in self.net.wiring.rules)

    def admits(self, y: State) -> Bool[Array, ""]:
        return ~self._faults(y).any() if self.has_hazards else jnp.array(True)

    def failures(self, outcome: ode.Outcome) -> Bool[Array, " failures"]:
        """A flag for each way in which a solve can fail."""
        y, status = jax.lax.stop_gradient(outcome.state), outcome.status
        places, covariance = self.unpack(y)
        sizes = places.mean + places.variance(covariance)
        return jnp.concatenate(
            [
                (status == ode.Status.UNBOUNDED) & (sizes == sizes.max()),
                ~jnp.isfinite(firing.flows(self.net, places, covariance).mean),
                (status == ode.Status.REFUSED) & self._faults(y),
                (status != ode.Status.SOLVED)[None],
            ]
        )

    def _faults(self, y: State) -> Bool[Array, " faults"]:
        """The negative hazards, then the places that a hazard has overdrawn."""
        mean = self.unpack(y)[0].mean
        return jnp.concatenate([firing.negative_hazards(self.net, mean), mean < -1e-3])


@lru_cache(maxsize=8)
def _directions(wiring: Wiring) -> Float[np.ndarray, "state flows"]:
    changes = coordinates(wiring).changes
    free, transitions = changes.shape
    (rows, columns), one = np.triu_indices(free), np.eye(free)
    of_entries = (
        changes[rows, :, None] * one[columns, None] + changes[columns, :, None] * one[rows, None]
    )
    places = len(wiring.incidence)
    directions = np.zeros((places + len(rows), transitions * (1 + free)))
    directions[:places, :transitions] = wiring.incidence
    directions[places:, transitions:] = of_entries.reshape(len(rows), transitions * free)
    return directions


@lru_cache(maxsize=64)
def failure_messages(wiring: Wiring, *, is_steady: bool, is_stiff: bool) -> list[str]:
    """A text for each of an equation's `failures`, then one for each measure."""
    places, transitions = wiring.names.places, wiring.names.transitions
    others = "use pj.exact or pj.sim (--engine exact or sim)"
    if is_steady:
        unbounded = "so the moments never settle; use a transient, or bound the place"
        unfinished = f"the moments do not settle; use a transient, or {others}"
    else:
        unbounded = "and becomes too large before the last time; ask for earlier times"
        unfinished = f"the moments cannot be followed so far; ask for earlier times, or {others}"
    if not is_stiff:
        unfinished += ". If the rates lie far apart, pass stiff=True, which is slow on a wide net"
    return [
        *(f"the mean or variance of {name!r} grows without bound, {unbounded}" for name in places),
        *(
            f"the mean flow of transition {name!r} is not a finite number; check its rate or hazard"
            for name in transitions
        ),
        *(
            f"the hazard of transition {name!r} is negative at the mean marking; write it as "
            "max(0, ...) if it should stop there"
            for name in transitions
        ),
        *(
            f"the mean of place {name!r} turns negative: it holds too few tokens for a normal "
            f"distribution to describe the hazards that read it; {others}"
            for name in places
        ),
        unfinished,
        *(
            f"measure {name!r} is not a finite number at the mean marking"
            for name in wiring.names.measures
        ),
    ]
