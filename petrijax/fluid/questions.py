"""The steady state and the transient of the continuous net."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import fail_if
from petrijax.fluid.equation import ContinuousNet, Marking
from petrijax.fluid.kinetics import joined, rate_equation
from petrijax.fluid.messages import failure_messages
from petrijax.fluid.parameters import packed
from petrijax.fluid.schedule import Schedule, read_schedule
from petrijax.fluid.vanishing import may_start_vanishing
from petrijax.model import Net, check_continuous, check_stationary, check_times, with_mean_rates
from petrijax.model.boundedness import limits_of_measures, measures_reading, open_counters
from petrijax.model.gradients import with_finite_gradients
from petrijax.model.markovian import delayed_names
from petrijax.results import Result, note_on_delays
from petrijax.support.compiling import jit_with_options
from petrijax.support.cores import one_blas_thread


class FluidResult(Result):
    """The continuous net's marking, flows and measures."""

    engine: str = eqx.field(static=True, default="fluid")
    _delayed: tuple[str, ...] = eqx.field(static=True, default=(), kw_only=True)

    def notes(self) -> list[str]:
        note = "Fluid measures are taken at one marking: a condition is 0 or 1, not a probability."
        return super().notes() + note_on_delays(self._delayed) + [note] * bool(self.names.measures)


@with_finite_gradients
def steady(
    net: Net, speeds: Any = None, *, switch_times: Any = None, throw: bool = True
) -> FluidResult:
    """The limit of the continuous net from its initial marking.

    A place that only counts, and is filled for ever, is infinite there.

    Args:
        net: A net without fluid places, or a kinetic one.
        speeds: The transitions' maximal speeds, as a vector or for some of them by name; by default
            their rates. A hazard's speed is a factor on it, and an immediate transition's is its
            weight. For speeds that change, give a row for each phase.
        switch_times: The times between the phases. The last phase goes on for ever.
        throw: Whether a net that never settles, or a gradient that is not finite, raises
            `AnalysisError`, or else gives NaN.

    Returns:
        The marking, each transition's flow and each measure, by name.

    Example:
        >>> net = pj.example("julvez")
        >>> print(f"{pj.fluid.steady(net)['T1']:.4f}")
        0.5357
        >>> print(f"{pj.fluid.steady(net, speeds=2 * net.rates)['T1']:.4f}")
        1.0714
    """
    check_stationary(net.wiring)
    equation, schedule = _problem(net, speeds, switch_times, throw)
    with one_blas_thread():
        result, failed, _ = jax.block_until_ready(ode.value_first(settle, equation, schedule))
    messages = failure_messages(equation.net.wiring, is_steady=True)
    return _of_net(net, fail_if(result, failed, messages, throw=throw))


@with_finite_gradients
def transient(
    net: Net, times: Any, speeds: Any = None, *, switch_times: Any = None, throw: bool = True
) -> FluidResult:
    """The continuous net at given times.

    Args:
        net: A net without fluid places, or a kinetic one.
        times: Times that are not negative, in any order. At time 0 the immediate transitions have
            fired already.
        speeds: The transitions' maximal speeds; see `steady`.
        switch_times: The times between the phases, if `speeds` has a row for each.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN.

    Returns:
        What `steady` does, with time along the first axis.

    Example:
        >>> result = pj.fluid.transient(pj.example("julvez"), [0.1, 1, 10, 1000])
        >>> print(result["P1"][1:].round(2))
        [1.15 0.54 0.54]
    """
    equation, schedule = _problem(net, speeds, switch_times, throw)
    times = jnp.asarray(check_times(times))
    with one_blas_thread():
        result, failed = jax.block_until_ready(_transient(equation, schedule, times))
    messages = failure_messages(equation.net.wiring, is_steady=False)
    return replace(_of_net(net, fail_if(result, failed, messages, throw=throw)), times=times)


def _problem(
    net: Net, speeds: Any, switch_times: Any, throw: bool
) -> tuple[ContinuousNet, Schedule]:
    if not net.wiring.is_kinetic:
        equation = continuous_net(net, throw=throw, in_time=True)
        return equation, read_schedule(equation.net, speeds, switch_times, throw=throw)
    equation = rate_equation(net, throw=throw)
    # The user gives speeds for the transitions alone, and not for the flows.
    own = replace(equation.net, wiring=net.wiring, rates=equation.net.rates[: len(net.transitions)])
    rows, switches = read_schedule(own, speeds, switch_times, throw=throw)
    return equation, Schedule(joined(rows, np.ones((len(rows), len(net.wiring.flows)))), switches)


def _of_net(net: Net, result: FluidResult) -> FluidResult:
    """The result under the net's own names: a rate equation takes fluid places for places."""
    if net.names.levels:
        places, transitions = len(net.places), len(net.transitions)
        marking, levels = result.marking[..., :places], result.marking[..., places:]
        throughput = result.throughput[..., :transitions]
        result = FluidResult(net.names, marking, throughput, result.measures, levels)
    return replace(result, _delayed=delayed_names(net.wiring))


def continuous_net(net: Net, *, throw: bool = True, in_time: bool = False) -> ContinuousNet:
    """The net's differential equation, unless it has a feature with no continuous meaning."""
    check_continuous(net.wiring, in_time=in_time)
    compiled = with_mean_rates(net.compile(throw=throw), throw=throw)
    equation = ContinuousNet(packed(compiled), may_start_vanishing=may_start_vanishing(compiled))
    return ode.at_time(equation, np.zeros(()))


def result_at(equation: ContinuousNet, marking: Marking) -> FluidResult:
    """What the continuous net shows in one marking."""
    net = equation.net
    is_endless = jnp.isposinf(marking) & open_counters(net.wiring)
    # An infinite measure would make the gradients of all the others NaN, so it is put in last.
    measures = net.at(jnp.where(is_endless, 1, marking), continuous=True).measures()
    if measures_reading(net.wiring, open_counters(net.wiring)).any():
        limits = limits_of_measures(net, marking, None, is_endless)
        measures = jnp.where(measures_reading(net.wiring, is_endless), limits, measures)
    flows = equation.flows(marking)
    if net.wiring.immediate:  # What a higher priority leaves over may be a rounding below zero.
        flows -= jax.lax.stop_gradient(jnp.minimum(flows, 0) * net.wiring.is_immediate)
    return FluidResult(net.names, marking, flows, measures)


@partial(jit_with_options, light_below=64)
def settle(
    equation: ContinuousNet, schedule: Schedule, known: ode.Outcome | None
) -> tuple[FluidResult, Bool[Array, " failures"], ode.Outcome]:
    """The steady state, unchecked. Fits share this compiled code."""
    outcome = schedule.limit(equation, known)
    last = equation.with_speeds(schedule.speeds[-1])
    return result_at(last, outcome.state), last.failures(outcome), outcome


@jit_with_options
def _transient(
    equation: ContinuousNet, schedule: Schedule, times: Float[Array, " times"]
) -> tuple[FluidResult, Bool[Array, " failures"]]:
    markings, outcome = schedule.markings_at(equation, times)

    def read(speeds: Array, marking: Marking, time: Array) -> FluidResult:
        return result_at(ode.at_time(equation.with_speeds(speeds), time), marking)

    result = jax.vmap(read)(schedule.speeds_at(times), markings, times)
    return result, equation.with_speeds(schedule.speeds[-1]).failures(outcome)
