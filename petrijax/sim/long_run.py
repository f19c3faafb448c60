"""The steady state, as time averages of many replicas."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.errors import ModelError, is_traced
from petrijax.model import CompiledNet, Net
from petrijax.progress import progress
from petrijax.sim import settling
from petrijax.sim.arguments import MAX_EVENTS, MOST, check_amount, check_count, check_layout
from petrijax.sim.blocks import Layout
from petrijax.sim.controls import Controls
from petrijax.sim.distributions import Requested, with_distributions
from petrijax.sim.draws import Seed, fork, seed_from
from petrijax.sim.estimate import Estimate
from petrijax.sim.faults import Faults, any_fault, either
from petrijax.sim.observations import Histograms, summary
from petrijax.sim.precision import Goal, precision_reached, replicas_wanted
from petrijax.sim.questions import answer
from petrijax.sim.samples import Outcome
from petrijax.sim.scores import Differentiated
from petrijax.sim.staging import iterate, tuned_jit
from petrijax.sim.windows import Averages

_PILOT = np.uint32(2**32 - 1)  # a label that no window has
_DEGREES = {"none": 0, "linear": 1, "quadratic": 2}


def steady(
    net: Net,
    *,
    key: Any,
    replicas: int = 1024,
    horizon: float | None = None,
    warmup: float | None = None,
    precision: float | None = None,
    budget: float = 2e9,
    controls: str = "auto",
    distribution: Requested = (),
    max_events: int = MAX_EVENTS,
    devices: Any = None,
    block: int | None = None,
    throw: bool = True,
) -> Estimate:
    """The long-run means from the initial marking, with standard errors.

    Each replica runs for `warmup` and is then measured for `horizon`. Left out, they are chosen
    by pilot runs, and a net that does not settle is an error. A `warmup` that you give is trusted.

    Args:
        key: a JAX key or an integer. The same key gives the same answer.
        precision: add replicas until each 95% half-width is within this share of its value, or
            `budget` events have been simulated in all.
        controls: the control variates, "none", "linear" or "quadratic". "auto" is linear, or
            quadratic for a `precision`. Too few replicas for the net get a lower degree.
        distribution: places whose distribution of tokens is wanted. Under `jit`, `vmap` and
            `grad`, a mapping from each to its last bin, which holds that many tokens or more.
        max_events: the most firings of one replica in one stretch of time.
        devices: JAX devices to spread the replicas over. By default the CPU's cores share them.
        block: how many replicas to simulate together. It affects only speed and memory.
        throw: if false, an answer that fails is NaN instead of an error.
    """
    replicas = check_count(replicas, "replicas", least=2)
    if controls == "auto":
        controls = "linear" if precision is None else "quadratic"
    if not isinstance(controls, str) or controls not in _DEGREES:
        raise ModelError(f"controls must be auto, none, linear or quadratic, got {controls!r:.60}")
    goal = Goal(check_amount(precision, "precision", throw), check_amount(budget, "budget", throw))
    inputs = _Inputs(
        seed=seed_from(key),
        warmup=check_amount(warmup, "warmup", throw, may_be_zero=True),
        horizon=check_amount(horizon, "horizon", throw),
        goal=None if precision is None else goal,
        max_events=np.int32(check_count(max_events, "max_events")),
    )

    def run(histograms: Histograms) -> Estimate:
        question = _Steady(
            replicas=replicas,
            averages=Averages(Controls.best(net.wiring, replicas, _DEGREES[controls]), histograms),
            layout=check_layout(net.wiring, replicas, block, devices),
            pilot_layout=check_layout(net.wiring, settling.REPLICAS, block, devices),
        )
        return answer(question, net, inputs, throw)

    estimate = with_distributions(run, net, distribution)
    if precision is not None and not is_traced(estimate) and estimate.precision > precision:
        warnings.warn(
            f"the budget of {budget:.3g} events gave a precision of {estimate.precision:.2g}, "
            f"not {precision:.2g}; raise budget= to go on",
            stacklevel=2,
        )
    return estimate


class _Inputs(NamedTuple):
    seed: Seed
    warmup: Any
    horizon: Any
    goal: Goal | None
    max_events: Any


class _Plan(NamedTuple):
    warmup: Float[Array, ""]
    horizon: Float[Array, ""]
    goal: Goal | None
    events: Int[Array, ""]  # spent on choosing the times
    faults: Faults


@dataclass(frozen=True)
class _Steady:
    replicas: int
    averages: Averages
    layout: Layout
    pilot_layout: Layout

    @property
    def devices(self) -> tuple[Any, ...]:
        return self.layout.devices

    def simulate(
        self, net: CompiledNet, inputs: _Inputs, parameters: Differentiated
    ) -> tuple[Outcome, _Plan]:
        plan = self._plan(net, inputs)
        averages = replace(self.averages, parameters=parameters)

        def run(start: Any, stop: Any) -> Outcome:
            args = net, plan.warmup, plan.horizon, inputs.max_events
            return self.layout.pool(averages, args, inputs.seed, stop, start)

        def add_replicas(span: Any, pooled: Outcome | None) -> tuple[Any, Outcome, Array]:
            pooled = run(*span) if pooled is None else pooled.merge(run(*span))
            wanted, reached, again = _appraise(self, net, pooled, plan)
            if not is_traced(reached):
                report(note=f"{span[1]:,} replicas give a precision of {reached:.2g}")
            return (span[1], wanted), pooled, again

        if plan.goal is None:
            outcome = run(0, self.replicas)
        else:
            with progress("Simulating") as report:
                outcome = iterate(add_replicas, (np.int32(0), np.int32(self.replicas)))
        # The replicas see more than the pilot did, unless they are few.
        is_checked = inputs.warmup is None and self.replicas >= settling.REPLICAS // 2
        return outcome._replace(faults=_all_faults(is_checked, outcome, plan)), plan

    def conclude(self, net: CompiledNet, outcome: Outcome, plan: _Plan) -> Estimate:
        sample, controls = outcome.sample, self.averages.controls
        means, errors = controls.correct(net.wiring, sample, plan.horizon)
        estimate = Estimate(
            **summary(net, sample.split(means), sample.split(errors), self.averages.histograms),
            events=outcome.events + plan.events,
            replicas=sample.count[0].astype(np.int32),
            warmup=plan.warmup,
            horizon=plan.horizon,
            controls=controls.kind,
            freedom=self.replicas - 1 - controls.count,
        )
        if plan.goal is None:
            return estimate
        reached = precision_reached(jax.lax.stop_gradient(estimate), plan.goal)
        return replace(estimate, precision=reached)

    def _plan(self, net: CompiledNet, inputs: _Inputs) -> _Plan:
        def run(warmup: Array, horizon: Array) -> Outcome:
            args, seed = (net, warmup, horizon, inputs.max_events), fork(inputs.seed, _PILOT)
            return self.pilot_layout.pool(self.averages, args, seed, settling.REPLICAS)

        if inputs.warmup is not None and inputs.horizon is not None:
            return _Plan(inputs.warmup, inputs.horizon, inputs.goal, np.int32(0), {})
        with progress("Choosing the warm-up"):
            pilot = settling.find_warmup(run, net, inputs.max_events, inputs.warmup is None)
        return _plan_from(self.replicas, inputs, pilot)


@tuned_jit
def _plan_from(replicas: int, inputs: _Inputs, pilot: settling.Pilot) -> _Plan:
    warmup = pilot.time if inputs.warmup is None else inputs.warmup
    horizon = inputs.horizon
    if horizon is None:
        # Few replicas run for longer, so that the average of each is nearer to normal.
        affordable = inputs.max_events / jnp.maximum(pilot.longest, 1) / 2
        stretch = jnp.minimum(4 * max(settling.REPLICAS / replicas, 1), affordable)
        horizon = jnp.maximum(stretch * pilot.time, warmup)
    is_sound = ~any_fault(pilot.faults)
    return _Plan(warmup * is_sound, horizon * is_sound, inputs.goal, pilot.events, pilot.faults)


@tuned_jit
def _all_faults(is_checked: bool, outcome: Outcome, plan: _Plan) -> Faults:
    late = settling.drift_faults(outcome.sample, false_alarms=1e-7) if is_checked else {}
    return either(either(outcome.faults, late), plan.faults)


@tuned_jit
def _appraise(
    question: _Steady, net: CompiledNet, outcome: Outcome, plan: _Plan
) -> tuple[Array, Array | None, Array]:
    """The replicas wanted in all, the precision so far, and whether to go on."""
    assert plan.goal is not None
    estimate = question.conclude(net, outcome, plan)
    wanted = replicas_wanted(estimate, plan.goal, MOST)
    is_sound = ~any_fault(either(outcome.faults, plan.faults))
    return wanted, estimate.precision, is_sound & (wanted > estimate.replicas)
