"""The time to the first failure. Every replica runs until it fails, so none is cut short."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet, Net
from petrijax.sim.arguments import check_layout
from petrijax.sim.blocks import Layout
from petrijax.sim.draws import Block, Seed, seed_from
from petrijax.sim.firing import has_fired, initial_marking
from petrijax.sim.questions import answer
from petrijax.sim.reliability.observers import halting
from petrijax.sim.samples import Fields, Outcome, Sample
from petrijax.sim.scores import Differentiated, scores
from petrijax.sim.transients import transient
from petrijax.sim.walk import Step, walk

_FOR_EVER = 1e30  # finite in 32 bits too


class Lifetimes(NamedTuple):
    mean: Float[Array, ""]  # infinite if some replica came to rest while up
    stderr: Float[Array, ""]
    failed: Float[Array, ""]  # the share of replicas
    is_cut_short: Bool[Array, ""]  # by max_events, so that the mean is worthless
    events: Array


def lifetimes(system: Net, key: Array, replicas: int, max_events: int, throw: bool) -> Lifetimes:
    watched = halting(system, throw)
    if system.names.levels:
        end = transient(
            watched.net, [_FOR_EVER], key=key, replicas=replicas, max_events=max_events, throw=throw
        )
        assert end.stderr is not None
        age, error, failed = end[watched.age][0], end.stderr[watched.age][0], end[watched.down][0]
        found = Lifetimes(age, error, failed, jnp.array(False), end.events)
    else:
        question = _FirstFailure(replicas, check_layout(watched.net.wiring, replicas))
        inputs = _Inputs(seed_from(key), np.int32(max_events))
        found = answer(question, watched.net, inputs, throw)  # type: ignore[arg-type, assignment]
    some_last = found.failed < 1 - 0.5 / replicas
    return found._replace(
        mean=jnp.where(some_last, jnp.inf, found.mean), stderr=jnp.where(some_last, 0, found.stderr)
    )


class _Inputs(NamedTuple):
    seed: Seed
    max_events: Any


@dataclass(frozen=True)
class _FirstFailure:
    replicas: int
    layout: Layout

    def simulate(
        self, net: CompiledNet, inputs: _Inputs, parameters: Differentiated
    ) -> tuple[Outcome, Bool[Array, ""]]:
        args = net, inputs.max_events
        outcome = self.layout.pool(_Lives(parameters), args, inputs.seed, self.replicas)
        faults = dict(outcome.faults)
        is_cut_short = faults.pop("exhausted").any()  # which has a message of its own here
        return outcome._replace(faults=faults), is_cut_short

    def conclude(self, net: CompiledNet, _: _Inputs, outcome: Outcome, cut: Array) -> Lifetimes:
        sample = outcome.sample
        means, errors = sample.split(sample.mean), sample.split(sample.stderr)
        return Lifetimes(means["life"], errors["life"], means["failed"], cut, outcome.events)


@dataclass(frozen=True)
class _Lives:
    """The job that runs a block of a halting net until nothing can fire."""

    parameters: Differentiated

    def __call__(self, block: Block, net: CompiledNet, max_events: Array) -> Outcome:
        def tally(net: CompiledNet, step: Step) -> Fields:
            life = jnp.where(has_fired(step.fired), step.time, 0)
            return {"life": life} | scores(net, step, self.parameters)

        start = initial_marking(net, len(block.numbers))
        end = walk(net, start, block, jnp.array(_FOR_EVER), max_events, tally)
        covariates = dict(end.sums)
        values = {
            "life": covariates.pop("life"),
            "failed": end.marking[-1].astype(float),
            "flows": jnp.zeros((len(net.rates), len(block.numbers))),  # the scores' directions
        }
        return Outcome.of(Sample.of(values, block.is_real, covariates), end.events, end.faults)
