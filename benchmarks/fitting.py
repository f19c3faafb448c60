"""The continuous net against SciPy, the cost of each fit, and what acceleration gains."""

import time
from collections.abc import Iterator

import jax
import numpy as np
from scipy.integrate import solve_ivp

import petrijax as pj
from benchmarks.harness import isolated, timed

_POINTS, _SCIPY_POINTS = 1000, 40
_ESTIMATES = 40


def run() -> Iterator[pj.Table]:
    yield sweep_against_scipy()
    yield cold_fits()
    yield acceleration()


def sweep_against_scipy() -> pj.Table:
    rows = []
    for name, params in [("workshop", {"k": 5}), ("manufacturing", {})]:
        net = pj.example(name, **params)
        factors = np.exp(np.random.default_rng(0).uniform(-0.7, 0.7, (_POINTS, len(net.rates))))
        rows.append([name, *_sweep(net, np.asarray(net.rates) * factors)])
    return pj.Table(
        f"Steady states at {_POINTS} random speeds: vmap against a loop of solve_ivp",
        ["net", "compile s", "vmap s", "scipy s", "ratio", "largest difference"],
        rows,
        [f"SciPy runs LSODA at 1e-8 to time 1000 on {_SCIPY_POINTS} points, scaled up here."],
    )


def _sweep(net: pj.Net, speeds: np.ndarray) -> list[float]:
    sweep = jax.jit(jax.vmap(lambda row: pj.fluid.steady(net, row, throw=False).marking))
    ours = timed(lambda: sweep(speeds))
    incidence = net.incidence.astype(float)
    shares, unread = 1 / np.maximum(net.pre, 1), np.where(net.pre > 0, 0, np.inf)

    def change(_: float, marking: np.ndarray, row: np.ndarray) -> np.ndarray:
        return incidence @ (row * (marking[:, None] * shares + unread).min(axis=0))

    start = time.perf_counter()
    theirs = [
        solve_ivp(change, (0, 1000), net.marking, "LSODA", args=(row,), rtol=1e-8, atol=1e-10).y
        for row in speeds[:_SCIPY_POINTS]
    ]
    seconds = (time.perf_counter() - start) * _POINTS / _SCIPY_POINTS
    difference = np.abs(ours.result[:_SCIPY_POINTS] - np.array([y[:, -1] for y in theirs])).max()
    return [ours.first - ours.best, ours.best, seconds, seconds / ours.best, float(difference)]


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
        label = " ".join([method, *(f"{key}={value}" for key, value in options.items())])
        rows.append([name, label, *figures, process.peak_megabytes])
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
