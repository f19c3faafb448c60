"""What each continuous net predicts at fresh parameter values, against the exact engine."""

import resource
import time
import warnings
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

import petrijax as pj
from benchmarks.harness import isolated, label, timed
from petrijax.model.tunables import with_values

# Without ranges, every rate runs from half to double.
NETS = [
    ("workshop", {"k": 4}, None),
    ("julvez", {}, None),
    ("kanban", {"t": 3}, None),
    ("line", {}, {"cap": (2, 20), "mu2": (0.8, 1.5), "repair": (0.1, 0.4)}),
    ("rework", {}, {"parts": (3, 12), "scrap": (0.05, 0.3)}),
]
_POINTS = 16
_TIMES = np.geomspace(0.1, 100, 10)


def run() -> Iterator[pj.Table]:
    errors, costs = [], []
    for name, params, ranges in NETS:
        (medians, figures), _ = isolated(measure, name, params, ranges)
        errors.append([label(name, params), *medians])
        costs.append([label(name, params), *figures])
    yield pj.Table(
        "Median error in percent: steady marking / worst throughput / worst time of the transient",
        ["net", "fluid", "constant speeds", "moments", "learned"],
        errors,
        [f"Over {_POINTS} random points. Constant speeds are fitted at the net's own values."],
    )
    columns = ["reported error %", "learning s", "peak MB", "steady ms", "gradient ms", "vmap ms"]
    yield pj.Table("Learning in a fresh process, and a call under jit", ["net", *columns], costs)


def measure(name: str, params: dict, ranges: dict | None) -> tuple[list[str], list[float]]:
    warnings.simplefilter("ignore")
    net = pj.example(name, **params)
    rates = zip(net.transitions, net.rates.tolist(), strict=True)
    ranges = ranges or {transition: (rate / 2, rate * 2) for transition, rate in rates}
    start = time.perf_counter()
    fit = pj.fit.flows(net, ranges, key=0)
    costs = [100 * fit.error, time.perf_counter() - start, _peak_megabytes(), *_call_times(fit)]

    constant = pj.fit.speeds(net, pj.exact.steady(net))
    generator, rows = np.random.default_rng(1), []
    for _ in range(_POINTS):
        point = {
            key: generator.integers(low, high + 1)
            if type(low) is int
            else generator.uniform(low, high)
            for key, (low, high) in ranges.items()
        }
        there = with_values(net, point)
        truth, *others = (
            (engine.steady(there, throw=False), engine.transient(there, _TIMES, throw=False))
            for engine in (pj.exact, pj.fluid, pj.moments)
        )
        fitted = [
            (each.steady(point, throw=False), each.transient(_TIMES, point, throw=False))
            for each in (constant, fit)
        ]
        rows.append([_errors(got, truth) for got in (others[0], fitted[0], others[1], fitted[1])])
    medians = np.nanmedian(rows, axis=0)
    return [" / ".join(f"{100 * error:.2g}" for error in each) for each in medians], costs


def _errors(got: Any, truth: Any) -> list[float]:
    (steady, transient), (mean, means) = got, truth
    return [
        np.abs(steady.marking - mean.marking).sum() / mean.marking.sum(),
        np.abs(steady.throughput / mean.throughput - 1).max(),
        (np.abs(transient.marking - means.marking).sum(axis=1) / means.marking.sum(axis=1)).max(),
    ]


def _call_times(fit: Any) -> list[float]:
    """Milliseconds for a steady state, for its gradient, and for each of 256 under vmap."""
    centre = {name: (low + high) / 2 for name, (low, high) in fit.ranges.items()}
    batch = {name: np.linspace(*ends, 256) for name, ends in fit.ranges.items()}

    def first_flow(values: dict) -> Any:
        return fit.steady(values).throughput[0]

    value, gradient, many = map(jax.jit, (first_flow, jax.grad(first_flow), jax.vmap(first_flow)))
    calls = lambda: value(centre), lambda: gradient(centre), lambda: many(batch)
    return (1e3 * np.array([timed(call).best for call in calls]) / [1, 1, 256]).tolist()


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
