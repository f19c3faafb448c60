"""The rounds of a steady-state simulation: pilots, the measurement, and more for a precision.

Pilots of growing length choose the warm-up and the horizon. They have random numbers of their
own, so the choice cannot bias the measurement. All rounds run one job, compiled once.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import is_traced
from petrijax.model import CompiledNet
from petrijax.sim.arguments import MOST
from petrijax.sim.blocks import Layout
from petrijax.sim.draws import Seed, fork
from petrijax.sim.estimate import Estimate
from petrijax.sim.faults import any_fault
from petrijax.sim.observations import summary
from petrijax.sim.precision import Goal, precision_reached, replicas_wanted
from petrijax.sim.samples import Outcome, counter_type
from petrijax.sim.scores import Differentiated
from petrijax.sim.settling import judge
from petrijax.sim.staging import iterate, select, tuned_jit
from petrijax.sim.windows import Averages
from petrijax.support.progress import progress

_PILOT_REPLICAS = 512
_PILOT_LABEL = np.uint32(2**32 - 1)  # which no window has


class Inputs(NamedTuple):
    seed: Seed
    warmup: Any
    horizon: Any
    goal: Goal | None
    max_events: Any


class Round(NamedTuple):
    """A run of the replicas from `start` to `stop`. It joins the last unless `start` is 0."""

    is_pilot: Bool[Array, ""]
    seed: Seed
    warmup: Float[Array, ""]
    horizon: Float[Array, ""]
    start: Int[Array, ""]
    stop: Int[Array, ""]
    spent: Array  # the events of rounds set aside


@dataclass(frozen=True)
class Steady:
    replicas: int
    averages: Averages
    layout: Layout

    def simulate(
        self, net: CompiledNet, inputs: Inputs, parameters: Differentiated
    ) -> tuple[Outcome, Round]:
        job = replace(self.averages, parameters=parameters, may_stagger=inputs.warmup is None)

        def run(now: Round, last: tuple[Outcome, Round] | None) -> tuple[Round, Any, Array]:
            if not is_traced(now):
                task = "choosing the warm-up" if now.is_pilot else f"{now.stop:,} replicas"
                report(note=task)
            args = net, now.warmup, now.horizon, inputs.max_events
            outcome = self.layout.pool(job, args, now.seed, now.stop, now.start)
            if last is not None and inputs.goal is not None:
                joined = last[0]._replace(faults={}).merge(outcome)
                outcome = select(now.start > 0, joined, outcome)
            following, outcome, again = _decide(self, net, inputs, now, outcome)
            return following, (outcome, now), again

        with progress("Simulating") as report:
            return iterate(run, _first_round(self, inputs))

    def conclude(self, net: CompiledNet, inputs: Inputs, outcome: Outcome, last: Round) -> Estimate:
        sample, controls = outcome.sample, self.averages.controls
        means, errors = controls.correct(net.wiring, sample, last.horizon)
        estimate = Estimate(
            **summary(net, sample.split(means), sample.split(errors), self.averages.histograms),
            events=outcome.events + last.spent,
            replicas=last.stop,
            warmup=last.warmup,
            horizon=last.horizon,
            controls=controls.kind,
            freedom=self.replicas - 1 - controls.count,
        )
        if inputs.goal is None:
            return estimate
        reached = precision_reached(jax.lax.stop_gradient(estimate), inputs.goal)
        return replace(estimate, precision=reached)


@tuned_jit
def _first_round(question: Steady, inputs: Inputs) -> Round:
    if inputs.warmup is None or inputs.horizon is None:
        # It takes no time, and only shows the rates that the net starts with.
        return _pilot(inputs, time=0, spent=0)
    return _round(False, inputs.seed, inputs.warmup, inputs.horizon, question.replicas, spent=0)


@tuned_jit
def _decide(
    question: Steady, net: CompiledNet, inputs: Inputs, now: Round, outcome: Outcome
) -> tuple[Round, Outcome, Bool[Array, ""]]:
    """The next round, the outcome with the doubts about it, and whether to go on."""
    following, again = now, jnp.array(False)
    if inputs.goal is not None:
        wanted = replicas_wanted(question.conclude(net, inputs, outcome, now), inputs.goal, MOST)
        following, again = now._replace(start=now.stop, stop=wanted), wanted > now.stop
    if inputs.warmup is not None and inputs.horizon is not None:
        return following, outcome, again & ~any_fault(outcome.faults)

    # The measurement sees more than the pilots did, and may send the work back to them.
    time, spent = now.warmup + now.horizon, now.spent + outcome.events
    verdict = judge(net, outcome, time, now.is_pilot, inputs.max_events)
    is_checked = (inputs.warmup is None) & (now.stop >= _PILOT_REPLICAS // 2)
    doubts = {kind: flags & is_checked for kind, flags in verdict.doubts.items()}
    tries_longer = verdict.is_affordable & (any_fault(doubts) | (now.is_pilot & verdict.is_short))

    measurement = _measurement(question.replicas, inputs, time, outcome.longest, spent)
    following = select(now.is_pilot, measurement, following)
    following = select(tries_longer, _pilot(inputs, verdict.longer, spent), following)
    again = tries_longer | ((again | now.is_pilot) & ~any_fault(doubts))
    judged = outcome._replace(faults=outcome.faults | doubts)
    return following, judged, again & ~any_fault(outcome.faults)


def _pilot(inputs: Inputs, time: Any, spent: Any) -> Round:
    seed = fork(inputs.seed, _PILOT_LABEL)
    return _round(True, seed, time / 4, time * 0.75, _PILOT_REPLICAS, spent)


def _measurement(replicas: int, inputs: Inputs, time: Array, events: Array, spent: Array) -> Round:
    """The round that follows a pilot in whose `time` the busiest replica had `events`."""
    warmup = time if inputs.warmup is None else inputs.warmup
    horizon = inputs.horizon
    if horizon is None:
        # Few replicas run for longer, so that the average of each is nearer to normal.
        stretch = 4 * max(_PILOT_REPLICAS / replicas, 1)
        affordable = inputs.max_events / jnp.maximum(events, 1) / 2
        horizon = jnp.maximum(jnp.minimum(stretch, affordable) * time, warmup)
    return _round(False, inputs.seed, warmup, horizon, replicas, spent)


def _round(is_pilot: bool, seed: Seed, warmup: Any, horizon: Any, stop: int, spent: Any) -> Round:
    times = jnp.asarray(warmup, float), jnp.asarray(horizon, float)
    span = jnp.int32(0), jnp.int32(stop)
    return Round(jnp.array(is_pilot), seed, *times, *span, jnp.asarray(spent, counter_type()))
