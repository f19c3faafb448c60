"""How long each method takes to give every mean marking to a given accuracy."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import petrijax as pj
from benchmarks.harness import label, timed
from petrijax.tables import Cell

NETS = [("manufacturing", {"k": 4}), ("workshop", {"k": 10}), ("kanban", {"t": 3})]
APPROXIMATED = {"manufacturing": [1, 4], "workshop": [1, 4, 8], "julvez": [1, 4]}
PRECISIONS = [1e-3, 3e-4]


def methods(net: pj.Net) -> Iterator[tuple[str, Callable[[], pj.Result]]]:
    for engine in ("exact", "fluid", "moments"):
        yield engine, partial(getattr(pj, engine).steady, net)
    for precision, controls in itertools.product(PRECISIONS, ("none", "linear", "quadratic")):
        options = {"key": 0, "precision": precision, "controls": controls, "budget": 1e10}
        yield f"sim to {precision:.2%}, controls {controls}", partial(pj.sim.steady, net, **options)


def run() -> Iterator[pj.Table]:
    nets = {label(name, params): pj.example(name, **params) for name, params in NETS}
    rows: dict[str, list[Cell]] = {}
    for net in nets.values():
        truth = None
        for name, method in methods(net):
            result, first, best = timed(method, repeats=1)
            truth = result if truth is None else truth
            error = np.abs(result.marking / truth.marking - 1).max()
            seconds = first if name == "exact" else best  # exploring is its work, not compiling
            rows.setdefault(name, [name]).extend(
                [float(f"{seconds:.2g}"), float(f"{100 * error:.2g}")]
            )
    columns = ["method", *(column for name in nets for column in (f"{name}, s", "error, %"))]
    notes = ["The error is the largest of any mean marking. Compile time is left out."]
    yield pj.Table("Time to a given accuracy", columns, list(rows.values()), notes)
    yield approximations()


def approximations() -> pj.Table:
    rows = []
    for name, sizes in APPROXIMATED.items():
        for k in sizes:
            net = pj.example(name, k=k)
            exact = pj.exact.steady(net).throughput
            errors = [
                engine.steady(net).throughput / exact - 1 for engine in (pj.fluid, pj.moments)
            ]
            rows.append([label(name, {"k": k}), *(100 * np.abs(errors).max(axis=1))])
    return pj.Table("The largest error of a throughput, %", ["net", "fluid", "moments"], rows)
