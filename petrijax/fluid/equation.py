"""The continuous net as a differential equation, and the ways in which solving it can fail."""

from dataclasses import replace
from functools import lru_cache

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.fluid.conflicts import conflicts
from petrijax.fluid.immediate import share
from petrijax.fluid.vanishing import tangible
from petrijax.model import CompiledNet, Wiring
from petrijax.support.arithmetic import rounding

Marking = Float[Array, " places"]
Speeds = Float[Array, " transitions"]

_OTHER_ENGINES = "use pj.exact or pj.sim (--engine exact or sim)"


class ContinuousNet(ode.System):
    """dm/dt = W x(m), where the net's rates are the maximal speeds."""

    net: CompiledNet
    # Places that nothing can ever fill. They are kept empty, or else a solver's error could seed a
    # growth there, as of an epidemic with nobody infected.
    is_dry: Bool[Array, " places"] | None = None
    # Whether a solve must first let the immediate transitions fire, which takes a solve of its own.
    may_start_vanishing: bool = eqx.field(static=True, default=True)

    @property
    def directions(self) -> Float[np.ndarray, "places transitions"]:
        return self.net.wiring.incidence

    @property
    def start(self) -> Marking:
        return jnp.asarray(self.net.marking, float)

    def with_speeds(self, speeds: Speeds) -> "ContinuousNet":
        return replace(self, net=replace(self.net, rates=speeds), is_dry=None)

    def flows(self, y: Marking) -> Float[Array, " transitions"]:
        flows = self.timed_flows(y)
        if not self.net.wiring.immediate:
            return flows
        return flows.at[conflicts(self.net.wiring).transitions].set(share(self.net, y, flows).flows)

    def timed_flows(self, y: Marking) -> Float[Array, " transitions"]:
        """The flows, with 0 for the immediate transitions."""
        state = self.net.at(y, continuous=True)
        flows = state.rates()
        if not hazards(self.net.wiring).any():
            return flows
        # Inside a step a place may be overdrawn. Flows then go on smoothly, where they are defined.
        flows = jnp.where((y < 0).any() & jnp.isnan(flows), 0, flows)
        # A*(A - 1) dips below zero between two markings at which the transition cannot fire.
        degrees = state.degrees()
        flows = jnp.where((flows < 0) & (degrees >= 0) & (degrees < 1), 0, flows)
        # So does A - 3 under the guard A >= 3, and its root is not even defined there.
        return jnp.where(~(flows >= 0) & (state.gates() < 1), 0, flows)

    def project(self, y: Marking) -> Marking:
        return jnp.maximum(y if self.is_dry is None else jnp.where(self.is_dry, 0, y), 0)

    def admits(self, y: Marking) -> Bool[Array, ""]:
        faults = self._immediate_faults(y).any()
        if hazards(self.net.wiring).any():
            faults |= (self._overdraws(y) | self._runs_backwards(y)).any()
        return ~faults

    def limit(self, marking: Marking, known: ode.Outcome | None = None) -> ode.Outcome:
        """Where the net comes to rest, starting from `marking`. See `ode.limit`."""
        # Hazards bring the oscillations and narrow basins that a rough path could miss.
        is_tame = not hazards(self.net.wiring).any()
        marking = self.tangible(marking)
        return ode.limit(self._starting_from(marking), marking, rough_first=is_tame, known=known)

    def trajectory(
        self, marking: Marking, times: Float[Array, " times"]
    ) -> tuple[Float[Array, "times places"], ode.Outcome]:
        """The markings at `times`, starting from `marking`."""
        marking = self.tangible(marking)
        return ode.trajectory(self._starting_from(marking), marking, times)

    def tangible(self, marking: Marking) -> Marking:
        """Where the immediate transitions take an initial marking, before any time passes."""
        is_needed = self.may_start_vanishing and self.net.wiring.immediate
        return tangible(self.net, marking) if is_needed else marking

    def failures(self, outcome: ode.Outcome) -> Bool[Array, " failures"]:
        """A flag for each of the `failure_messages`."""
        y, status = jax.lax.stop_gradient(outcome.state), outcome.status
        refused = status == ode.Status.REFUSED
        return jnp.concatenate(
            [
                self._immediate_faults(y),
                (status == ode.Status.UNBOUNDED) & (y == y.max(initial=0)),
                ~jnp.isfinite(self.timed_flows(y)),
                ~jnp.isfinite(self.flows(y)).all()[None],
                refused & self._overdraws(y),
                refused & self._runs_backwards(y),
                (status != ode.Status.SOLVED)[None],
            ]
        )

    def _starting_from(self, marking: Marking) -> "ContinuousNet":
        equation, wiring = jax.lax.stop_gradient(self), self.net.wiring

        def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            is_dry, _ = carry
            is_fed = ~((wiring.pre > 0) & is_dry[:, None]).any(axis=0) & (equation.net.rates > 0)
            # A hazard need not vanish with its input places; try it in some other marking.
            may_flow = is_fed | (equation.timed_flows(jnp.where(is_dry, 0, np.e)) != 0)
            is_filled = is_dry & ((wiring.incidence != 0) & may_flow[None, :]).any(axis=1)
            return is_dry & ~is_filled, is_filled.any()

        start = marking <= 0, jnp.array(True)
        return replace(self, is_dry=jax.lax.while_loop(lambda carry: carry[1], spread, start)[0])

    def _immediate_faults(self, y: Marking) -> Bool[Array, " faults"]:
        """The immediate transitions with a bad weight, then those that fire without end."""
        if not self.net.wiring.immediate:
            return jnp.zeros(0, bool)
        sharing = share(self.net, y, self.timed_flows(y))
        return jnp.concatenate([sharing.has_bad_weight, sharing.is_trapped])

    def _overdraws(self, y: Marking) -> Bool[Array, " transitions"]:
        """Which transitions go on taking from a place that has run dry."""
        change = jnp.asarray(self.directions, float) * self.flows(y)[None, :]
        is_overdrawn = (y <= 0) & (change.sum(axis=1) < -rounding() * jnp.abs(change).sum(axis=1))
        return hazards(self.net.wiring) & (is_overdrawn[:, None] & (change < 0)).any(axis=0)

    def _runs_backwards(self, y: Marking) -> Bool[Array, " transitions"]:
        """Which hazards are negative by more than an error in the marking could explain."""
        flows, slopes = ode.flows_and_slopes(self, y)
        margin = rounding() ** 0.5 * jnp.abs(slopes) @ (1 + jnp.abs(y))
        return hazards(self.net.wiring) & (flows < -margin)


def hazards(wiring: Wiring) -> Bool[np.ndarray, " transitions"]:
    return np.array([rule.kind == "hazard" for rule in wiring.rules], bool)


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
    immediate = [transitions[index] for index in wiring.immediate]
    return [
        *(
            f"the weight of transition {name!r} is negative or not a finite number in a marking "
            "that the continuous net reaches; write it as max(0, ...), or add a guard"
            for name in immediate
        ),
        *(
            f"immediate transition {name!r} fires without end in the continuous net, so no time "
            "passes: a timeless trap. Make a transition of its loop timed. If only fractions of "
            f"tokens enable the whole loop at once, {_OTHER_ENGINES}"
            for name in immediate
        ),
        *(f"place {name!r} grows without bound, {unbounded}" for name in places),
        *(
            f"the flow of transition {name!r} is not a finite number in a marking that the "
            "continuous net reaches; check its rate or hazard"
            for name in transitions
        ),
        "the loops among the immediate transitions give them no definite flows in a marking that "
        f"the continuous net reaches; make one of them timed, or {_OTHER_ENGINES}",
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
