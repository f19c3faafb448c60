"""The estimator of a steady state: it runs the rounds that are planned, and concludes."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from petrijax.errors import is_traced
from petrijax.model import CompiledNet, Wiring
from petrijax.sim.estimators.advice import advise_leaping
from petrijax.sim.estimators.likelihood_ratio import Differentiated
from petrijax.sim.estimators.observations import (
    allow_for_counting,
    allow_for_rare_outcomes,
    summary,
)
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.estimators.time_average import TimeAverage
from petrijax.sim.kernels.interface import Kernel
from petrijax.sim.results import Estimate
from petrijax.sim.run_length.counters import Growth, with_infinities
from petrijax.sim.run_length.pilot_runs import MEASUREMENT, PAIRS, Inputs, Planner, Round
from petrijax.sim.run_length.precision import precision_reached, replicas_wanted
from petrijax.sim.runtime.blocks import MOST, Tiling
from petrijax.support.compiling import tuned_jit
from petrijax.support.progress import progress
from petrijax.support.staging import iterate, select


@dataclass(frozen=True)
class SteadyState:
    wiring: Wiring  # as the model has it, without the switches of the simulator
    replicas: int
    averages: TimeAverage
    tiling: Tiling
    chooses_controls: bool = False  # between the quadratic ones of `averages` and linear ones

    @property
    def kernel(self) -> Kernel:
        return self.averages.kernel

    def simulate(
        self, net: CompiledNet, inputs: Inputs, parameters: Differentiated
    ) -> tuple[Statistics, tuple[Round, Growth | None]]:
        may_stagger = self.averages.may_stagger or inputs.warmup is None
        job = replace(self.averages, parameters=parameters, may_stagger=may_stagger)
        wanted = partial(_replicas_wanted, self, net, inputs)
        advise = partial(advise_leaping, self.kernel, net)
        rich = job.controls if self.chooses_controls else None
        planner = Planner(replace(net, wiring=self.wiring), inputs, self.replicas, wanted, rich)

        def run(now: Round, last: tuple[Statistics, Round] | None) -> tuple[Round, Any, Array]:
            if not is_traced(now):
                is_measuring = now.stage == MEASUREMENT
                report(note=f"{now.stop:,} replicas" if is_measuring else "choosing the warm-up")
            starts = now.pairs and (now.pairs.starts, now.stage == PAIRS)
            own, has_products = job, now.is_quadratic
            if rich and not is_traced(now):  # only what is used need be compiled
                controls = replace(rich, is_quadratic=bool(has_products))
                own, has_products = replace(job, controls=controls), None
            args = net, now.warmup, now.horizon, inputs.max_events, starts, has_products
            statistics = self.tiling.pool(own, args, now.seed, now.stop, now.start, advise)
            if last is not None and (is_traced(now) or now.start > 0):
                joined = last[0]._replace(faults={}).merge(statistics)
                statistics = select(now.start > 0, joined, statistics)
            with np.errstate(all="ignore"):
                following, statistics, again = planner.decide(now, statistics)
            return following, (statistics, planner.report(now)), again

        with progress("Simulating") as report:
            statistics, last = iterate(run, planner.first_round())
        return statistics._replace(kept=None), (last, planner.growth(statistics))

    def conclude(
        self, net: CompiledNet, inputs: Inputs, statistics: Statistics, details: tuple[Round, Any]
    ) -> Estimate:
        sample, (last, growing) = statistics.sample, details
        controls = replace(self.averages.controls, is_quadratic="products" in dict(sample.shapes))
        corrected, spread = controls.correct(net.wiring, sample, last.horizon, last.is_quadratic)
        means, errors = (
            sample.split(corrected),
            allow_for_rare_outcomes(net, sample, sample.split(spread)),
        )
        errors = allow_for_counting(net, sample, errors, last.horizon)
        estimate = Estimate(
            **summary(net, means, errors, self.averages.histograms),
            events=statistics.events + last.spent,
            replicas=last.stop,
            warmup=last.warmup,
            horizon=last.horizon,
            controls=controls.kind if last.is_quadratic is None else "auto",
            method=self.kernel.method,
            freedom=self.replicas - 1 - controls.count,
        )
        if growing is not None:
            estimate = with_infinities(estimate, replace(net, wiring=self.wiring), growing)
        if inputs.goal is None:
            return estimate
        reached = precision_reached(jax.lax.stop_gradient(estimate), inputs.goal)
        return replace(estimate, precision=reached)


@tuned_jit
def _replicas_wanted(
    estimator: SteadyState, net: CompiledNet, inputs: Inputs, *results: Any
) -> Array:
    assert inputs.goal is not None
    return replicas_wanted(estimator.conclude(net, inputs, *results), inputs.goal, MOST)
