"""Time averages of a block of replicas: a warm-up, and a horizon measured in two halves."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.estimators.control_variates import Controls
from petrijax.sim.estimators.likelihood_ratio import Differentiated
from petrijax.sim.estimators.observations import excess, measure_faults
from petrijax.sim.estimators.pooling import Statistics, columns_of
from petrijax.sim.estimators.tallies import Sums
from petrijax.sim.faults import any_fault, first_faults
from petrijax.sim.kernels.clocks.slots import crowded, oldest, tie_tolerance
from petrijax.sim.kernels.interface import Histograms, Kernel
from petrijax.sim.kernels.loop import Run, run
from petrijax.sim.kernels.states import initial_marking, state_of
from petrijax.sim.runtime.philox import Block, uniform
from petrijax.statespace.scouts import SCOUTS
from petrijax.support.statistics import RunningMoments

WATCHED = ("tokens", "squares", "flows", "measures")  # the fields whose drift is recorded
KEPT = 2 * SCOUTS  # the first replicas, which are also kept one by one
_LONG_HORIZON = 15  # means of a delay; a clock that outlasts half of that is of a heavy tail


class Starts(NamedTuple):
    marking: Int[Array, "places kept"]
    levels: Float[Array, "levels kept"]
    clocks: Any = None


class Courses(NamedTuple):
    """The `course` has the tokens at the horizon's start, over its first half, at its middle,
    over its second half and at its end."""

    course: Float[Array, "5 places kept"]
    ends: Starts


@dataclass(frozen=True)
class TimeAverage:
    """The job that samples the averages over the horizon, and signs that the net is unsettled.

    "drift NAME" is a field's change from the first half of the horizon to the second. "wander" is
    positive where that change makes up over a quarter of a place's variance in the horizon, as it
    does until each half lasts about three relaxation times. "rates" and "enabled" are as at the
    end, and "died" marks a deadlock within the horizon. "outlasts" is positive on average for a
    delay that is too long to have shown its effect.

    With `may_stagger`, each replica of a net with delays or fluid places warms up for a random time
    of its own, no less than that given. Otherwise a cycle with no randomness would be in the same
    phase in all of them.

    `given` holds the states to start from, and whether scouts found them. The outcome then has
    `Courses`. Compiled code cannot change its `controls`, and so may leave out the products of
    quadratic ones by `has_products`.
    """

    kernel: Kernel
    controls: Controls
    histograms: Histograms
    parameters: Differentiated = None
    may_stagger: bool = False

    def __call__(
        self,
        block: Block,
        net: CompiledNet,
        warmup: Float[Array, ""],
        horizon: Float[Array, ""],
        max_events: Int[Array, ""],
        given: tuple[Starts, Bool[Array, ""]] | None,
        has_products: Bool[Array, ""] | None,
    ) -> Statistics:
        if self.may_stagger and net.wiring.delayed:
            # A sum of three leaves the phase uneven by the cube of period / warm-up.
            warmup *= 1 + sum(uniform(block.draw(np.arange(3, dtype=np.int32)))) * 2 / 3
        elif net.wiring.delayed:  # so that of the firings at its two ends, the window has the last
            warmup += tie_tolerance() * (warmup + horizon) * (horizon > 0)
        elif self.may_stagger and net.names.levels:
            warmup *= 1 + uniform(block.draw(np.zeros(1, np.int32)))[0]
        durations = jnp.stack(jnp.broadcast_arrays(warmup, horizon / 2, horizon / 2))
        ends, levels = self._runs(block, net, durations, max_events, given, has_products)
        per_time = 1 / jnp.where(horizon > 0, horizon, 1)
        sums, end = dict(ends.sums), jax.tree.map(lambda rows: rows[2], ends.replicas)
        first, last = ends.replicas.marking[0], end.marking
        covariates = {"scores": sums.pop("scores").sum(axis=0)} if "scores" in sums else {}
        values = {name: (each[1] + each[2]) * per_time for name, each in sums.items()}
        gains = self.controls.functions(net, last) - self.controls.functions(net, first)
        values["gains"] = gains * per_time
        covariates["controls"] = self.controls.martingales(net.wiring, values)

        values |= {f"drift {name}": (sums[name][2] - sums[name][1]) * per_time for name in WATCHED}
        values["warm-up firings"] = sums["flows"][0]
        variance = values["squares"] - values["tokens"] ** 2
        values["wander"] = values["drift tokens"] ** 2 - variance / 4
        rates = state_of(self.kernel.view(net, end), last).rates()
        if end.clocks:
            delayed = np.array(net.wiring.delayed)
            running = end.clocks.running * net.rates[delayed, None]
            rates = rates.at[delayed].add(jnp.where(jnp.isfinite(running), running, 0))
            outlasts = _outlasts(net, ends.replicas.clocks, sums["flows"][2, delayed], horizon)
            values["outlasts"] = jnp.zeros_like(rates).at[delayed].set(outlasts)
        has_died = ~(rates > 0).any(axis=0) & (ends.events[1] + ends.events[2] > 0)
        has_died &= (levels[1] == levels[2]).all(axis=0)
        if (pace := self.kernel.pace(net, end)) is not None:
            values["pace"] = pace
        values |= {"rates": rates, "enabled": 1.0 * (rates > 0), "died": 1.0 * has_died}

        is_measured = block.is_real & ~given[1] if given else block.is_real
        faults = first_faults(ends.faults) | measure_faults(values["measures"], is_measured)
        sample = RunningMoments.of(values, block.is_real, covariates)
        statistics = Statistics.of(sample, ends.events.sum(axis=0, dtype=np.int32), faults)
        if not given:
            return statistics
        at, over = excess(net, ends.replicas.marking), 2 * per_time * sums["tokens"][:, : len(last)]
        course = jnp.stack([at[0], over[1], at[1], over[2], at[2]])
        if end.clocks:
            course = jnp.where(crowded(net, end.clocks).any(axis=0), np.nan, course)
        courses = Courses(course, Starts(last, levels[2], end.clocks))
        return statistics._replace(kept=columns_of(courses, block, np.arange(KEPT)))

    def _runs(
        self,
        block: Block,
        net: CompiledNet,
        durations: Array,
        max_events: Array,
        given: Any,
        has_products: Any,
    ) -> tuple[Run, Float[Array, "3 levels replicas"]]:
        def run_window(carry: Any, window: tuple[Array, Array]) -> tuple[Any, Any]:
            (now, allowed), (label, duration) = carry, window
            end = self._run(has_products, net, block.fork(label), now, duration, allowed)
            if given and net.wiring.delayed:  # a scout that needs more clocks is just left out
                end.faults["clocks"] &= ~given[1]
            allowed = jnp.where(any_fault(end.faults), -1, allowed)
            return (end.replicas, allowed), (end, self.kernel.levels(end.replicas))

        starts = Starts(initial_marking(net, len(block.numbers)), net.levels)
        if given:
            starts = jax.tree.map(lambda rows: rows[:, block.numbers % KEPT], given[0])
        first = self.kernel.init(replace(net, levels=starts.levels), starts.marking)
        start = first._replace(clocks=starts.clocks or first.clocks), jnp.int32(max_events)
        return jax.lax.scan(run_window, start, (jnp.arange(len(durations)), durations))[1]

    def _run(self, has_products: Bool[Array, ""] | None, *args: Any) -> Run:
        def with_controls(controls: Controls) -> Run:
            return run(self.kernel, *args, Sums(self.parameters, True, self.histograms, controls))  # type: ignore[call-arg]

        def without_products() -> Run:
            end = with_controls(replace(self.controls, is_quadratic=False))
            sums = dict(end.sums)
            for name in {"flows", "partial flows"} & sums.keys():
                shape = len(self.controls.places), *sums[name].shape
                sums[name.replace("flows", "products")] = jnp.zeros(shape)
            return end._replace(sums=sums)

        if has_products is None:
            return with_controls(self.controls)
        return jax.lax.cond(has_products, lambda: with_controls(self.controls), without_products)


def _outlasts(
    net: CompiledNet, clocks: Any, firings: Float[Array, "delays replicas"], horizon: Array
) -> Float[Array, "delays replicas"]:
    """1 where a clock ran through the second half of the horizon, and so was never restarted.

    A clock with age memory need only have advanced, and a replica in which it fired counts -1.
    """
    rules = [net.wiring.rules[index] for index in net.wiring.delayed]
    rates = net.rates[np.array(net.wiring.delayed), None]
    _, middle, end = oldest(net, clocks)
    progress, error = middle - end, 1e-3 * horizon + tie_tolerance() * middle
    runs_on = (clocks.running[2] > 0) & (abs(progress - horizon / 2) < error)
    ages = np.array([[rule.memory == "age"] for rule in rules])
    is_young = jnp.where(ages, 2 * progress, horizon) * rates < _LONG_HORIZON
    outlasts = (firings == 0) & is_young & (runs_on | (ages & (progress > 0)))
    return 1.0 * outlasts - 1.0 * (ages & (firings > 0))
