"""The parameters that best explain a log of firings."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy.optimize import brentq

from petrijax.errors import AnalysisError, ModelError, is_traced, located, warn
from petrijax.fit.data.calibration import Calibration, doubts_about
from petrijax.fit.data.firings.likelihood import Likelihood, PerTransition, likelihood_of
from petrijax.fit.data.firings.log import Log, read_log
from petrijax.fit.data.misfit import Unknowns
from petrijax.fit.data.observations import Observations
from petrijax.fit.data.scoring import Local, calibration, maximise, neighbourhood
from petrijax.fit.descent import Point
from petrijax.model import Net, check_kinds
from petrijax.model.expressions import names_in, reads_time
from petrijax.model.tunables import with_values
from petrijax.results import Result
from petrijax.support.progress import progress

_KINDS = "rate", "hazard", "weight", "delay", "time", "variable arcs"
_STEP = 1e-6  # of a central difference, which is then good to about nine digits
_TOLERANCE = 1e-10  # of the log-likelihood
_REFITS = 5  # with new nodes for the integrals over time
_FAR = 5  # standard deviations between a count and its mean


def events(
    net: Net,
    log: Any,
    free: str | Sequence[str] | Mapping[str, float],
    until: Any = None,
    *,
    start: Any = None,
    unit: str | None = None,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
) -> Calibration:
    """Fit the `free` parameters to a log of every firing, by maximum likelihood.

    Each run starts from the net's marking. A firing that the net does not allow raises
    `ModelError`, which names its row.

    Args:
        net: a net without fluid places.
        log: the path of a CSV file with the columns `time` and `transition`, and `run` if there are
            several; or such columns by name; or rows of them. Immediate firings are listed too.
            Times are numbers or timestamps.
        free: names of parameters, or of transitions for their rates or weights. They start from
            the net's values, or from those of a mapping.
        until: when the observation ended, for all runs or by run; by default at the last firing.
            Among timestamps, a number counts from the start.
        start: when the net was in its initial marking, likewise. By default that is at 0, and
            among timestamps the observation begins with the first firing.
        unit: the net's unit of time, for timestamps: "second", "minute", "hour", "day" and so on.
        bounds: (low, high) by name. A parameter that starts positive stays so unless low < 0.

    Returns:
        The fitted values with their standard errors, and the net that has them. Its `result` has
        the log's mean marking, and the throughputs that the net expects in the log's markings.

    Example:
        >>> log = [(3, "fail"), (4, "mend"), (9, "fail"), (12, "mend")]
        >>> fit = pj.fit.events(pj.example("redundancy", n=1), log, ["failure", "repair"])
        >>> print(f"{fit.params['failure']:.2f} ± {fit.stderr['failure']:.2f}")
        0.25 ± 0.18
    """
    _check_net(net)
    unknowns = Unknowns(net, free, bounds, {})
    # A rate of 0 could explain no firing.
    origin = np.minimum((unknowns.start == 0) & (unknowns.low == 0), unknowns.high)
    _check_delays(net, unknowns, origin)
    is_file = isinstance(log, str | os.PathLike)
    with located(os.fspath(log)) if is_file else contextlib.nullcontext(), progress("Fitting"):
        read = read_log(log, net, start, until, unit)
        try:
            likelihood, best, history = _search(net, read, unknowns, origin)
        except ModelError as error:
            raise ModelError(
                " ".join([f"{error}{'.' * bool(read.doubts)}", *read.doubts])
            ) from None

    values = unknowns.values(best.point)
    zeros = dict(_zeros(likelihood, net, unknowns, best))
    # What lies at zero has no part in the errors of the others.
    is_zero = np.isin(unknowns.names, list(zeros))
    information = best.information * np.outer(~is_zero, ~is_zero) + np.diag(is_zero)
    best = best._replace(information=information, score=best.score * ~is_zero)
    near = neighbourhood(best, unknowns)
    near = near._replace(is_held=near.is_held & ~is_zero)
    spread = np.sqrt(np.diag(near.unit_covariance)) * ~is_zero
    # One firing gives an error equal to the value, which rounding must not make a warning.
    doubts = [*read.doubts, *doubts_about(unknowns, near, spread * (1 - 1e-6))]
    doubts += [
        f"The log is likeliest with {name} = 0, as where a transition never fires. With 95% "
        f"confidence it is under about {3 * error:.3g}."
        for name, error in zeros.items()
    ]
    for doubt in doubts:
        warn(doubt)
    fitted = with_values(net, values | dict.fromkeys(zeros, 0.0))
    expected, counts = _expected(likelihood, fitted), likelihood.counts
    per_time = 1 / (likelihood.duration or np.nan)
    fit = calibration(
        best,
        unknowns,
        near,
        history,
        params=values | dict.fromkeys(zeros, 0.0),
        net=fitted,
        result=Result(net.names, likelihood.mean_marking, expected * per_time, engine="events"),  # type: ignore[arg-type]
        observed=Observations(dict(zip(net.transitions, counts * per_time, strict=True))),
        _doubts=(*doubts, *_surprises(net, counts, expected)),
        error=float(np.abs(expected - counts).sum() / max(counts.sum(), 1)),
    )
    fit.covariance[is_zero, is_zero] = np.square(list(zeros.values()))
    return replace(fit, stderr=fit.stderr | zeros)


def _check_net(net: Net) -> None:
    if not isinstance(net, Net):
        raise ModelError(f"a likelihood needs a net, got {type(net).__name__}")
    if is_traced(net):
        raise ModelError("a fit cannot run under jit, vmap or grad")
    for name in net.names.levels:
        raise AnalysisError(f"a log of firings does not give the level of fluid place {name!r}")
    check_kinds(net.wiring, _KINDS, "the likelihood of a log")


def _check_delays(net: Net, unknowns: Unknowns, origin: Point) -> None:
    """Refuse to fit an end or an atom of a delay, where the likelihood has no slope to follow."""
    values = unknowns.values(origin)
    for number, index in enumerate(net.wiring.delayed):
        transition = net.declaration.transitions[index]
        for name in values.keys() & {transition.name, *names_in(transition.timing)}:
            is_smooth = net.wiring.rules[index].family not in ("det", "truncated_exponential")
            with contextlib.suppress(ModelError):
                moved = {name: values[name] + _STEP * (abs(values[name]) or 1)}
                nets = with_values(net, values), with_values(net, values | moved)
                before, after = (each.compile().delays[number].support for each in nets)
                if is_smooth and before == after:
                    continue
            raise ModelError(
                f"{name!r} sets a fixed time or a limit in the delay of transition "
                f"{transition.name!r}, so the likelihood jumps with it and cannot fit it; read it "
                "from the log's shortest and longest delays"
            )


def _search(
    net: Net, log: Log, unknowns: Unknowns, point: Point
) -> tuple[Likelihood, Local, list[float]]:
    free, rules = set(unknowns.names), net.wiring.rules
    has_nodes = any(reads_time(rule.law, rule.guard) for rule in rules)
    best, history = None, list[float]()
    for _ in range(_REFITS):
        likelihood = likelihood_of(with_values(net, unknowns.values(point)), log, free)
        evaluate = partial(_local, likelihood, net, unknowns)
        start = evaluate(point)
        if not np.isfinite(start.value):
            raise AnalysisError(
                "the log is too unlikely at the starting values, or a hazard is negative there; "
                "give others, and check the log's unit of time"
            )
        is_settled = best is not None and abs(start.value - best.value) < 1e-3
        best, steps = maximise(evaluate, start, unknowns, _TOLERANCE)
        point, history = best.point, history + steps
        if is_settled or not has_nodes:
            return likelihood, best, history
    raise AnalysisError(
        "the fit of the hazards that read the time does not settle; give other starts"
    )


@np.errstate(all="ignore")
def _local(likelihood: Likelihood, net: Net, unknowns: Unknowns, point: Point) -> Local:
    count, shifts = len(point), _STEP * np.eye(len(point))
    value, score, information = 0.0, np.zeros(count), np.zeros((count, count))
    ends = np.clip([point - shifts, point + shifts], unknowns.low, unknowns.high)
    try:
        here, *others = (
            with_values(net, unknowns.values(each)).compile().on_host()
            for each in (point, *ends.reshape(-1, count))
        )
    except ModelError:  # as where a rate is negative
        return Local(point, -np.inf, score, information)
    for term in likelihood.terms:
        part, expected = term.evaluate(here)
        roots, value = np.sqrt(np.where(expected > 0, expected, np.inf)).ravel(), value + part
        read = [index for index, name in enumerate(unknowns.names) if name in term.reads]
        slopes = np.zeros((len(read), expected.size))
        for row, index in enumerate(read):
            (low, fewer), (high, more) = map(term.evaluate, others[index::count])
            width = np.ptp(ends[:, index, index])
            score[index] += (high - low) / width
            slopes[row] = np.ravel(more - fewer) / width / roots
        information[np.ix_(read, read)] += slopes @ slopes.T
    is_sound = np.isfinite([value, score.sum(), information.sum()]).all()
    return Local(point, float(value) if is_sound else -np.inf, score, information)


def _zeros(
    likelihood: Likelihood, net: Net, unknowns: Unknowns, best: Local
) -> Iterator[tuple[str, float]]:
    """The parameters that are best at 0, with the value at which the log-likelihood is 1 less.

    For a transition that never fires, that is the rate at which one firing was to be expected.
    """
    values = unknowns.values(best.point)

    @np.errstate(all="ignore")
    def loss(name: str, value: float) -> float:
        try:
            compiled = with_values(net, values | {name: value}).compile().on_host()
        except ModelError:
            return np.inf
        total = sum(term.evaluate(compiled)[0] for term in likelihood.terms)
        return float(np.nan_to_num(best.value - total, nan=np.inf))

    for name, lowest, scale in zip(unknowns.names, unknowns.lowest, unknowns.scale, strict=True):
        if lowest == 0 and loss(name, 0.0) < 1e-6 and loss(name, 1e12 * scale) > 1:
            found = brentq(
                lambda x, n=name: min(loss(n, np.exp(x)), 2) - 1,
                *np.log([1e-30 * scale, 1e12 * scale]),
            )
            yield name, float(np.exp(found))


@np.errstate(all="ignore")
def _expected(likelihood: Likelihood, net: Net) -> PerTransition:
    """The mean number of firings in the log's markings; for a delay without a term, the count."""
    expected, compiled = likelihood.counts.copy(), net.compile().on_host()
    for term in (term for term in likelihood.terms if term.positions):
        cells = term.evaluate(compiled)[1]
        expected[term.positions] = cells.reshape(len(term.positions), -1).sum(axis=1)
    return expected


def _surprises(net: Net, counts: PerTransition, expected: PerTransition) -> Iterator[str]:
    gaps = 2 * np.abs(np.sqrt(counts) - np.sqrt(expected))  # a count's root has a spread of 1/2
    if gaps[worst := int(np.argmax(gaps))] > _FAR:
        yield (
            f"{net.transitions[worst]!r} fires {counts[worst]:.0f} times, where the fitted net "
            f"expects {expected[worst]:.4g}. Free its parameters too, or change the net."
        )
