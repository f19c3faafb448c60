"""How long each method takes to give every mean marking to a given accuracy."""

import itertools
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import petrijax as pj
from benchmarks.harness import timed
from petrijax.tables import Cell

NETS = [("manufacturing", {"k": 4}), ("workshop", {"k": 10}), ("kanban", {"t": 3})]
PRECISIONS = [1e-2, 1e-3, 3e-4]


def methods(net: pj.Net) -> Iterator[tuple[str, Callable[[], pj.Result]]]:
    for engine in ("exact", "fluid", "moments"):
        yield engine, partial(getattr(pj, engine).steady, net)
    for precision, controls in itertools.product(PRECISIONS, ("none", "linear", "quadratic")):
        options = {"key": 0, "precision": precision, "controls": controls, "budget": 1e10}
        yield f"sim to {precision:.2%}, controls {controls}", partial(pj.sim.steady, net, **options)


def run() -> Iterator[pj.Table]:
    nets = {
        f"{name} {key}={value}": pj.example(name, **params)
        for name, params in NETS
        for key, value in params.items()
    }
    rows: dict[str, list[Cell]] = {}
    for net in nets.values():
        truth = None
        for label, method in methods(net):
            result, first, best = timed(method, repeats=1)
            truth = result if truth is None else truth
            error = np.abs(result.marking / truth.marking - 1).max()
            seconds = first if label == "exact" else best  # exploring is its work, not compiling
            rows.setdefault(label, [label]).extend(
                [float(f"{seconds:.2g}"), float(f"{100 * error:.2g}")]
            )
    columns = ["method", *(column for name in nets for column in (f"{name}, s", "error, %"))]
    notes = ["The error is the largest of any mean marking. Compile time is left out."]
    yield pj.Table("Time to a given accuracy", columns, list(rows.values()), notes)
