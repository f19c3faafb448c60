"""How well learned flows predict simulations."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from petrijax.fit.learned.law import measure_kinds
from petrijax.fit.learned.ranges import Ranges, where
from petrijax.fit.learned.runs import Run
from petrijax.fit.quality import Miss, compare, miss, worst_of
from petrijax.model import Net
from petrijax.results import Result
from petrijax.support.threads import in_threads

_ROUGH = 0.05  # the error that a transient or a measure may have without a warning


class Validation(NamedTuple):
    error: float
    transient_error: float
    doubts: tuple[str, ...]
    drift: float  # the error beyond noise, in the steady state or else in the marking over time


def validate(
    net: Net, ranges: Ranges, runs: list[Run], predict: Callable[[Run, Any], Result]
) -> Validation:
    """The mean errors over the runs. `predict(run, times)` is NaN where the net has no answer."""
    overall, over_time, in_measures, drifts = [], [], [], []
    for run in runs:
        whose = f"simulation{where(ranges, run.values)}"
        # At time 0 itself an immediate transition has yet to get tokens to pass on.
        later = jax.tree.map(lambda leaf: leaf[1:] if np.ndim(leaf) else leaf, run.transient)
        questions = [later.times, *[None] * (run.steady is not None)]
        # A thread for each question, so that they compile side by side.
        answers = list(in_threads(partial(predict, run), questions, "Checking"))
        got, wanted = answers[0], later
        over_time.append(miss(net, got, wanted, whose))
        noise = 0 if wanted.stderr is None else wanted.stderr.marking
        drifts.append(compare(net.places, got.marking, wanted.marking, noise, None, whose))
        parts = [over_time[-1]] * (run.steady is None or not run.steady.throughput.any())
        if run.steady is not None:
            got, wanted = answers[1], run.steady
            parts.append(miss(net, got, wanted, whose))
        overall.append(worst_of(parts))
        in_measures.append(_in_measures(net, got, wanted, whose))
    main, transient, measures = map(_mean, (overall, over_time, in_measures))

    advice = "Narrow the ranges, or raise points= and steps=." if ranges else "Raise steps=."
    advice = advice[:-1] + "; if that does not help, simulate this net itself."
    doubts = []
    if main.is_poor:
        doubts.append(main.warning("The learned net is", advice))
    elif transient.error > _ROUGH + transient.noise:
        doubts.append(transient.warning("The learned net's transient is", advice))
    if measures.error > _ROUGH + measures.noise and not main.is_poor:
        doubts.append(measures.warning("A learned measure is", advice))
    drift = max(main.beyond_noise, _mean(drifts).beyond_noise)
    return Validation(main.error, transient.error, tuple(doubts), drift)


def _in_measures(net: Net, got: Result, wanted: Result, whose: str) -> Miss:
    """The worst of the learned measures. A probability is judged by 0.1 at the least."""
    is_linear, is_condition = measure_kinds(net.wiring)
    stderr = np.zeros_like(wanted.measures) if wanted.stderr is None else wanted.stderr.measures
    misses = [Miss(0.0, 0.0, "")]
    for index in np.flatnonzero(~is_linear):
        own, mean, noise = (each[..., [index]] for each in (got.measures, wanted.measures, stderr))
        found = compare([net.names.measures[index]], own, mean, noise, wanted.times, whose)
        size = float(np.mean(mean))
        share = min(size / 0.1, 1) if is_condition[index] and size > 1e-9 else 1
        misses.append(found._replace(error=found.error * share, noise=found.noise * share))
    return worst_of(misses)


def _mean(misses: list[Miss]) -> Miss:
    """A point with no answer counts as wholly wrong."""
    errors = [each.error if np.isfinite(each.error) else 1.0 for each in misses]
    worst = max(misses, key=lambda each: each.error - each.noise).worst
    return Miss(float(np.mean(errors)), float(np.mean([each.noise for each in misses])), worst)
