"""The totals of the continuous net, as further coordinates of its equation."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import block_diag

from petrijax import ode
from petrijax.errors import fail_if
from petrijax.fluid.equation import ContinuousNet, Marking, Speeds
from petrijax.fluid.messages import failure_messages
from petrijax.fluid.questions import FluidResult, _of_net, _problem
from petrijax.fluid.schedule import Schedule
from petrijax.fluid.vanishing import tangible
from petrijax.model import CompiledNet, Net, Wiring
from petrijax.model.arguments import check_times, refuse_until
from petrijax.model.boundedness import measures_reading
from petrijax.model.gradients import with_finite_gradients
from petrijax.ode.integrands import with_integrands
from petrijax.support.compiling import jit_with_options

State = Float[Array, " state"]  # the marking, then the totals of transitions, places and measures


@with_finite_gradients
def accumulated(
    net: Net,
    times: Any,
    until: None = None,
    *,
    speeds: Any = None,
    switch_times: Any = None,
    throw: bool = True,
) -> FluidResult:
    """The continuous net's totals from time 0 to each of `times`.

    Args:
        net: A net without fluid places, or a kinetic one.
        times: Times that are not negative, in any order.
        until: Refused here, since a condition stops each run at a time of its own.
        speeds, switch_times: The transitions' maximal speeds; see `steady`.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN.

    Returns:
        The integral of each place, flow and measure, with time along the first axis.

    Example:
        >>> net = pj.example("redundancy", failure=1, repair=0)
        >>> print(pj.fluid.accumulated(net, [1, 100])["fail"].round(3))
        [1.896 3.   ]
    """
    refuse_until(until, "fluid")
    equation, schedule = _problem(net, speeds, switch_times, throw)
    times = jnp.asarray(check_times(times))
    result, failed = _accumulate(equation, schedule, times)
    messages = [f"the measure {name!r} is not finite on the way" for name in net.names.measures]
    messages += failure_messages(equation.net.wiring, is_steady=False)
    result = _of_net(net, fail_if(result, failed, messages, throw=throw))
    return replace(result, times=times, is_accumulated=True)


@jit_with_options
def _accumulate(
    equation: ContinuousNet, schedule: Schedule, times: Float[Array, " times"]
) -> tuple[FluidResult, Bool[Array, " failures"]]:
    net, places = equation.net, len(equation.net.marking)
    system = _Accumulating(net, replace(equation, net=None))  # type: ignore[arg-type]
    states, end = schedule.markings_at(system, times)  # type: ignore[arg-type]
    _, firings, marking, measures = jnp.split(
        states, np.cumsum([places, len(net.rates), places]), 1
    )
    last = ode.at_time(equation.with_speeds(schedule.speeds[-1]), end.time)
    # No failure is the fault of a total, though it may have moved the most.
    y = end.state[:places]
    culprit = jnp.where(end.culprit < places, end.culprit, jnp.argmax(y))  # type: ignore[operator, arg-type]
    is_undefined = ~jnp.isfinite(last.net.at(y, continuous=True).measures())
    failed = last.failures(end._replace(state=y, culprit=culprit))
    flags = jnp.append(is_undefined & failed.any(), failed)
    return FluidResult(net.names, marking, firings, measures), flags


class _Accumulating(ode.System):
    """A continuous net with its totals. The `net` is kept apart, where a clock can reach it."""

    net: CompiledNet
    rest: ContinuousNet

    @property
    def inner(self) -> ContinuousNet:
        return replace(self.rest, net=self.net)

    @property
    def places(self) -> int:
        return len(self.net.marking)

    @property
    def directions(self) -> Float[np.ndarray, "state flows"]:
        own = np.vstack([self.inner.directions, np.eye(len(self.net.rates))])
        return block_diag(own, np.eye(self.places + len(self.net.wiring.measures)))

    @property
    def reads(self) -> Bool[np.ndarray, "flows state"] | None:
        if (reads := self.inner.reads) is None:
            return None
        each = np.eye(self.places, dtype=bool)
        measures = np.transpose([measures_reading(self.net.wiring, place) for place in each])
        return self._padded(np.vstack([reads, each, measures]))

    @property
    def accuracy(self) -> float:
        return self.inner.accuracy

    @property
    def counts_tokens(self) -> bool:
        return self.inner.counts_tokens

    @property
    def amounts(self) -> Bool[np.ndarray, " state"]:
        return self._padded(self.inner.amounts)

    @property
    def seeds(self) -> Bool[np.ndarray, " state"]:
        return self._padded(self.inner.seeds)

    @property
    def start(self) -> State:
        return self._padded(self.inner.start)

    def with_speeds(self, speeds: Speeds) -> "_Accumulating":
        return self._around(self.inner.with_speeds(speeds))

    def flows(self, y: State) -> Float[Array, " flows"]:
        marking = y[: self.places]
        measures = self.net.at(marking, continuous=True).measures()
        # Inside a step a place may be overdrawn, where a measure need not be defined.
        measures = jnp.where((marking < 0).any() & jnp.isnan(measures), 0, measures)
        return jnp.concatenate([self.inner.flows(marking), marking, measures])

    def emptied(self, slopes: Any) -> Bool[Array, " state"] | bool:
        if not self.net.wiring.immediate:
            return False
        return self._padded(self.inner.emptied(slopes[: len(self.net.rates), : self.places]))

    def admits(self, y: State) -> Bool[Array, ""]:
        return self.inner.admits(y[: self.places])

    def project(self, y: State) -> State:
        return y.at[: self.places].set(self.inner.project(y[: self.places]))

    def switches(self, points: Array, velocity: State, times: Any = None) -> ode.Switches | None:
        net, step = self.net, (points[:, : self.places], velocity[: self.places], times)
        flows = len(net.rates) + self.places
        return with_integrands(self.inner.switches(*step), flows, net, net.wiring.measures, step)

    def trajectory(self, y: State, times: Array) -> tuple[Float[Array, "times state"], ode.Outcome]:
        """As `ContinuousNet.trajectory`, with the firings before any time passes counted."""
        if self.inner.may_start_vanishing and self.net.wiring.immediate:
            counted = self.places + len(self.net.rates)
            y = y.at[:counted].add(self._first_firings(y[: self.places]))
        system = self._around(self.inner._starting_from(y[: self.places]))
        return ode.trajectory_in_time(system, y, times)

    def _first_firings(self, marking: Marking) -> Float[Array, " places+transitions"]:
        """What the immediate transitions change at once, and how much each of them fires."""
        wiring = self.net.wiring
        start = jnp.pad(marking, (0, len(wiring.rules)))
        return tangible(replace(self.net, wiring=_counting(wiring), marking=start), start) - start

    def _around(self, inner: ContinuousNet) -> "_Accumulating":
        return _Accumulating(inner.net, replace(inner, net=None))  # type: ignore[arg-type]

    def _padded(self, values: Any) -> Any:
        """Zeros for the totals, after the places on the last axis."""
        totals = len(self.net.rates) + self.places + len(self.net.wiring.measures)
        xp: Any = jnp if isinstance(values, jax.Array) else np
        return xp.pad(values, [(0, 0)] * (values.ndim - 1) + [(0, totals)])


def _counting(wiring: Wiring) -> Wiring:
    """The wiring with a further place for each transition, which counts its firings."""
    places = wiring.names.places
    names = wiring.names._replace(places=(*places, *(f"-> {t}" for t in wiring.names.transitions)))
    rules = (r._replace(outputs=(*r.outputs, (len(places) + r.position, 1))) for r in wiring.rules)
    return replace(wiring, names=names, rules=tuple(rules))
