"""Flows that depend on the marking and the parameters, learned from simulations."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import numpy as np
import optax

from petrijax import ode
from petrijax.errors import AnalysisError, ModelError, fail_if, is_traced, warn, warn_if
from petrijax.fit.descent import check_count, check_optimizer
from petrijax.fit.learned.equation import LearnedNet, follow, settle
from petrijax.fit.learned.law import FlowLaw
from petrijax.fit.learned.ranges import Ranges, check_incidence, named, read_ranges, shares_of
from petrijax.fit.learned.runs import Run, repeated_runs, scattered_runs
from petrijax.fit.learned.sources import SOURCES
from petrijax.fit.learned.training import train
from petrijax.fit.learned.validation import Validation, validate
from petrijax.fit.quality import GOOD, check_target, percent
from petrijax.model import Net, check_continuous, check_times, with_mean_rates
from petrijax.model.checks import check_values
from petrijax.model.tunables import current_values, with_real_tokens, with_values
from petrijax.results import Result
from petrijax.sim.runtime.philox import seed_from
from petrijax.support.progress import progress
from petrijax.support.tables import Table
from petrijax.surrogate import Surrogate

# The penalties on the weights. A larger one fits the simulated paths less well, but keeps the law
# nearer to its stable baseline, where a small one may let the ODE stray from those paths.
_DECAYS = 1e-5, 1e-4, 1e-3, 1e-2


class LearnedFit(Surrogate):
    """A continuous net with learned flows. `steady` and `transient` are its predictions.

    `error` is the larger of Σ|m − M| / ΣM and Σ|x − X| / ΣX in the steady state, averaged over
    simulations that were held out of the training, and `transient_error` the same over time. For a
    net that comes to an end, or that was learned over a `span` of time only, `error` covers both.
    `settling_time` is about when the means stop moving, at the centre of the ranges.
    """

    _engine: ClassVar[str] = "learned"

    law: FlowLaw
    error: float = np.nan
    transient_error: float = np.nan
    settling_time: float = np.nan
    span: float | None = eqx.field(static=True, default=None)
    _ranges: Ranges = eqx.field(static=True, default=())
    _endless: tuple[int, ...] = eqx.field(static=True, default=())
    _doubts: tuple[str, ...] = eqx.field(static=True, default=())

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        return {each.name: (each.low, each.high) for each in self._ranges}

    def notes(self) -> list[str]:
        errors = f"{percent(self.error)}; over time, {percent(self.transient_error)}"
        span = [] if self.span is None else [f"It was learned up to time {self.span:g}."]
        return [f"Error on held-out runs: {errors}.", *span, *self._doubts]

    def to_dict(self) -> dict[str, Any]:
        return {
            "error": float(self.error),
            "transient_error": float(self.transient_error),
            "ranges": {name: list(ends) for name, ends in self.ranges.items()},
            "span": self.span,
            "warnings": list(self._doubts),
        }

    def table(self) -> Table:
        rows = [(each.name, each.low, each.high) for each in self._ranges]
        notes = ["No parameter varies: it holds for the net as it is."] * (not rows) + self.notes()
        return Table("Learned flows", ["varied", "low", "high"] if rows else [], rows, notes)

    def _predict(self, values: dict[str, Any], times: Any, throw: bool) -> Result:
        for name in values.keys() - self.ranges.keys():
            check_incidence(self.net, name, [values[name]])
        compiled = with_real_tokens(self.net, values)
        compiled = check_values(compiled, self.net.declaration, throw=throw)
        negative = [f"place {name!r} would start with negative tokens" for name in self.net.places]
        throw_now = throw or not is_traced(compiled)
        compiled = fail_if(
            compiled, compiled.marking < 0, negative, throw=throw_now, error=ModelError
        )
        equation = LearnedNet(compiled, self.law, shares_of(self._ranges, values))
        if times is None:
            result, failed, _ = ode.value_first(settle, replace(equation, endless=self._endless))
        else:
            result, failed = follow(equation, times)
        cause = "does not settle" if times is None else "cannot be followed to the last time"
        message = f"the learned net {cause} at these values; simulate them, or learn flows there"
        result = fail_if(result, failed, message, throw=throw)
        if self.span is None:
            return result
        is_beyond = np.ones(1, bool) if times is None else (times > self.span * 1.001).any()[None]
        message = f"the flows were learned up to time {self.span:g} only, so later may be far off"
        return warn_if(result, is_beyond, [message])


def flows(
    net: Net,
    vary: Any = None,
    *,
    key: Any = 0,
    times: Any = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    points: int | None = None,
    engine: str | None = None,
    target: Result | None = None,
    **options: Any,
) -> LearnedFit:
    """A continuous net whose flows are a learned function of the marking and the parameters.

    It simulates transients and steady states over the ranges, trains a small network on them, and
    measures its error on further simulations. It warns if that error is over 1%.

    Args:
        net: the stochastic net.
        vary: (low, high) for some parameters, or for the rates of transitions that it names. Whole
            ends mean whole values where a parameter sets tokens. Without it, the flows follow the
            one net from its initial marking to its steady state.
        key: a JAX key or an integer. The same key gives the same fit.
        times: for a net with no steady state, the time up to which to learn, or times up to it.
        optimizer: an optax optimiser, in place of Adam with a decaying step.
        steps: how many steps it takes. By default 2,000, or 10,000 with `vary`.
        points: how many points of the ranges to train on. By default 64, or 128 if more than four
            names vary.
        engine: "sim", or "exact" to learn from a small chain, such as one too stiff to simulate.
            By default that of `target`, or "sim".
        target: without `vary`, that engine's steady state if you have it already.
        options: the engine's `warmup`, `horizon`, `controls` and `max_events`, or `max_states`.

    Returns:
        The fit, with `steady`, `transient` and `error`.

    Example:
        >>> fit = pj.fit.flows(pj.example("line"), key=0)
        >>> round(float(fit.steady()["work2"]), 2), fit.error < 0.01
        (0.74, True)
    """
    if not isinstance(net, Net):
        raise ModelError(f"expected a net, such as pj.load(path) gives; got {net!r:.60}")
    if is_traced((net, vary, key, times, target)):
        raise AnalysisError("flows cannot be learned under jit, vmap or grad; the fit runs there")
    check_continuous(net.wiring)
    with_mean_rates(net.compile())  # which refuses a delay of 0
    check_optimizer(optimizer)
    if engine is None:
        engine = "exact" if getattr(target, "engine", "") == "exact" else "sim"
    if not isinstance(engine, str) or engine not in SOURCES:
        raise ModelError(f"flows are learned from the engine sim or exact, not {engine!r:.60}")
    ranges, span = read_ranges(net, vary), _read_span(times)
    steps = check_count(steps, "steps") or (10_000 if ranges else 2000)
    points = check_count(points, "points") or (64 if len(ranges) <= 4 else 128)
    if target is not None:
        if ranges or span:
            raise ModelError("target= is one steady state, so it goes without vary= and times=")
        check_target(net, target)
        if target.engine != engine:
            raise ModelError(f"target= must come from the engine that is learned from, {engine!r}")
    if ranges:  # so that rates follow the varied parameters, in a saved fit too
        net = with_values(net, current_values(net, [each.name for each in ranges]))

    generator = np.random.default_rng(np.asarray(seed_from(key)).tolist())
    with progress("Learning flows") as report:
        source = SOURCES[engine](net, ranges, generator, span, target, options)
        runs, held_out = scattered_runs(source, points, report) if ranges else repeated_runs(source)
        endless = [] if span else np.flatnonzero(np.isinf(runs[0].steady.marking)).tolist()  # type: ignore[union-attr]
        drifts: list[float] = []
        for decay in _DECAYS if optimizer is None else _DECAYS[1:2]:
            law = train(net, ranges, runs, optimizer, steps, decay, generator, report)
            tried = LearnedFit(law, span=span, net=net, _ranges=ranges, _endless=tuple(endless))
            report(note="checking")
            # On runs of the training, so that the choice leaves the others held out.
            drifts.append(_validate(tried, runs[-len(held_out) :]).drift)
            is_best = drifts[-1] == min(drifts)
            if is_best:
                fit = tried
            if min(drifts) < (GOOD if is_best else 2 * GOOD):
                break
        found = _validate(fit, held_out)
    for doubt in found.doubts:
        warn(doubt)
    errors = {"error": found.error, "transient_error": found.transient_error}
    return replace(fit, **errors, settling_time=source.settling_time, _doubts=found.doubts)  # type: ignore[arg-type]


def _validate(fit: LearnedFit, runs: list[Run]) -> Validation:
    def predict(run: Run, times: Any) -> Result:
        return jax.device_get(fit._predict(named(fit._ranges, run.values.tolist()), times, False))

    return validate(fit.net, fit._ranges, runs, predict)


def _read_span(times: Any) -> float | None:
    if times is None:
        return None
    span = float(np.max(check_times(times)))
    if span == 0:
        raise ModelError("times must reach beyond 0")
    return span
