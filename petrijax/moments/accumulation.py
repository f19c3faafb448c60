"""The mean totals, as further coordinates of the moments' equation."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import block_diag

from petrijax import ode
from petrijax.model import Net
from petrijax.model.arguments import refuse_until
from petrijax.model.expressions import Number, reads_time
from petrijax.model.gradients import with_finite_gradients
from petrijax.moments.coordinates import coordinates
from petrijax.moments.equation import MomentEquation, State
from petrijax.moments.expectation import Expectation
from petrijax.moments.questions import over_time
from petrijax.moments.result import MomentsResult
from petrijax.ode.integrands import with_integrands


@with_finite_gradients
def accumulated(
    net: Net, times: Any, until: None = None, *, stiff: bool | None = None, throw: bool = True
) -> MomentsResult:
    """The mean totals from time 0 to each of `times`, with the marking taken to be normal.

    Args:
        net: A net without fluid places. Its immediate transitions must be in free choice.
        times: Times that are not negative, in any order.
        until: Refused here, since a condition stops each run at a time of its own.
        stiff: Whether to take implicit steps; see `steady`.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN; see `steady`.

    Returns:
        The integral of each place and measure, and each transition's number of firings, with time
        along the first axis. They have no `std`.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=0)
        >>> print(pj.moments.accumulated(net, [1, 100])["fail"].round(3))
        [1.896 3.   ]
    """
    refuse_until(until, "moments")
    result, states = over_time(net, times, stiff, throw, _Accumulating)
    ends = np.cumsum([len(net.transitions), len(net.places), len(net.names.measures)])
    firings, marking, measures = jnp.split(states[:, -ends[-1] :], ends[:-1], axis=1)
    totals = {"marking": marking, "throughput": firings, "measures": measures}
    return replace(result, **totals, std=None, covariance=None, is_accumulated=True)  # type: ignore[arg-type]


class _Accumulating(MomentEquation):
    """Its state ends with the totals of the transitions, the places and the measures."""

    @property
    def totals(self) -> int:
        return len(self.net.rates) + len(self.net.marking) + len(self.net.wiring.measures)

    @property
    def directions(self) -> Float[np.ndarray, "state flows"]:
        return block_diag(super().directions, np.eye(self.totals))

    @property
    def seeds(self) -> Bool[np.ndarray, " state"]:
        return np.pad(super().seeds, (0, self.totals))

    @property
    def start(self) -> State:
        first = self.first_firings()
        fired = jnp.zeros(0) if first is None else first.mean
        return jnp.append(super().start, jnp.pad(fired, (0, self.totals - len(fired))))

    def flows(self, y: State) -> Float[Array, " flows"]:
        return jnp.append(super().flows(y), self._integrands(y))

    def velocity(self, y: State) -> State:
        return jnp.append(super().velocity(y), self._integrands(y))

    def switches(self, points: Array, velocity: State, times: Any = None) -> ode.Switches | None:
        """The spread smooths a measure's jumps in the marking, but not those in time."""
        net, places = self.net, len(self.net.marking)
        found = super().switches(points[:, : -self.totals], velocity[: -self.totals], times)
        flows = len(net.rates) * (1 + coordinates(net.wiring).free) + self.totals
        if found:  # a transition's total has the pulses of its flow
            found = found._replace(hidden=jnp.append(found.hidden, found.hidden[: len(net.rates)]))
        if times is None:
            return found and found._replace(
                hidden=jnp.pad(found.hidden, (0, flows - len(found.hidden)))
            )
        timely = tuple(each if reads_time(each) else Number(0.0) for each in net.wiring.measures)
        step = points[:, :places], velocity[:places], times
        return with_integrands(found, flows - len(timely), net, timely, step)

    def _integrands(self, y: State) -> Float[Array, " totals"]:
        places, covariance = self.unpack(y)
        expectation = Expectation(self.net, places, covariance, is_rate=False)
        measures = [expectation.of(measure).mean for measure in self.net.wiring.measures]
        return jnp.concatenate([self.firings(y).mean, places.mean, jnp.array(measures, float)])
