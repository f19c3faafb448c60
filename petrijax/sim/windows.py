"""Time averages of a block of replicas: a warm-up, and a horizon measured in two halves."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim import hybrid
from petrijax.sim.controls import Controls
from petrijax.sim.draws import Block, uniform
from petrijax.sim.faults import any_fault, first_faults
from petrijax.sim.firing import (
    initial_marking,
    one_hot,
)
from petrijax.sim.observations import Histograms, measure_faults, observe
from petrijax.sim.samples import Fields, Outcome, Sample
from petrijax.sim.scores import Differentiated, scores, with_partials
from petrijax.sim.states import state_of
from petrijax.sim.walk import Step, Walk

WATCHED = ("tokens", "squares", "flows", "measures")  # the fields whose drift is recorded


@dataclass(frozen=True)
class Averages:
    """The job that samples the averages over the horizon, and signs that the net is unsettled.

    "drift NAME" is a field's change from the first half of the horizon to the second. "wander" is
    positive where that change makes up over a quarter of a place's variance in the horizon, as it
    does until each half lasts about three relaxation times. "rates" and "enabled" are as at the
    end, and "died" marks a deadlock within the horizon.

    With `may_stagger`, the replicas of a net with fluid places warm up for between once and twice
    the time given. Otherwise a cycle with no randomness would be in the same phase in all of them.
    """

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
    ) -> Outcome:
        if self.may_stagger and net.names.levels:
            warmup *= 1 + uniform(block.draw(np.zeros(1, np.int32)))[0]
        durations = jnp.stack(jnp.broadcast_arrays(warmup, horizon / 2, horizon / 2))
        ends = self._walks(block, net, durations, max_events)
        per_time = 1 / jnp.where(horizon > 0, horizon, 1)
        sums, first, last = dict(ends.sums), ends.marking[0], ends.marking[2]
        covariates = {"scores": sums.pop("scores").sum(axis=0)} if "scores" in sums else {}
        values = {name: (each[1] + each[2]) * per_time for name, each in sums.items()}
        gains = self.controls.functions(net, last) - self.controls.functions(net, first)
        values["gains"] = gains * per_time
        covariates["controls"] = self.controls.martingales(net.wiring, values)

        values |= {f"drift {name}": (sums[name][2] - sums[name][1]) * per_time for name in WATCHED}
        variance = values["squares"] - values["tokens"] ** 2
        values["wander"] = values["drift tokens"] ** 2 - variance / 4
        fluid = jax.tree.map(lambda rows: rows[2], ends.fluid)
        rates = state_of(hybrid.with_levels(net, fluid), last).rates()
        has_died = ~(rates > 0).any(axis=0) & (ends.events[1] + ends.events[2] > 0)
        if fluid is not None:
            values["pace"] = hybrid.pace(net, last, fluid)
            has_died &= jnp.stack([each[1] == each[2] for each in ends.fluid.levels]).all(axis=0)
        values |= {"rates": rates, "enabled": 1.0 * (rates > 0), "died": 1.0 * has_died}

        faults = first_faults(ends.faults) | measure_faults(values["measures"], block.is_real)
        sample = Sample.of(values, block.is_real, covariates)
        return Outcome.of(sample, ends.events.sum(axis=0, dtype=np.int32), faults)

    def _walks(self, block: Block, net: CompiledNet, durations: Array, max_events: Array) -> Walk:
        def run(carry: Any, window: tuple[Array, Array]) -> tuple[Any, Walk]:
            (marking, fluid, allowed), (label, duration) = carry, window
            end = hybrid.walk(
                net, marking, fluid, block.fork(label), duration, allowed, self._tally
            )
            return (end.marking, end.fluid, jnp.where(any_fault(end.faults), -1, allowed)), end

        size = len(block.numbers)
        start = initial_marking(net, size), hybrid.initial_fluid(net, size), jnp.int32(max_events)
        return jax.lax.scan(run, start, (jnp.arange(len(durations)), durations))[1]

    def _tally(self, net: CompiledNet, step: Step) -> Fields:
        def integrands(net: CompiledNet) -> Fields:
            seen = observe(net, step.marking, self.histograms)
            # A measure need not be finite in a marking where no time passes.
            seen["measures"] = jnp.where(step.time > 0, seen["measures"], 0)
            # Expected firings vary less than counted ones, but immediate ones have no rate.
            flows = state_of(net, step.marking).intensities() * step.time
            if net.wiring.immediate:
                flows += one_hot(net.wiring, step.fired) & net.wiring.is_immediate[:, None]
            timed = {name: values * step.time for name, values in seen.items()}
            return timed | {"flows": flows} | self.controls.integrands(net, step.marking, flows)

        return with_partials(integrands, net, self.parameters) | scores(net, step, self.parameters)
