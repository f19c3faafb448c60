"""The limit of a net in which some places only count, and may do so for ever."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.support.arithmetic import rounding

Marking = Float[Array, " places"]
# An outcome, the counters to count next, those not yet found endless, and whether to go on.
_Pass = tuple[ode.Outcome, Array, Array, Array]


def limit(
    system: ode.System,
    counters: tuple[int, ...],
    marking: Marking,
    known: ode.Outcome | None,
    *,
    rough_first: bool,
) -> ode.Outcome:
    """`ode.limit`, with each of the `counters` infinite if what fills it never stops.

    The rest of the net is solved first. Then, if some counters stop, it is solved again with those.
    """
    is_counter = np.isin(np.arange(len(marking)), counters)
    counted_before, start = jnp.where(is_counter, marking, 0), jnp.where(is_counter, 0, marking)
    if known is None:
        fixed, origin = jax.lax.stop_gradient((system, start))
        known = _settle(
            _Counting(fixed, counters, jnp.zeros(len(marking), bool)), origin, rough_first
        )
    else:
        known = known._replace(state=known.state - jax.lax.stop_gradient(counted_before))
    is_endless = jnp.isposinf(known.state)
    known = known._replace(state=jnp.where(is_endless, 0, known.state))
    outcome = ode.limit(_Counting(system, counters, ~is_endless), start, known=known)
    return outcome._replace(state=jnp.where(is_endless, jnp.inf, outcome.state + counted_before))


class _Counting(ode.System):
    """A system in which each counter has a flow of its own, and is held at 0 unless it `counts`."""

    system: ode.System
    counters: tuple[int, ...] = eqx.field(static=True)
    counts: Bool[Array, " places"]

    @property
    def rows(self) -> Float[np.ndarray, "counters places"]:
        return np.eye(len(self.counts))[list(self.counters)]

    @property
    def directions(self) -> Float[np.ndarray, "places flows"]:
        others = (1 - self.rows.sum(axis=0))[:, None] * self.system.directions
        return np.hstack([others, self.rows.T])

    @property
    def reads(self) -> Bool[np.ndarray, "flows places"] | None:
        if (reads := self.system.reads) is None:
            return None
        fills = self.system.directions[list(self.counters)] != 0
        return np.vstack([reads, (fills * 1.0 @ reads + self.rows) > 0])

    @property
    def counts_tokens(self) -> bool:
        return self.system.counts_tokens

    @property
    def amounts(self) -> Bool[np.ndarray, " places"]:
        return self.system.amounts

    @property
    def seeds(self) -> Bool[np.ndarray, " places"]:
        return self.system.seeds

    @property
    def step_limit(self) -> Any:
        return self.system.step_limit

    def flows(self, y: Marking) -> Float[Array, " flows"]:
        flows = self.system.flows(y)
        # A counter that was merely left alone would make the limit look like one of a continuum.
        return self._joined(flows, -y * jax.lax.stop_gradient(jnp.abs(flows).sum()))

    def emptied(self, slopes: Array) -> Bool[Array, " places"] | bool:
        return self.reads is None and self.system.emptied(slopes[: -len(self.counters)])

    def admits(self, y: Marking) -> Bool[Array, ""]:
        return self.system.admits(y)

    def project(self, y: Marking) -> Marking:
        return self.system.project(y)

    def switches(self, points: Array, velocity: Marking, times: Any = None) -> ode.Switches | None:
        found = self.system.switches(points, velocity)
        return found and found._replace(hidden=self._joined(found.hidden, 0))

    def _joined(self, flows: Array, if_held: Array | float) -> Float[Array, " flows"]:
        inflows = jnp.where(self.counts, self.system.matrix @ flows, if_held)
        return jnp.concatenate([flows, inflows[np.array(self.counters, np.int32)]])


def _settle(held: _Counting, start: Marking, rough_first: bool) -> ode.Outcome:
    is_counter = jnp.asarray(held.rows.any(axis=0))
    directions = held.system.matrix
    units = ode.first_units(held, start)

    def solve(carry: _Pass) -> _Pass:
        _, counts, may_stop, _ = carry
        counting = _Counting(held.system, held.counters, counts)
        outcome = ode.limit(counting, start, rough_first=rough_first)
        y, status = outcome.state, outcome.status
        # What is left of a place that decays to nothing keeps no counter going.
        emptied = jnp.where(jnp.abs(y) > rounding() ** 1.5 * units, y, 0)
        flows, slopes = ode.local_slopes(held.system, emptied)
        noise = 256 * rounding() * (directions @ ode.flow_sizes(emptied, flows, slopes))
        stops = ~(directions @ flows > noise)
        # But an inflow that fades like 1/t, or more slowly, has no finite total.
        tail = (directions @ held.system.flows(y) - noise) * outcome.time
        fades = tail <= rounding() ** 0.6 * (units + jnp.abs(y))
        finite = may_stop & jnp.where(counts.any(), fades, stops)
        goes_on = (finite != counts).any() & (counts.any() | (status == ode.Status.SOLVED))
        is_endless = is_counter & ~finite & (status == ode.Status.SOLVED)
        outcome = outcome._replace(state=jnp.where(is_endless, jnp.inf, y))
        return outcome, finite, finite, goes_on

    first = ode.Outcome.at(start), held.counts, is_counter, jnp.array(True)
    return jax.lax.while_loop(lambda carry: carry[-1], solve, first)[0]
