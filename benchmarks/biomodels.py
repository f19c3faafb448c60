"""A sweep of a published SBML model, beside a loop of libroadrunner from the `bench` extra.

The model is the cell cycle of Gardner and others (1998), BIOMD0000000008 in
BioModels. libroadrunner runs at its default tolerances, and at the loosest that match our error.
Errors are relative to each species' largest amount, against libroadrunner at 1e-13.
"""

import importlib
import importlib.util
import itertools
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import petrijax as pj
from benchmarks.harness import timed
from petrijax.support.tables import Cell, Table

MODEL = Path(__file__).parents[2] / "shared" / "public" / "sbml-ode" / "BIOMD0000000008.xml"
GRID = {"V1p": np.linspace(0.5, 1, 32), "V3p": np.linspace(0.2, 0.4, 32)}
POINTS = list(itertools.product(*GRID.values()))
TIMES = np.linspace(0, 100, 11)
STRIDE = 41  # errors are taken at every 41st point


def peer(
    species: tuple[str, ...], points: list[tuple[float, ...]], tolerance: float | None
) -> tuple[np.ndarray, float, float]:
    """The amounts, the seconds with loading, and those of the loop alone."""
    roadrunner = importlib.import_module("roadrunner")
    start = time.perf_counter()
    runner = roadrunner.RoadRunner(str(MODEL))
    runner.timeCourseSelections = list(species)
    if tolerance:
        runner.integrator.relative_tolerance = tolerance
        runner.integrator.absolute_tolerance = tolerance / 100
    loaded, paths = time.perf_counter(), []
    for point in points:
        runner.reset()
        for name, value in zip(GRID, point, strict=True):
            runner[name] = value
        paths.append(np.array(runner.simulate(0, TIMES[-1], len(TIMES))))
    end = time.perf_counter()
    return np.array(paths), end - start, end - loaded


def run() -> Iterator[Table]:
    title = f"{len(POINTS):,} transients of {MODEL.stem}"
    columns = ["solver", "first call s", "later s", "error"]
    if not MODEL.exists() or importlib.util.find_spec("roadrunner") is None:
        note = f"Skipped: it needs {MODEL}, and libroadrunner: pip install '.[bench]'."
        yield Table(title, columns, [], [note])
        return
    net, sample = pj.load(MODEL), POINTS[::STRIDE]
    truth = peer(net.places, sample, 1e-13)[0]

    def error(paths: np.ndarray) -> float:
        return float(np.max(np.abs(paths - truth) / np.abs(truth).max(axis=1, keepdims=True)))

    ours = timed(lambda: pj.sweep(net, GRID, engine="fluid", times=TIMES), repeats=1)
    amounts = np.stack([ours.result[name] for name in net.places], axis=-1)
    own_error = error(amounts.reshape(len(POINTS), *truth.shape[1:])[::STRIDE])
    rows: list[list[Cell]] = [["pj.sweep", ours.first, ours.best, own_error]]
    tolerances = (10.0**-digits for digits in range(6, 13))
    matched = next(
        (t for t in tolerances if error(peer(net.places, sample, t)[0]) <= own_error), 1e-12
    )
    for label, tolerance in ("its defaults", None), (f"{matched:g}", matched):
        paths, first, later = peer(net.places, POINTS, tolerance)
        rows.append([f"libroadrunner at {label}", first, later, error(paths[::STRIDE])])
    yield Table(title, columns, rows)
