"""The likelihood of runs that were observed at some times, and the parameters that maximise it."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float
from scipy.special import chdtrc

from petrijax.errors import AnalysisError, ModelError, fail_if, is_traced, listing, warn
from petrijax.fit.data.calibration import Calibration, doubts_about
from petrijax.fit.data.misfit import Unknowns
from petrijax.fit.data.observations import Observations
from petrijax.fit.data.runs import checked_runs, laid_out, padded
from petrijax.fit.data.scoring import Local, Matrix, calibration, maximise, neighbourhood
from petrijax.fit.descent import Point
from petrijax.model import CompiledNet, Net
from petrijax.model.markovian import delayed_names
from petrijax.model.tunables import with_real_tokens, with_values
from petrijax.moments import failures
from petrijax.moments.filtering import Filtered, Runs, estimates, filter_runs, takes_implicit_steps
from petrijax.moments.questions import checked
from petrijax.support.arithmetic import rounding
from petrijax.support.compiling import jit_with_options
from petrijax.support.progress import progress

_RARE = 1e-4  # the chance under which a misfit is reported; small counts have longer tails


class _Setting(NamedTuple):
    """What the filter's compiled code depends on, besides the net and the shape of the runs."""

    observed: tuple[str, ...]
    is_stiff: bool


class _Details(NamedTuple):
    filtered: Filtered
    compiled: CompiledNet
    scores: Float[np.ndarray, "observations unknowns"]
    roots: Float[np.ndarray, "2 observations unknowns"]  # of the information in each


def log_likelihood(
    net: Net,
    observed: Any,
    times: Any = None,
    errors: Any = None,
    *,
    stiff: bool | None = None,
    throw: bool = True,
) -> Float[Array, ""]:
    """The log-likelihood of observed runs, as a pure function for `jit`, `vmap` and `grad`.

    The moment equations carry the marking's mean and covariance from one observation to the next,
    where Kalman's filter conditions them on it. So counts are taken to be normal.

    Args:
        net: a net that `pj.moments` covers, without delays. Its values may be traced.
        observed: as for `pj.fit.path`. The values may be traced.
        times: when the observations were made.
        errors: the standard deviation of the noise in them, as one number or by name. It may be
            traced. Without it they are exact.
        stiff: whether to take implicit steps. A traced net takes them only if it reads the time.
        throw: whether a net that the moments cannot follow raises, or else gives minus infinity,
            which a sampler rejects.

    Returns:
        The sum over all runs and times.

    Example:
        >>> net = pj.Net(places={"N": 0}, transitions={"come": {"arcs": "-> N", "rate": 20}})
        >>> print(f"{pj.fit.log_likelihood(net, {'N': [20, 44]}, times=[1, 2]):.3f}")
        -5.234
    """
    compiled, data = _covered(net, throw), checked_runs(net, observed, times, errors)
    setting = _Setting(tuple(data.values), takes_implicit_steps(compiled, data.times, stiff))
    value, failed = _value(setting, (compiled, laid_out(data)[0]))
    if throw:
        return fail_if(value, failed, _messages(net, setting))
    return jnp.where(failed.any() | jnp.isnan(value), -np.inf, value)


def path(
    net: Net,
    observed: Any,
    free: str | Sequence[str] | Mapping[str, float],
    times: Any = None,
    errors: Any = None,
    *,
    bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
    stiff: bool | None = None,
) -> Calibration:
    """Fit the `free` parameters to one observed run, or several, by maximum likelihood.

    The likelihood is `pj.fit.log_likelihood`. Unlike least squares, it knows that a run which is
    ahead of the mean stays ahead. Each run starts from the net's marking at time 0.

    Args:
        net: a net that `pj.moments` covers, without delays.
        observed: for some places or measures, a value at each of `times`, with NaN for a gap; for
            several runs a row each, or a list of runs. `Observations`, simulated paths or the path
            of a CSV file bring their own times.
        free: names of parameters, or of transitions for their rates. They start from the net's
            values, or from those of a mapping. One may set initial tokens.
        times: when the observations were made; one list for all runs, or one for each.
        errors: the standard deviation of the noise in the observations, as one number or by name.
            Without it they are exact.
        bounds: (low, high) by name. A parameter that starts positive stays so unless low < 0.
        stiff: whether to take implicit steps; by default, if the net is stiff at the start.

    Returns:
        The fitted values with their standard errors, and the net that has them. Its `result` has
        the marking at each time, given the observations up to then.

    Example:
        >>> seen = {"I": [31, 180, 305, 214, 98, 45]}
        >>> fit = pj.fit.path(pj.example("sir"), seen, ["beta", "gamma"], [10, 20, 30, 40, 50, 60])
        >>> print(f"{fit.params['beta']:.2f} ± {fit.stderr['beta']:.2f}")
        0.31 ± 0.02
    """
    if is_traced((net, observed, times, errors)):
        raise ModelError("a fit cannot run under jit, vmap or grad; pj.fit.log_likelihood can")
    _covered(net, True)
    data = checked_runs(net, observed, times, errors)
    doubts = list(_doubts_of_counts(net, data))
    unknowns = Unknowns(net, free, bounds, {}, continuous=True)
    starts = unknowns.values(np.zeros(len(unknowns.names)))
    first = _covered(with_values(net, starts), True)
    setting = _Setting(tuple(data.values), takes_implicit_steps(first, data.times, stiff))
    runs, positions = laid_out(data)
    runs = padded(runs)
    evaluate = partial(_local, setting, net, unknowns, runs)

    with progress("Fitting parameters"):
        start = evaluate(np.zeros(len(starts)))
        if not np.isfinite(start.value):
            causes = np.array(_messages(net, setting))[start.details.filtered.failed].tolist()
            causes.append("a place has negative tokens, or the likelihood has no derivative")
            raise AnalysisError(f"at the starting values, {causes[0]}")
        # The search ends within a hundredth of a standard error, or at the noise of 32 bits.
        best, history = maximise(evaluate, start, unknowns, max(1e-5, 1e3 * rounding()))
        filtered, compiled = best.details[:2]
        result = estimates(compiled, filtered.states, runs.times)

    near = neighbourhood(best, unknowns)
    near = near._replace(unit_covariance=_robust(near.unit_covariance, best.details))
    doubts += doubts_about(unknowns, near, np.sqrt(np.diag(near.unit_covariance)))
    doubts += _doubts_of_fit(net, setting, runs, filtered)
    for doubt in doubts:
        warn(doubt)
    values = unknowns.values(best.point)
    shape = np.shape(next(iter(data.values.values())))
    result = jax.tree.map(lambda x: np.asarray(x)[positions].reshape(shape + x.shape[2:]), result)
    return calibration(
        best,
        unknowns,
        near,
        history,
        params=values,
        net=with_values(net, values),
        result=replace(result, times=data.times),
        observed=data,
        _doubts=tuple(doubts),
        error=float(np.abs(filtered.innovations).sum() / (np.nansum(np.abs(runs.values)) or 1)),
    )


def _covered(net: Net, throw: bool) -> CompiledNet:
    if not isinstance(net, Net):
        raise ModelError(f"a likelihood needs a net, got {type(net).__name__}")
    for name in delayed_names(net.wiring):
        raise AnalysisError(
            f"transition {name!r} has a delay, whose spread the likelihood of a path would take "
            "for an exponential one's; write it as stages with rates, or fit a log of firings "
            "with pj.fit.events"
        )
    return checked(net, throw)


def _messages(net: Net, setting: _Setting) -> list[str]:
    return failures.messages(net.wiring, is_steady=False, is_stiff=setting.is_stiff)


def _total(setting: _Setting, problem: tuple[CompiledNet, Runs]) -> tuple[Array, Array]:
    filtered = filter_runs(problem[0], *setting, problem[1])
    return filtered.log_likelihood, filtered.failed


_compiled_total = jit_with_options(_total, static_argnums=0)


@eqx.filter_custom_jvp
def _value(setting: _Setting, problem: tuple[CompiledNet, Runs]) -> tuple[Array, Array]:
    return _compiled_total(setting, problem)


@_value.def_jvp
def _value_jvp(primals: Any, tangents: Any) -> tuple[Any, Any]:
    """The solver has only forward derivatives, so this takes the whole gradient forwards."""
    (setting, problem), (_, change) = primals, tangents
    is_varied = jax.tree.map(lambda leaf: leaf is not None, change, is_leaf=lambda x: x is None)
    gradient, answer = _gradient(setting, *eqx.partition(problem, is_varied))
    return answer, (gradient @ ravel_pytree(change)[0], None)


@partial(jit_with_options, static_argnums=0)
def _gradient(setting: _Setting, varied: Any, fixed: Any) -> tuple[Array, tuple[Array, Array]]:
    flat, unravel = ravel_pytree(varied)

    def total(flat: Array) -> tuple[Array, tuple[Array, Array]]:
        answer = _total(setting, eqx.combine(unravel(flat), fixed))
        return answer[0], answer

    gradient, (value, failed) = jax.jacfwd(total, has_aux=True)(flat)
    return jnp.where(failed.any() | jnp.isnan(value), 0, gradient), (value, failed)


@partial(jit_with_options, static_argnums=(0, 1))
def _linearised(
    setting: _Setting, free: tuple[str, ...], net: Net, values: Any, runs: Runs
) -> tuple[tuple[Array, Array], tuple[Filtered, CompiledNet]]:
    """The derivatives of the innovations and their variances by the free values."""

    def terms(values: Array) -> tuple[Any, Any]:
        compiled = with_real_tokens(net, dict(zip(free, values, strict=True)))
        filtered = filter_runs(compiled, *setting, runs)
        return (filtered.innovations, filtered.variances), (filtered, compiled)

    return jax.jacfwd(terms, has_aux=True)(values)


def _local(setting: _Setting, net: Net, unknowns: Unknowns, runs: Runs, point: Point) -> Local:
    values = np.array(list(unknowns.values(point).values()))
    slopes, (filtered, compiled) = jax.device_get(
        _linearised(setting, unknowns.names, net, values, runs)
    )
    innovations, variances = (np.asarray(each, float).reshape(-1, 1) for each in filtered[:2])
    of_mean, of_variance = (
        each.reshape(-1, len(point)) * unknowns.slopes(point) for each in slopes
    )
    with np.errstate(all="ignore"):
        roots = np.stack([of_mean / np.sqrt(variances), of_variance / variances / np.sqrt(2)])
        surprises = innovations / np.sqrt(variances)
        scores = (surprises**2 - 1) * roots[1] / np.sqrt(2) - surprises * roots[0]
        is_sound = np.isfinite(scores).all() and not filtered.failed.any()
        is_sound = is_sound and (compiled.marking >= 0).all() and (compiled.rates >= 0).all()
        value = float(filtered.log_likelihood) if is_sound else -np.inf
        information = np.einsum("kni,knj->ij", roots, roots)
    details = _Details(filtered, compiled, scores, roots)
    return Local(point, value, scores.sum(axis=0), information, details)


def _robust(covariance: Matrix, details: _Details) -> Matrix:
    """The covariance, widened to White's sandwich (1982) where the scores clearly scatter more.

    They do where few firings fall between two observations, so that counts are far from normal.
    """
    values, vectors = np.linalg.eigh(covariance)
    root = vectors * np.sqrt(np.maximum(values, 0))
    scores = details.scores @ root
    ratios, turn = np.linalg.eigh(scores.T @ scores)
    root = root @ turn
    shares = np.sum((details.roots @ root) ** 2, axis=0)
    # A squared normal score has a variance of twice its mean squared.
    is_clear = ratios > 1 + 2 * np.sqrt(2 * np.sum(shares**2, axis=0))
    return root * np.where(is_clear, ratios, 1) @ root.T


def _doubts_of_counts(net: Net, data: Observations) -> Iterator[str]:
    for name in (name for name in data.values if name in net.places):
        is_exact = np.equal(data.errors[name], 0) if data.errors else True
        counts = data.values[name][is_exact & ~np.isnan(data.values[name])]
        advice = "Give the size of their noise with errors= (--error)"
        if (counts < 0).any():
            raise ModelError(f"some observations of {name!r} are negative. {advice}")
        if (np.abs(counts - counts.round()) > 1e-6).any():
            yield f"The observations of {name!r} count as exact, but are not whole. {advice}."


def _doubts_of_fit(net: Net, setting: _Setting, runs: Runs, filtered: Filtered) -> Iterator[str]:
    squares = filtered.innovations**2 / filtered.variances
    is_impossible = filtered.is_certain & (squares > 1)
    at = np.unravel_index(
        np.argmax(is_impossible if is_impossible.any() else squares), squares.shape
    )
    worst = (
        f"{setting.observed[at[2]]!r} is {runs.values[at]:.6g} at time {runs.times[at[:2]]:.6g}"
        f"{f' of run {at[0] + 1}' * (len(squares) > 1)}, where the net expects "
        f"{runs.values[at] - filtered.innovations[at]:.6g}"
    )
    count = np.count_nonzero(~np.isnan(runs.values) & ~filtered.is_certain)
    # A rare firing is no misfit, though its square is huge.
    is_wide = chdtrc(count, np.minimum(squares, 9).sum()) < _RARE
    if is_impossible.any():
        yield (
            f"The net cannot give these observations: {worst} for certain. Check its initial "
            "marking, or give the size of their noise with errors= (--error)."
        )
    elif is_wide or squares[at] > 50 + count:
        yield (
            f"The observations scatter more than the net and their errors allow: {worst}. Give "
            "the size of their noise with errors= (--error), free more parameters, or change "
            "the net."
        )
    if filtered.is_too_spread.any():
        names = [repr(name) for name in np.array(net.places)[filtered.is_too_spread].tolist()]
        yield (
            f"Between two observations the tokens in {listing(names)} are far from normal, so the "
            "likelihood is rough. Observe more often."
        )
