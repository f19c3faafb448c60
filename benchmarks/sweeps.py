"""Sweeps beside a loop of SciPy's `solve_ivp`, their memory, and the time of a calibration.

SciPy gets its quickest method and loosest tolerance that match our error, or 1e-10 where ours is
smaller. Its loop is timed on every 41st point and scaled up.
"""

import itertools
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy.integrate import solve_ivp

import petrijax as pj
from benchmarks.harness import isolated, timed
from petrijax.support.tables import Cell, Table

NET = pj.example("workshop", k=5)
GRID = {"failure": np.linspace(0.005, 0.05, 25), "repair": np.linspace(0.05, 0.5, 40)}
STRIDE = 41
SETTLED = 1000.0  # a time by which every point has come to rest
QUESTIONS = {"steady": None, "transient": np.linspace(0, 20, 11)}


def scipy_loop(times: Any, method: str, tolerance: float) -> tuple[np.ndarray, float]:
    """The markings at the sampled points, and the seconds for each."""
    points = list(itertools.product(*GRID.values()))[::STRIDE]
    nets = [NET.with_params(**dict(zip(GRID, point, strict=True))) for point in points]
    speeds = [np.asarray(net.rates) for net in nets]
    incidence, weights = NET.incidence.astype(float), np.maximum(NET.pre, 1)
    unused = np.where(NET.pre > 0, 0, np.inf)
    times = [SETTLED] if times is None else times

    def slope(_: float, marking: np.ndarray, speeds: np.ndarray) -> np.ndarray:
        return incidence @ (speeds * (marking[:, None] / weights + unused).min(axis=0))

    start = time.perf_counter()
    problem = slope, (0, times[-1]), NET.marking, method, times
    paths = [solve_ivp(*problem, args=(v,), rtol=tolerance, atol=tolerance).y.T for v in speeds]
    return np.array(paths), (time.perf_counter() - start) / len(points)


def race(question: str) -> list[Cell]:
    times = QUESTIONS[question]
    ours = timed(lambda: pj.sweep(NET, GRID, engine="fluid", times=times))
    truth, _ = scipy_loop(times, "LSODA", 1e-13)
    markings = np.stack([ours.result[place] for place in NET.places], axis=-1)
    points = markings.shape[0] * markings.shape[1]
    error = np.abs(markings.reshape(points, *truth.shape[1:])[::STRIDE] - truth).max()
    rivals = []
    for method in ["LSODA"] if times is None else ["LSODA", "RK45", "DOP853"]:
        for tolerance in 10.0 ** -np.arange(5, 13):
            paths, seconds = scipy_loop(times, method, tolerance)
            if (its_error := np.abs(paths - truth).max()) <= max(error, 1e-10):
                rivals.append((seconds * points, f"{method}, {tolerance:g}", its_error))
                break
    seconds, *rival = min(rivals)
    return [question, ours.first, ours.best, error, seconds, *rival, seconds / ours.best]


def sweep_of(points: int) -> float:
    grid = {
        "failure": np.linspace(0.005, 0.05, points // 1000),
        "repair": np.linspace(0.05, 0.5, 1000),
    }
    return timed(lambda: pj.sweep(NET, grid, engine="fluid"), repeats=0).first


def calibration(engine: str) -> float:
    """The larger relative error of the two rates."""
    net, truth = pj.example("julvez"), {"mu1": 4.5, "mu3": 0.6}
    result = pj.exact.steady(net.with_params(**truth))
    observed = {name: result[name] for name in ["P1", "P2", "P4", "T1"]}
    fit = pj.fit.params(net, observed, list(truth), engine=engine)
    return max(abs(fit.params[name] / value - 1) for name, value in truth.items())


def run() -> Iterator[Table]:
    columns = [
        "question",
        "first call s",
        "later s",
        "error",
        "SciPy s",
        "with",
        "its error",
        "ratio",
    ]
    yield Table("1,000 fluid points of workshop, k=5", columns, list(map(race, QUESTIONS)))

    runs = {points: isolated(sweep_of, points) for points in (10**4, 10**5, 10**6)}
    rows: list[list[Cell]] = [[n, seconds, p.peak_megabytes] for n, (seconds, p) in runs.items()]
    yield Table("Fluid sweeps, compilation included", ["points", "seconds", "peak MB"], rows)

    fits = {engine: isolated(calibration, engine) for engine in ("exact", "sim")}
    rows = [[engine, process.seconds, error] for engine, (error, process) in fits.items()]
    yield Table("Calibrating julvez in a new process", ["engine", "seconds", "error"], rows)
