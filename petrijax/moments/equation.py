"""The differential equation of the marking's mean and covariance."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import qr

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
    free = np.sort(qr(incidence.T, mode="r", pivoting=True)[1][: np.linalg.matrix_rank(incidence)])
    slopes = incidence @ np.linalg.pinv(incidence[free])
    # Places that move together must get equal slopes, to the last bit.
    tidy = np.round(slopes * 5040) / 5040
    return Coordinates(incidence[free], np.where(np.abs(slopes - tidy) < 1e-12, tidy, slopes))


class MomentEquation(ode.System):
    """dm/dt = W a and dC/dt = W G + (W G)ᵀ, where G = Cov(rates, marking) + diag(a) Wᵀ / 2.

    The entries of G are flows of their own, so the solver can part fast transitions from slow.
    """

    net: CompiledNet

    @property
    def directions(self) -> Float[np.ndarray, "state flows"]:
        return _directions(self.net.wiring)

    @property
    def start(self) -> State:
        tokens = jnp.asarray(self.net.marking, float)
        return jnp.pad(tokens, (0, len(self.directions) - len(tokens)))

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

    @property
    def has_hazards(self) -> bool:
        return any(rule.law for rule in self.net.wiring.rules)

    def admits(self, y: State) -> Bool[Array, ""]:
        return ~self._faults(y).any() if self.has_hazards else jnp.array(True)

    def failures(self, outcome: ode.Outcome) -> Bool[Array, " failures"]:
        """A flag for each of the `failure_messages`."""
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
def failure_messages(wiring: Wiring, *, is_steady: bool) -> list[str]:
    places, transitions = wiring.names.places, wiring.names.transitions
    others = "use pj.exact or pj.sim (--engine exact or sim)"
    if is_steady:
        unbounded = "so the moments never settle; use a transient, or bound the place"
        unfinished = f"the moments never settle, but oscillate; use a transient, or {others}"
    else:
        unbounded = "and becomes too large before the last time; ask for earlier times"
        unfinished = f"the moments cannot be followed to the last time; ask for less, or {others}"
    return [
        *(
            f"the mean or variance of place {name!r} grows without bound, {unbounded}"
            for name in places
        ),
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
    ]
