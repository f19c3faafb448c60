"""Each question, put to an engine and held against a reference.

A check gives the quantities that are off, as text, and for simulation which 95% intervals cover.
"""

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import petrijax as pj
from soak.nets import UP, Setting
from soak.references import NoReference, chain_means, fluid_path, without_counter

_SIGMAS = 5  # of 20,000 right estimates, one in a hundred campaigns has one further off
# An event that no replica met has the estimate 0. So an estimate may also be off by this share of
# what its quantity could be: for a transient, ten of its replicas.
_UNSEEN = {"steady": 1e-4, "transient": 10 / 4096}


class Findings(NamedTuple):
    errors: list[str]
    covered: tuple[bool, ...] = ()


class Flagged(Exception):
    """An answer with figures marked as missing."""


def exact_means(setting: Setting, is_steady: bool) -> Findings:
    net = without_counter(setting.net)
    if is_steady:
        found = pj.exact.steady(setting.net).marking
        expected = chain_means(net, _long_after(net, 1e12))[0]
        return _compare(net, np.where(_is_counter(net), expected, found), expected, 1e-6)
    found = pj.exact.transient(net, setting.times * 1e3).marking
    return _compare(net, found, chain_means(net, setting.times * 1e3), 1e-6)


def simulated_means(setting: Setting, is_steady: bool) -> Findings:
    net, args = (setting.net, ()) if is_steady else (without_counter(setting.net), (setting.times,))
    question = "steady" if is_steady else "transient"
    exact = jax.device_get(getattr(pj.exact, question)(net, *args))
    estimate = jax.device_get(_simulate(getattr(pj.sim, question), setting, net, *args))
    finite = without_counter(net)
    markings = pj.exact.chain(finite).markings.T
    fastest = finite.compile().on_host().at(markings).rates().max(axis=1)
    fastest[net.wiring.is_immediate] = fastest.max()
    most = dict(zip(exact, [*markings.max(axis=1), *fastest], strict=True))
    return _compare_estimate(estimate, exact, {n: _UNSEEN[question] * most[n] for n in most})


def simulated_reliability(setting: Setting) -> Findings:
    exact = jax.device_get(pj.exact.reliability(setting.net, UP))
    estimate = jax.device_get(_simulate(pj.sim.reliability, setting, setting.net, UP))
    figures = "mttf", "mut", "mdt", "mtbf", "unavailability"
    slack = {name: 0.0 for name in figures if name not in estimate.missing}
    findings = _compare_estimate(estimate, exact, slack)
    if estimate.missing and not findings.errors:
        raise Flagged(next(iter(estimate.missing.values())))
    return findings


def fluid_means(setting: Setting, is_steady: bool) -> Findings:
    net = setting.net
    if not is_steady:
        found = pj.fluid.transient(net, setting.times).marking
        return _compare(net, found, fluid_path(net, setting.times), 1e-4)
    found = pj.fluid.steady(net).marking
    late, later = fluid_path(without_counter(net), _long_after(net, 1e3, 1e4))
    if abs(later - late).max() > 1e-6:
        raise NoReference
    return _compare(net, np.where(_is_counter(net), later, found), later, 1e-4)


def moments_are_possible(setting: Setting, is_steady: bool) -> Findings:
    """The closure is an approximation, so it is held only to moments that the net could have."""
    net = setting.net
    result = pj.moments.steady(net) if is_steady else pj.moments.transient(net, setting.times)
    most = np.array([*pj.exact.chain(without_counter(net)).bounds.values()])
    most = np.where(_is_counter(net), np.inf, np.maximum(most, net.marking.sum()))
    mean, std = np.asarray(result.marking), np.asarray(result.std.marking)
    # A normal distribution spills over any bound, so half a token is allowed.
    is_possible = (mean >= -0.5) & (mean <= most + 0.5) & (std <= most / 2 + 0.5)
    wrong = np.flatnonzero(~np.atleast_2d(is_possible).all(axis=0))
    return Findings([f"{net.places[p]}: mean {mean[..., p]}, std {std[..., p]}" for p in wrong])


def gradient(setting: Setting, engine: Any, is_steady: bool) -> Findings:
    net = without_counter(setting.net)
    weights = np.cos(np.arange(len(net.places)))

    def total(step: Any) -> Any:
        moved = {n: net.params[n] * jnp.exp(step * each) for n, each in setting.direction.items()}
        at = net.with_params(**moved)
        result = engine.steady(at) if is_steady else engine.transient(at, setting.times)
        return (result.marking @ weights).sum()

    slope = float(jax.grad(total)(0.0))
    coarse, fine = (float(total(step) - total(-step)) / (2 * step) for step in (1e-2, 2e-3))
    tolerance = 1e-3 * (abs(fine) + 0.1 * net.marking.sum())
    if abs(coarse - fine) > tolerance:  # at a kink
        raise NoReference
    return Findings([] if abs(slope - fine) <= tolerance else [f"{slope} for {fine}"])


def checks(engine: str, seed: int, number: int) -> Iterator[tuple[str, Callable[..., Findings]]]:
    """The questions for one setting. Those that compile at length are put to fewer structures."""
    means = {"exact": exact_means, "sim": simulated_means, "fluid": fluid_means}
    if engine == "moments" and number % 3:  # a solve can take seconds
        return
    for question in ("steady", "transient"):
        check = means.get(engine, moments_are_possible)
        yield question, partial(check, is_steady=question == "steady")
    if engine == "sim" and seed % 3 == 0:
        yield "reliability", simulated_reliability
    # These settings share one marking.
    if number % 3 == 0 and engine == ("exact", "fluid", "moments")[seed % 3]:
        yield "gradient", partial(gradient, engine=getattr(pj, engine), is_steady=seed % 2 == 0)


def _simulate(question: Callable[..., Any], setting: Setting, *args: Any) -> Any:
    default = inspect.signature(question).parameters["max_events"].default
    return question(*args, key=setting.key, max_events=round(setting.patience * default))


def _long_after(net: pj.Net, *factors: float) -> np.ndarray:
    return np.array(factors) / float(net.rates[~net.wiring.is_immediate].min())


def _is_counter(net: pj.Net) -> np.ndarray:
    return np.array(net.places) == "Made"


def _compare(net: pj.Net, found: Any, expected: np.ndarray, tolerance: float) -> Findings:
    found = np.asarray(found)
    is_right = abs(found - expected) <= tolerance * (net.marking.sum() + abs(expected))
    wrong = np.flatnonzero(~np.atleast_2d(is_right).all(axis=0))
    return Findings([f"{net.places[p]}: {found[..., p]} for {expected[..., p]}" for p in wrong])


@np.errstate(invalid="ignore")
def _compare_estimate(estimate: Any, exact: Any, slack: dict[str, float]) -> Findings:
    errors, covered = [], []
    for name in slack:
        value, truth, error = map(
            np.atleast_1d, (estimate[name], exact[name], estimate.stderr[name])
        )
        allowed = _SIGMAS * error + slack[name] + 1e-9 * np.nan_to_num(abs(truth), posinf=0)
        if not np.all((value == truth) | (abs(value - truth) <= allowed)):
            errors.append(f"{name}: {value} ± {error} for {truth}")
        # An interval counts unless its quantity is constant, or too rare to be seen.
        low, high = map(np.atleast_1d, estimate.interval(name))
        counts = (error > 1e-9 * abs(truth)) & (truth > slack[name]) & (truth < np.inf)
        covered += ((low <= truth) & (truth <= high))[counts].tolist()
    return Findings(errors, tuple(covered))
