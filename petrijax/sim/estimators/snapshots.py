"""Means over the replicas at given times."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.estimators.advice import advise_leaping
from petrijax.sim.estimators.likelihood_ratio import Differentiated, with_partials
from petrijax.sim.estimators.observations import measure_faults, observe, summary
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.estimators.tallies import Sums
from petrijax.sim.faults import Faults, any_fault, either, first_faults
from petrijax.sim.kernels.clocks.slots import tie_tolerance
from petrijax.sim.kernels.interface import Histograms, Kernel, Step
from petrijax.sim.kernels.loop import Run, run
from petrijax.sim.kernels.selection import choose, has_fired, total
from petrijax.sim.kernels.states import after_firing, initial_marking, state_of
from petrijax.sim.results import Estimate
from petrijax.sim.runtime.blocks import Tiling
from petrijax.sim.runtime.philox import Block, Seed, uniform
from petrijax.support.staging import select
from petrijax.support.statistics import Fields, RunningMoments

_CHUNK = 8  # short, because a fine grid has few events between its times
# Thresholds and delays have no rate, so firings are counted in this last share of each time. A
# longer window would blur the curve, and a shorter one would hold few firings.
_WINDOW = 0.01


class Grid(NamedTuple):
    seed: Seed
    times: Float[Array, " times"]
    max_events: Any


def visit(
    kernel: Kernel,
    net: CompiledNet,
    block: Block,
    inputs: Grid,
    tally: Sums,
    look: Callable[[Run, Block], tuple[Any, Faults]],
) -> tuple[Any, Int[Array, " replicas"], Faults]:
    """What `look` sees at each time, in the caller's order; then the events and the faults.

    The `Run` that it is handed sums the `tally` from time 0.
    """

    def run_leg(now: Any, label: Any, duration: Array, time: Array, allowed: Array) -> Run:
        has_window = (kernel.has_thresholds or net.wiring.delayed) and not tally.averages
        window = jnp.minimum(_WINDOW * time, duration) if has_window else None
        return run(kernel, net, block.fork(label), now, duration, allowed, tally, _CHUNK, window)

    def advance(last: Run, leg: tuple[Array, Array, Array]) -> tuple[Run, Any]:
        label, duration, time = leg
        allowed = jnp.where(any_fault(last.faults), -1, inputs.max_events)
        end = run_leg(last.replicas, 2 * label, duration, time, allowed)
        sums, events = jax.tree.map(jnp.add, (last.sums, last.events), (end.sums, end.events))
        recent = select(duration > 0, end.recent, last.recent)
        end = end._replace(sums=sums, events=events, recent=recent)
        seen, faults = look(end, block.fork(2 * label + 1))
        return end, (seen, either(end.faults, faults))

    order = jnp.argsort(inputs.times)
    # A clock that is due at one of the times, up to rounding, has fired by then.
    times = inputs.times[order] * (1 + tie_tolerance() * bool(net.wiring.delayed))
    legs = jnp.arange(len(order)), jnp.diff(times, prepend=0), times
    first = kernel.init(net, initial_marking(net, len(block.numbers)))
    shapes = jax.eval_shape(run_leg, first, *(each[0] for each in legs), inputs.max_events)
    start = jax.tree.map(jnp.zeros_like, shapes)._replace(replicas=first)
    end, (seen, faults) = jax.lax.scan(advance, start, legs)
    rank = jnp.argsort(order)
    return jax.tree.map(lambda each: each[rank], seen), end.events, first_faults(faults)


@dataclass(frozen=True)
class Transient:
    kernel: Kernel
    replicas: int
    histograms: Histograms
    tiling: Tiling

    def simulate(
        self, net: CompiledNet, inputs: Grid, parameters: Differentiated
    ) -> tuple[Statistics, None]:
        job = _Snapshots(self.kernel, self.histograms, parameters)
        advise = partial(advise_leaping, self.kernel, net)
        return self.tiling.pool(job, (net, inputs), inputs.seed, self.replicas, 0, advise), None

    def conclude(self, net: CompiledNet, inputs: Grid, statistics: Statistics, _: None) -> Estimate:
        sample = statistics.sample
        means, errors = sample.split(sample.mean), sample.split(sample.stderr)
        for fields in means, errors:  # a transition is in one of the two, and 0 in the other
            fields["flows"] += fields.get("cascades", 0)
        return Estimate(
            **summary(net, means, errors, self.histograms),
            times=inputs.times,
            events=statistics.events,
            replicas=jnp.int32(self.replicas),
            freedom=self.replicas - 1,
            method=self.kernel.method,
        )


@dataclass(frozen=True)
class _Snapshots:
    """The job that samples a block at each time."""

    kernel: Kernel
    histograms: Histograms
    parameters: Differentiated

    def __call__(self, block: Block, net: CompiledNet, inputs: Grid) -> Statistics:
        def look(now: Run, block: Block) -> tuple[RunningMoments, Faults]:
            def read(net: CompiledNet) -> Fields:
                rates = state_of(net, now.replicas.marking).rates()
                return observe(net, now.replicas.marking, self.histograms) | {"flows": rates}

            values = with_partials(read, self.kernel.view(net, now.replicas), self.parameters)
            covariates = now.sums
            faults = measure_faults(values["measures"], block.is_real)
            if now.recent is not None:
                values["cascades"] = now.recent
            elif net.wiring.immediate:
                ahead = self._look_ahead(net, block, now.replicas, inputs.max_events)
                values["cascades"] = ahead.sums["cascades"]
                covariates = {name: sums + ahead.sums[name] for name, sums in covariates.items()}
                faults |= ahead.faults
            return RunningMoments.of(values, block.is_real, covariates), faults

        return Statistics.of(*visit(self.kernel, net, block, inputs, Sums(self.parameters), look))

    def _look_ahead(self, net: CompiledNet, block: Block, now: Any, max_events: Array) -> Run:
        """The rate at which immediate transitions fire now, from one trial of what comes next.

        Half the trials fire nothing, so that the score can tell a change in the total rate.
        """
        tally, scores = Sums(self.parameters, counts=True), Sums(self.parameters)
        here = self.kernel.view(net, now)
        rates = state_of(here, now.marking).rates()
        rate, draw = total(rates), 2 * uniform(block.draw(np.zeros(1, np.int32)))[0]
        fired = choose(rates, draw, (draw < 1) & (rate > 0) & block.is_real)
        exposure = jnp.where(has_fired(fired) | (rate == 0), 0, 1 / rate)
        after = now._replace(marking=after_firing(net, now.marking, fired))
        end = run(self.kernel, net, block.fork(0), after, jnp.zeros(()), max_events, tally, chunk=4)
        first = scores.finish(net, scores(here, Step(now.marking, 0 * rate, exposure, fired)))
        sums = {name: end.sums[name] + score for name, score in first.items()}
        return end._replace(sums=sums | {"cascades": 2 * rate * end.sums["firings"]})
