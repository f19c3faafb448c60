"""The continuous net as a differential equation, and the ways in which solving it can fail."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.fluid import counters
from petrijax.fluid.conflicts import conflicts
from petrijax.fluid.immediate import share, throttle_overrun
from petrijax.fluid.vanishing import tangible
from petrijax.model import CompiledNet, Wiring
from petrijax.model.boundedness import open_counters
from petrijax.model.firing import invalid
from petrijax.ode.sparse import Sparse
from petrijax.support.arithmetic import in_full_precision, rounding

Marking = Float[Array, " places"]
Speeds = Float[Array, " transitions"]

_WIDE = 100  # places, from which a sparse step is several times the quicker


class ContinuousNet(ode.System):
    """dm/dt = W x(m), where the net's rates are the maximal speeds.

    A timed transition has the infinite-server semantics of continuous nets, up to its `servers`.
    """

    net: CompiledNet
    # Places that nothing can ever fill: an empty siphon. They are kept empty, or else a solver's
    # error could seed a growth there, as of an epidemic with nobody infected.
    stays_empty: Bool[Array, " places"] | None = None
    # Whether a solve must first let the immediate transitions fire, which takes a solve of its own.
    may_start_vanishing: bool = eqx.field(static=True, default=True)
    # Whether only the limit is wanted, which lets immediate transitions be less stiff.
    is_steady: bool = eqx.field(static=True, default=False, kw_only=True)
    most_steps: Any = np.inf  # a search that tries many speeds gives up sooner on each

    @property
    def directions(self) -> Float[np.ndarray, "places transitions"]:
        return self.net.wiring.incidence

    @property
    def reads(self) -> Bool[np.ndarray, "transitions places"] | None:
        return _reads(self.net.wiring)

    @property
    def accuracy(self) -> float:
        """In a wide net some place is always moving fast, and 1e-10 would take twice the steps."""
        return 0.0 if self.reads is None else 1e-8

    @property
    def amounts(self) -> Bool[np.ndarray, " places"]:
        return np.ones(len(self.directions), bool)

    @property
    def seeds(self) -> Bool[np.ndarray, " places"]:
        return ode.find_seeds(self.net.wiring)

    @property
    def step_limit(self) -> Any:
        return self.most_steps

    @property
    def start(self) -> Marking:
        return jnp.asarray(self.net.marking, float)

    def with_speeds(self, speeds: Speeds) -> "ContinuousNet":
        return replace(self, net=replace(self.net, rates=speeds), stays_empty=None)

    @in_full_precision
    def flows(self, y: Marking) -> Float[Array, " transitions"]:
        flows = self.timed_flows(y)
        if not self.net.wiring.immediate:
            return flows
        return flows.at[conflicts(self.net.wiring).transitions].set(
            share(self.net, y, flows, is_steady=self.is_steady).flows
        )

    def timed_flows(self, y: Marking) -> Float[Array, " transitions"]:
        """The flows, with 0 for the immediate transitions."""
        flows = self.net.at(y, continuous=True).rates()
        if not hazards(self.net.wiring).any():
            return flows
        # Inside a step a place may be overdrawn. Flows then go on smoothly, where they are defined.
        return jnp.where((y < 0).any() & jnp.isnan(flows), 0, flows)

    def emptied(self, slopes: Float[Array, "transitions places"]) -> Bool[Array, " places"] | bool:
        wiring = self.net.wiring
        if not wiring.immediate:
            return False
        return ((wiring.incidence < 0) & wiring.is_immediate & (slopes.T > 0)).any(axis=1)

    def project(self, y: Marking) -> Marking:
        return jnp.maximum(y if self.stays_empty is None else jnp.where(self.stays_empty, 0, y), 0)

    def admits(self, y: Marking) -> Bool[Array, ""]:
        faults = self._immediate_faults(y).any()
        if hazards(self.net.wiring).any():
            faults |= (self._overdraws(y) | self._runs_backwards(y)).any()
        return ~faults

    def switches(
        self, points: Float[Array, "3 places"], velocity: Marking, times: Any = None
    ) -> ode.Switches | None:
        found, wiring = ode.find_switches(self.net, points, velocity, times), self.net.wiring
        if not wiring.immediate or not (found or conflicts(wiring).is_gated.any()):
            return found
        found = found or ode.Switches(jnp.zeros(len(wiring.rules)), jnp.array(False), None)
        equation, points = jax.lax.stop_gradient((self, points))
        # An immediate transition carries about as much as the timed ones bring it.
        usual = jnp.abs(equation.timed_flows(points[0])).sum()
        hidden = found.hidden * jnp.where(wiring.is_immediate, usual, 1)
        return found._replace(hidden=hidden, overrun=throttle_overrun(equation.net, points))

    @in_full_precision
    def limit(self, marking: Marking, known: ode.Outcome | None = None) -> ode.Outcome:
        """Where the net comes to rest, starting from `marking`. See `ode.limit`.

        A place that only counts, and never stops, is infinite there.
        """
        # Hazards and guards bring the oscillations and narrow basins that a rough path could miss.
        is_tame = not any(rule.law or rule.guard for rule in self.net.wiring.rules)
        marking = self.tangible(marking)
        system = replace(self._starting_from(marking), is_steady=True)
        if endless := tuple(np.flatnonzero(open_counters(self.net.wiring)).tolist()):
            return counters.limit(system, endless, marking, known, rough_first=is_tame)
        return ode.limit(system, marking, rough_first=is_tame, known=known)

    def trajectory(
        self, marking: Marking, times: Float[Array, " times"]
    ) -> tuple[Float[Array, "times places"], ode.Outcome]:
        """The markings after these spans of time, starting from `marking` at the net's time."""
        marking = self.tangible(marking)
        return ode.trajectory_in_time(self._starting_from(marking), marking, times)

    def tangible(self, marking: Marking) -> Marking:
        """Where the immediate transitions take an initial marking, before any time passes."""
        is_needed = self.may_start_vanishing and self.net.wiring.immediate
        return tangible(self.net, marking) if is_needed else marking

    @in_full_precision
    def failures(self, outcome: ode.Outcome) -> Bool[Array, " failures"]:
        """A flag for each of the `failure_messages`."""
        equation, y = jax.lax.stop_gradient((ode.at_time(self, outcome.time), outcome.state))
        y, status = jnp.where(jnp.isposinf(y), 0, y), outcome.status
        is_culprit, refused = jnp.arange(len(y)) == outcome.culprit, status == ode.Status.REFUSED
        blaming = ode.Status.UNBOUNDED, ode.Status.UNDERFLOW, ode.Status.UNSTABLE
        return jnp.concatenate(
            [
                equation._immediate_faults(y),
                *((status == each) & is_culprit for each in blaming),
                ~jnp.isfinite(equation.timed_flows(y)),
                refused & equation._overdraws(y),
                refused & equation._runs_backwards(y),
                (status == ode.Status.OUT_OF_STEPS) & is_culprit,
                (status != ode.Status.SOLVED)[None],
            ]
        )

    @in_full_precision
    def _starting_from(self, marking: Marking) -> "ContinuousNet":
        equation, wiring = jax.lax.stop_gradient(self), self.net.wiring

        def spread(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            stays_empty, _ = carry
            may_flow = (1.0 * stays_empty @ self._like_matrix(wiring.pre) == 0) & (
                equation.net.rates > 0
            )
            if hazards(wiring).any():
                # A hazard need not vanish with its input places; try it in some other marking.
                may_flow |= equation.timed_flows(jnp.where(stays_empty, 0, np.e)) != 0
            is_filled = stays_empty & (abs(self.matrix) @ (1.0 * may_flow) > 0)
            return stays_empty & ~is_filled, is_filled.any()

        start = marking <= 0, jnp.array(True)
        return replace(
            self, stays_empty=jax.lax.while_loop(lambda carry: carry[1], spread, start)[0]
        )

    def _immediate_faults(self, y: Marking) -> Bool[Array, " faults"]:
        """Flags for bad weights, for transitions that never stop, and for unsolved loops."""
        if not self.net.wiring.immediate:
            return jnp.zeros(0, bool)
        timed = self.timed_flows(y)
        sharing = share(self.net, y, timed, is_steady=self.is_steady)
        is_unsolved = jnp.isnan(sharing.flows).any() & jnp.isfinite(timed).all()
        return jnp.concatenate([sharing.has_bad_weight, sharing.is_trapped, is_unsolved[None]])

    def _overdraws(self, y: Marking) -> Bool[Array, " transitions"]:
        """Which transitions go on taking from a place that is empty."""
        if not hazards(self.net.wiring).any():
            return jnp.zeros(len(self.net.rates), bool)
        matrix, flows = self.matrix, self.flows(y)
        is_overdrawn = (y <= 0) & (matrix @ flows < -rounding() * (abs(matrix) @ jnp.abs(flows)))
        takes, gives = (
            1.0 * is_overdrawn @ self._like_matrix(s * self.directions < 0) for s in (1, -1)
        )
        return hazards(self.net.wiring) & (jnp.where(flows > 0, takes, gives * (flows < 0)) > 0)

    def _runs_backwards(self, y: Marking) -> Bool[Array, " transitions"]:
        """Which hazards are invalid, by more than an error in the marking could explain."""
        if not hazards(self.net.wiring).any():
            return jnp.zeros(len(self.net.rates), bool)
        if self.net.wiring.immediate:
            slopes: Any = jnp.nan_to_num(jax.jacfwd(self.timed_flows)(y), posinf=0, neginf=0)
        else:
            _, slopes = ode.local_slopes(self, y)
        margin = rounding() ** 0.5 * (abs(slopes) @ (1 + jnp.abs(y)))
        return hazards(self.net.wiring) & invalid(self.timed_flows(y), margin)

    def _like_matrix(self, matrix: np.ndarray) -> Any:
        return jnp.asarray(matrix, float) if self.reads is None else Sparse.of(matrix)


def hazards(wiring: Wiring) -> Bool[np.ndarray, " transitions"]:
    return np.array([rule.kind == "hazard" for rule in wiring.rules], bool)


@lru_cache(maxsize=16)
def _reads(wiring: Wiring) -> Bool[np.ndarray, "transitions places"] | None:
    """None for a small net, and where immediate transitions pass flows on to any distance."""
    if len(wiring.names.places) < _WIDE or wiring.immediate:
        return None
    reads = np.zeros((len(wiring.rules), len(wiring.names.places)), bool)
    for rule in wiring.rules:
        reads[rule.position, [*wiring.places_read(rule)]] = True
    return reads
