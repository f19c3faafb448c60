"""The continuous net as a differential equation, and the ways in which solving it can fail."""

from dataclasses import replace
from functools import lru_cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import AnalysisError
from petrijax.model import CompiledNet, Wiring

Marking = Float[Array, " places"]
Speeds = Float[Array, " transitions"]

_OTHER_ENGINES = "use pj.exact or pj.sim (--engine exact or sim)"


class ContinuousNet(ode.System):
    """dm/dt = W x(m), where the net's rates are the maximal speeds."""

    net: CompiledNet

    @property
    def directions(self) -> Float[np.ndarray, "places transitions"]:
        return self.net.wiring.incidence

    @property
    def start(self) -> Marking:
        return jnp.asarray(self.net.marking, float)

    def with_speeds(self, speeds: Speeds) -> "ContinuousNet":
        return ContinuousNet(replace(self.net, rates=speeds))

    def flows(self, y: Marking) -> Float[Array, " transitions"]:
        # A solver's step may overshoot an empty place. A `rate` then flows backwards, which is
        # smooth and mends the fault; a hazard might make it worse, or be NaN.
        flows = self.net.at(y, continuous=True).rates()
        is_hazard = hazards(self.net.wiring)
        if not is_hazard.any():
            return flows
        state = self.net.at(jnp.where(y < 0, 0, y), continuous=True)
        laws = state.rates()
        # A*(A - 1) dips below zero between two markings at which the transition cannot fire.
        laws = jnp.where((laws < 0) & (state.degrees() < 1), 0, laws)
        return jnp.where(is_hazard, laws, flows)

    def admits(self, y: Marking) -> Bool[Array, ""]:
        if not hazards(self.net.wiring).any():
            return jnp.array(True)
        return ~(self._overdraws(y) | self._runs_backwards(y)).any()

    def limit(self, marking: Marking, known: ode.Outcome | None = None) -> ode.Outcome:
        """Where the net comes to rest, starting from `marking`."""
        # Hazards bring the oscillations and narrow basins that a rough path could miss.
        is_tame = not hazards(self.net.wiring).any()
        return ode.limit(self, marking, rough_first=is_tame, known=known)

    def failures(self, outcome: ode.Outcome) -> Bool[Array, " failures"]:
        """A flag for each of the `failure_messages`."""
        y, status = jax.lax.stop_gradient(outcome.state), outcome.status
        refused = status == ode.Status.REFUSED
        return jnp.concatenate(
            [
                (status == ode.Status.UNBOUNDED) & (y == y.max(initial=0)),
                ~jnp.isfinite(self.flows(y)),
                refused & self._overdraws(y),
                refused & self._runs_backwards(y),
                (status != ode.Status.SOLVED)[None],
            ]
        )

    def _overdraws(self, y: Marking) -> Bool[Array, " transitions"]:
        """Which transitions go on taking from a place that has run dry."""
        change = jnp.asarray(self.directions, float) * self.flows(jnp.maximum(y, 0))[None, :]
        is_overdrawn = (y < -1e-9) & (change.sum(axis=1) < 0)
        return (is_overdrawn[:, None] & (change < 0)).any(axis=0)

    def _runs_backwards(self, y: Marking) -> Bool[Array, " transitions"]:
        """Which hazards are negative by more than an error in the marking could explain."""
        flows, slopes = ode.flows_and_slopes(self, y)
        margin = float(jnp.finfo(float).eps) ** 0.5 * jnp.abs(slopes) @ (1 + jnp.abs(y))
        return hazards(self.net.wiring) & (flows < -margin)


def hazards(wiring: Wiring) -> Bool[np.ndarray, " transitions"]:
    return np.array([rule.kind == "hazard" for rule in wiring.rules], bool)


def check_continuous(wiring: Wiring) -> None:
    """Refuse a net that has no continuous meaning."""
    for name in wiring.names.levels:
        raise AnalysisError(
            f"the continuous net has no fluid places such as {name!r}; use pj.sim (--engine sim)"
        )
    for name, rule in zip(wiring.names.transitions, wiring.rules, strict=True):
        features = {
            "is immediate": rule.kind == "weight",
            "has an inhibitor arc": rule.inhibitors,
            "has a guard": rule.guard,
        }
        for feature in filter(features.get, features):
            raise AnalysisError(
                f"transition {name!r} {feature}, which has no meaning in the continuous net; "
                + _OTHER_ENGINES
            )


@lru_cache(maxsize=64)
def failure_messages(wiring: Wiring, *, is_steady: bool) -> list[str]:
    places, transitions = wiring.names.places, wiring.names.transitions
    inputs = [
        " or ".join(repr(places[place]) for place, tokens in rule.changes if tokens < 0)
        for rule in wiring.rules
    ]
    if is_steady:
        unbounded = "so the continuous net never settles; use a transient, or bound the place"
        unfinished = (
            "the continuous net never settles: it oscillates, or chatters at a jump in a hazard; "
            f"look at pj.fluid.transient, or for long-run means {_OTHER_ENGINES}"
        )
    else:
        unbounded = "and becomes too large before the last time; ask for earlier times"
        unfinished = (
            "the continuous net cannot be followed to the last time: it oscillates too often, or "
            f"chatters at a jump in a hazard; ask for earlier times, or {_OTHER_ENGINES}"
        )
    return [
        *(f"place {name!r} grows without bound, {unbounded}" for name in places),
        *(
            f"the flow of transition {name!r} is not a finite number in a marking that the "
            "continuous net reaches; check its rate or hazard"
            for name in transitions
        ),
        *(
            f"the hazard of transition {name!r} does not vanish as place {place} empties, so the "
            "continuous marking would turn negative; multiply it by min(tokens, 1) of that "
            f"place, or {_OTHER_ENGINES}"
            for name, place in zip(transitions, inputs, strict=True)
        ),
        *(
            f"the hazard of transition {name!r} is negative in a marking that the continuous net "
            "reaches; write it as max(0, ...) if it should stop there"
            for name in transitions
        ),
        unfinished,
    ]
