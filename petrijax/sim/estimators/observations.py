"""What is read from a marking, and how its means become a result's quantities."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.model import CompiledNet
from petrijax.results import Quantities
from petrijax.sim.faults import Faults
from petrijax.sim.kernels.interface import Histograms, Marking
from petrijax.sim.kernels.selection import is_counted
from petrijax.sim.kernels.states import origin, state_of
from petrijax.support.statistics import Fields, RunningMoments

_FEWEST_TURNS = 20  # expected in all the replicas, for their count to be near normal


def observe(net: CompiledNet, marking: Marking, histograms: Histograms = ()) -> Fields:
    """The "tokens" and their "squares" have the rows of the places, then those of the levels."""
    levels = (net.levels[index][None] for index in range(len(net.names.levels)))
    tokens = jnp.concatenate([excess(net, marking), *levels])
    seen = {"tokens": tokens, "squares": tokens**2, "measures": state_of(net, marking).measures()}
    for place, top in histograms:
        bins = np.arange(top + 1, dtype=marking.dtype)[:, None]
        seen[f"histogram {place}"] = (jnp.minimum(marking[place], top) == bins).astype(float)
    return seen


def excess(net: CompiledNet, marking: Marking) -> Float[Array, "places replicas"]:
    return (marking - origin(net)[:, None]).astype(float)


def summary(
    net: CompiledNet, means: Fields, errors: Fields, histograms: Histograms
) -> dict[str, Any]:
    """The fields of an `Estimate` that both a steady state and a transient have."""
    eps = jnp.finfo(means["tokens"].dtype).eps
    variance = means["squares"] - means["tokens"] ** 2
    varies = variance > 16 * eps * means["squares"]

    def error(name: str) -> Array:
        # Where replicas differ only by rounding, their spread is no measure of it.
        floor = jnp.where(errors[name] > 0, 16 * eps * abs(means[name]), 0)
        return jax.lax.stop_gradient(jnp.maximum(errors[name], floor))

    def split(rows: Array) -> dict[str, Any]:
        marking, levels = jnp.split(rows, [len(net.marking)], axis=-1)
        return {"marking": marking, "levels": levels if net.names.levels else None}

    held = split(means["tokens"])
    errors_of = {"throughput": error("flows"), "measures": error("measures")}
    return {
        "names": net.names,
        "marking": _not_negative(held["marking"] + origin(net)),
        "levels": held["levels"],
        "throughput": _not_negative(means["flows"]),
        "measures": means["measures"],
        "std": Quantities(net.names, **split(varies * jnp.sqrt(jnp.where(varies, variance, 1)))),
        "stderr": Quantities(net.names, **split(error("tokens")), **errors_of),
        "histograms": {
            net.names.places[place]: _not_negative(means[f"histogram {place}"])
            for place, _ in histograms
        },
    }


def allow_for_rare_outcomes(net: CompiledNet, sample: RunningMoments, errors: Fields) -> Fields:
    """Standard errors no smaller than a rare turn in the warm-up could make them.

    A transition that could fire only then may have decided which closed class a replica ends in.
    If few replicas took it or none, their spread does not show that, but its chance is known from
    its rate. Each mean is taken to change by its own size, or by one token or one server.
    """
    means = sample.split(jax.lax.stop_gradient(sample.mean))
    chances = means["warm-up firings"]
    is_rare = (means["flows"] == 0) & (chances * sample.count < _FEWEST_TURNS)
    chance = jnp.where(is_rare, chances, 0).sum()
    share = jnp.minimum(chance, jnp.sqrt(chance / sample.count))
    has_rate = np.array([rule.kind == "rate" for rule in net.wiring.rules], bool)
    rates = jnp.where(has_rate, jax.lax.stop_gradient(net.rates), 0)
    least: dict[str, Any] = {"tokens": 1, "measures": 1, "flows": rates}
    sizes = {name: jnp.maximum(abs(means[name]), least[name]) for name in least}
    return errors | {name: jnp.maximum(errors[name], share * sizes[name]) for name in sizes}


def allow_for_counting(
    net: CompiledNet, sample: RunningMoments, errors: Fields, horizon: Array
) -> Fields:
    """Standard errors of at least one firing in all the replicas, for throughputs that are counts.

    Where the horizon is nearly a whole number of periods, every replica may count the same.
    """
    if not net.wiring.delayed:
        return errors
    has_fired = is_counted(net.wiring) & (sample.split(sample.mean)["flows"] > 0)
    least = jnp.where(has_fired, 1 / (sample.count * horizon), 0)
    return errors | {"flows": jnp.maximum(errors["flows"], least)}


def measure_faults(measures: Float[Array, "measures replicas"], is_real: Array) -> Faults:
    return {"measure": (~jnp.isfinite(measures) & is_real).any(axis=1)}


def _not_negative(values: Array) -> Array:
    """A control variate can tip a mean that is all but 0 below it."""
    return jnp.where(values < 0, 0, values)
