"""An equation that reads the time, made autonomous by taking the time as one more coordinate."""

from dataclasses import replace
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import block_diag

from petrijax.ode.derivatives import trajectory
from petrijax.ode.integration import Outcome
from petrijax.ode.switches import Switches
from petrijax.ode.system import Flows, Mask, Slopes, State, System

OfNet = TypeVar("OfNet", bound=System)  # with a `CompiledNet` in its field `net`


def at_time(system: OfNet, time: Any) -> OfNet:
    """The system with its net's clock stopped at `time`. It is unchanged if nothing reads that."""
    net = system.net  # type: ignore[attr-defined]
    return replace(system, net=replace(net, time=time)) if net.wiring.readers_of_time else system  # type: ignore[call-arg]


def trajectory_in_time(
    system: System, y0: State, times: Float[Array, " times"]
) -> tuple[Float[Array, "times state"], Outcome]:
    """The `trajectory` over these spans from the time of the system's net."""
    start = system.net.time  # type: ignore[attr-defined]
    if start is None:
        return trajectory(system, y0, times)
    states, end = trajectory(_Clocked(system), jnp.append(y0, start), times)
    # No failure is the clock's fault, though it may have moved the most.
    culprit = jnp.where(end.culprit < len(y0), end.culprit, jnp.argmax(end.state[:-1]))  # type: ignore[operator, arg-type]
    return states[:, :-1], end._replace(state=end.state[:-1], time=end.state[-1], culprit=culprit)


class _Clocked(System):
    """The last coordinate is the time, and the last flow moves it."""

    inner: System

    @property
    def directions(self) -> Float[np.ndarray, "state flows"]:
        return block_diag(self.inner.directions, 1)

    @property
    def reads(self) -> Bool[np.ndarray, "flows state"] | None:
        reads = self.inner.reads
        if reads is None:
            return None
        return np.pad(np.column_stack([reads, np.ones(len(reads), bool)]), ((0, 1), (0, 0)))

    @property
    def accuracy(self) -> float:
        return self.inner.accuracy

    @property
    def counts_tokens(self) -> bool:
        return self.inner.counts_tokens

    @property
    def amounts(self) -> Mask:
        return np.append(self.inner.amounts, False)

    @property
    def seeds(self) -> Mask:
        return np.append(self.inner.seeds, False)

    def flows(self, y: State) -> Flows:
        return jnp.append(self._at(y).flows(y[:-1]), 1)

    def emptied(self, slopes: Slopes) -> Bool[Array, " state"] | bool:
        if self.reads is not None:
            return False
        emptied = self.inner.emptied(slopes[:-1, :-1])
        return emptied if isinstance(emptied, bool) else jnp.append(emptied, False)

    def admits(self, y: State) -> Bool[Array, ""]:
        return self._at(y).admits(y[:-1])

    def doubts(self, y: State) -> Bool[Array, " doubts"]:
        return self._at(y).doubts(y[:-1])

    def project(self, y: State) -> State:
        return y.at[:-1].set(self.inner.project(y[:-1]))

    def switches(
        self, points: Float[Array, "points state"], velocity: State, times: Any = None
    ) -> Switches | None:
        start = jax.lax.stop_gradient(points[0])
        found = self._at(start).switches(points[:, :-1], velocity[:-1], points[:, -1])
        return found and found._replace(hidden=jnp.append(found.hidden, 0))

    def _at(self, y: State) -> System:
        return at_time(self.inner, y[-1])
