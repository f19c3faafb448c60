"""The cost of each fit, and what acceleration gains."""

from collections.abc import Iterator

import numpy as np

import petrijax as pj
from benchmarks.harness import isolated, label, timed

_ESTIMATES = 40


def run() -> Iterator[pj.Table]:
    yield cold_fits()
    yield acceleration()


def cold_fits() -> pj.Table:
    rows = []
    for name, params, method, options in [
        ("workshop", {"k": 5}, "speeds", {}),
        ("workshop", {"k": 5}, "adapt", {}),
        ("julvez", {}, "speeds", {}),
        ("julvez", {}, "speeds", {"phases": 2}),
        ("julvez", {}, "closed_form", {}),
        ("julvez", {}, "homothety", {}),
    ]:
        figures, process = isolated(fit_once, name, params, method, options)
        rows.append([name, label(method, options), *figures, process.peak_megabytes])
    columns = ["net", "method", "loss", "first s", "again s", "peak MB"]
    return pj.Table("Fitting speeds to the exact steady state, in a fresh process", columns, rows)


def fit_once(name: str, params: dict, method: str, options: dict) -> list[float]:
    net = pj.example(name, **params)
    target, fit = pj.exact.steady(net), getattr(pj.fit, method)
    timing = timed(lambda: fit(net, target, **options), repeats=1)
    return [float(timing.result.loss), timing.first, timing.best]


def acceleration() -> pj.Table:
    rows = []
    for name, params in [("manufacturing", {"k": 3}), ("workshop", {"k": 5}), ("julvez", {})]:
        net = pj.example(name, **params)
        exact = pj.exact.steady(net)
        for controls in ["none", "linear"]:
            options = {"replicas": 256, "horizon": 50, "warmup": 100, "controls": controls}
            plain = [pj.sim.steady(net, key=key, **options) for key in range(_ESTIMATES)]
            corrected = [pj.fit.accelerate(net, estimate) for estimate in plain]
            gains = _squared_errors(plain, exact) / _squared_errors(corrected, exact)
            rows.append([name, controls, *gains.tolist()])
    return pj.Table(
        "Squared error of a short simulation, over that left by pj.fit.accelerate",
        ["net", "control variates", "marking", "throughput"],
        rows,
        [f"Each figure is over {_ESTIMATES} simulations of 256 replicas and horizon 50."],
    )


def _squared_errors(results: list[pj.Result], exact: pj.Result) -> np.ndarray:
    markings = np.array([result.marking for result in results]) - exact.marking
    throughputs = np.array([result.throughput for result in results]) - exact.throughput
    return np.array([np.sum(markings**2), np.sum(throughputs**2)])
