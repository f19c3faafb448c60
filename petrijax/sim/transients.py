"""The net at given times: means over the replicas, or each replica's path."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model import CompiledNet, Net, check_times
from petrijax.sim import hybrid
from petrijax.sim.arguments import MAX_EVENTS, check_count, check_layout
from petrijax.sim.blocks import Layout
from petrijax.sim.distributions import Requested, with_distributions
from petrijax.sim.draws import Block, Seed, seed_from, uniform
from petrijax.sim.estimate import Estimate, Paths
from petrijax.sim.faults import Faults, any_fault, check_faults, either, first_faults
from petrijax.sim.firing import (
    choose,
    fire,
    has_fired,
    initial_marking,
    one_hot,
    total,
)
from petrijax.sim.observations import Histograms, measure_faults, observe, summary
from petrijax.sim.questions import answer, prepare, without_gradient
from petrijax.sim.samples import Fields, Outcome, Sample, counter_type
from petrijax.sim.scores import Differentiated, scores, with_partials
from petrijax.sim.staging import staged, tuned_jit
from petrijax.sim.states import state_of
from petrijax.sim.walk import Step, Walk

_CHUNK = 8  # short, because a fine grid has few events between its times
_WINDOW = 0.01  # thresholds have no rate, so their firings are counted in this last share of a time


def transient(
    net: Net,
    times: Any,
    *,
    key: Any,
    replicas: int = 4096,
    distribution: Requested = (),
    max_events: int = MAX_EVENTS,
    devices: Any = None,
    block: int | None = None,
    throw: bool = True,
) -> Estimate:
    """The means at `times`, with standard errors. The options are those of `steady`."""
    replicas = check_count(replicas, "replicas", least=2)
    layout = check_layout(net.wiring, replicas, block, devices)
    inputs = _inputs(times, key, max_events)

    def run(histograms: Histograms) -> Estimate:
        return answer(_Transient(replicas, histograms, layout), net, inputs, throw)

    return with_distributions(run, net, distribution)


def paths(
    net: Net,
    times: Any,
    *,
    key: Any,
    replicas: int = 16,
    max_events: int = MAX_EVENTS,
    block: int | None = None,
    throw: bool = True,
) -> Paths:
    """Each replica's marking at `times`. With one key, `transient` gives the means of these.

    With `throw=False`, paths that fail have −1 for tokens, and NaN for levels and measures.
    """
    replicas = check_count(replicas, "replicas")
    sampling = _Sampling(replicas, check_layout(net.wiring, replicas, block))
    refusal = "a path moves in jumps and has no gradient; differentiate pj.sim.transient instead"
    run = without_gradient(partial(_record, sampling), refusal)
    recorded, faults = run(prepare(net, throw), _inputs(times, key, max_events))
    return check_faults(recorded, faults, net.wiring, throw=throw)


class _Inputs(NamedTuple):
    seed: Seed
    times: Float[Array, " times"]
    max_events: Any


def _inputs(times: Any, key: Any, max_events: int) -> _Inputs:
    limit = np.int32(check_count(max_events, "max_events"))
    return _Inputs(seed_from(key), check_times(times), limit)


def _visit(
    net: CompiledNet,
    block: Block,
    inputs: _Inputs,
    parameters: Differentiated,
    look: Callable[[Walk, Block], tuple[Any, Faults]],
) -> tuple[Any, Int[Array, " replicas"], Faults]:
    """What `look` sees at each time, in the caller's order; then the events and the faults.

    The `Walk` that it is handed sums the scores from time 0.
    """

    def tally(net: CompiledNet, step: Step) -> Fields:
        return scores(net, step, parameters)

    def advance(last: Walk, leg: tuple[Array, Array, Array]) -> tuple[Walk, Any]:
        label, duration, time = leg
        window = (
            jnp.minimum(_WINDOW * time, duration) if hybrid.has_thresholds(net.wiring) else None
        )
        allowed = jnp.where(any_fault(last.faults), -1, inputs.max_events)
        start = net, last.marking, last.fluid, block.fork(2 * label)
        end = hybrid.walk(*start, duration, allowed, tally, _CHUNK, window)
        sums, events = jax.tree.map(jnp.add, (last.sums, last.events), (end.sums, end.events))
        lately = jax.tree.map(partial(jnp.where, duration > 0), end.lately, last.lately)
        end = end._replace(sums=sums, events=events, lately=lately)
        seen, faults = look(end, block.fork(2 * label + 1))
        return end, (seen, either(end.faults, faults))

    order = jnp.argsort(inputs.times)
    legs = jnp.arange(len(order)), jnp.diff(inputs.times[order], prepend=0), inputs.times[order]
    marking = initial_marking(net, len(block.numbers))
    fluid = hybrid.initial_fluid(net, len(block.numbers))
    now = legs[1][0]
    window = now if hybrid.has_thresholds(net.wiring) else None
    shapes = jax.eval_shape(
        lambda: hybrid.walk(
            net, marking, fluid, block, now, inputs.max_events, tally, _CHUNK, window
        )
    )
    start = jax.tree.map(jnp.zeros_like, shapes)._replace(marking=marking, fluid=fluid)
    end, (seen, faults) = jax.lax.scan(advance, start, legs)
    rank = jnp.argsort(order)
    return jax.tree.map(lambda each: each[rank], seen), end.events, first_faults(faults)


@dataclass(frozen=True)
class _Transient:
    replicas: int
    histograms: Histograms
    layout: Layout

    def simulate(
        self, net: CompiledNet, inputs: _Inputs, parameters: Differentiated
    ) -> tuple[Outcome, None]:
        job = _Snapshots(self.histograms, parameters)
        return self.layout.pool(job, (net, inputs), inputs.seed, self.replicas), None

    def conclude(self, net: CompiledNet, inputs: _Inputs, outcome: Outcome, _: None) -> Estimate:
        sample = outcome.sample
        means, errors = sample.split(sample.mean), sample.split(sample.stderr)
        for fields in means, errors:  # a transition is in one of the two, and 0 in the other
            fields["flows"] += fields.get("cascades", 0)
        return Estimate(
            **summary(net, means, errors, self.histograms),
            times=inputs.times,
            events=outcome.events,
            replicas=jnp.int32(self.replicas),
            freedom=self.replicas - 1,
        )


@dataclass(frozen=True)
class _Snapshots:
    """The job that samples a block at each time."""

    histograms: Histograms
    parameters: Differentiated

    def __call__(self, block: Block, net: CompiledNet, inputs: _Inputs) -> Outcome:
        def look(now: Walk, block: Block) -> tuple[Sample, Faults]:
            def read(net: CompiledNet) -> Fields:
                rates = state_of(net, now.marking).rates()
                return observe(net, now.marking, self.histograms) | {"flows": rates}

            values = with_partials(read, hybrid.with_levels(net, now.fluid), self.parameters)
            covariates = now.sums
            faults = measure_faults(values["measures"], block.is_real)
            if now.lately is not None:
                values["cascades"] = now.lately
            elif net.wiring.immediate:
                ahead = _look_ahead(net, now, block, inputs.max_events, self.parameters)
                values["cascades"] = ahead.sums["cascades"]
                covariates = {name: sums + ahead.sums[name] for name, sums in covariates.items()}
                faults |= ahead.faults
            return Sample.of(values, block.is_real, covariates), faults

        return Outcome.of(*_visit(net, block, inputs, self.parameters, look))


def _look_ahead(
    net: CompiledNet, now: Walk, block: Block, max_events: Array, parameters: Differentiated
) -> Walk:
    """The rate at which immediate transitions fire now, from one trial of what would come next.

    Half the trials fire nothing, so that the score can tell a change in the total rate.
    """

    def tally(net: CompiledNet, step: Step) -> Fields:
        counts = one_hot(net.wiring, step.fired).astype(float)
        return {"cascades": counts} | scores(net, step, parameters)

    marking, here = now.marking, hybrid.with_levels(net, now.fluid)
    rates = state_of(here, marking).rates()
    rate, draw = total(rates), 2 * uniform(block.draw(np.zeros(1, np.int32)))[0]
    fired = choose(rates, draw, (draw < 1) & (rate > 0) & block.is_real)
    exposure = jnp.where(has_fired(fired) | (rate == 0), 0, 1 / rate)
    after = fire(net.wiring, marking, fired)
    end = hybrid.walk(
        net, after, now.fluid, block.fork(0), jnp.zeros(()), max_events, tally, chunk=4
    )
    first = scores(here, Step(marking, 0 * rate, exposure, fired), parameters)
    sums = {name: end.sums[name] + score for name, score in first.items()}
    return end._replace(sums=sums | {"cascades": 2 * rate * end.sums["cascades"]})


class _Sampling(NamedTuple):
    replicas: int
    layout: Layout


@staged
def _record(sampling: _Sampling, net: CompiledNet, inputs: _Inputs) -> tuple[Paths, Faults]:
    replicas, layout = sampling
    blocks = layout.stack(_record_block, (net, inputs), inputs.seed, replicas)
    return _join(replicas, net, inputs.times, blocks)


def _record_block(block: Block, net: CompiledNet, inputs: _Inputs) -> Any:
    def look(now: Walk, block: Block) -> tuple[Any, Faults]:
        measures = state_of(hybrid.with_levels(net, now.fluid), now.marking).measures()
        levels = now.fluid and jnp.stack(now.fluid.levels)
        return (now.marking, levels, measures), measure_faults(measures, block.is_real)

    return _visit(net, block, inputs, None, look)


@tuned_jit
def _join(replicas: int, net: CompiledNet, times: Array, blocks: Any) -> tuple[Paths, Faults]:
    def by_replica(values: Float[Array, "blocks times names replicas"]) -> Array:
        return jax.lax.collapse(jnp.moveaxis(values, 3, 1), 0, 2)[:replicas]

    (marking, levels, measures), events, faults = blocks
    faults = first_faults(faults)
    recorded = Paths(
        names=net.names,
        marking=jnp.where(any_fault(faults), -1, by_replica(marking).astype(int)),
        levels=jax.tree.map(by_replica, levels),
        measures=by_replica(measures),
        times=times,
        events=events.sum(dtype=counter_type()),
    )
    return recorded, faults
