"""How long each method takes to give every mean marking to a given accuracy."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import petrijax as pj
from benchmarks.harness import Timing, label, timed
from petrijax.support.tables import Cell

NETS = [("manufacturing", {"k": 4}), ("workshop", {"k": 10}), ("kanban", {"t": 3})]
APPROXIMATED = {"manufacturing": [1, 4], "workshop": [1, 4, 8], "julvez": [1, 4]}
PRECISIONS = [1e-2, 1e-3]


def methods(net: pj.Net) -> Iterator[tuple[str, Timing]]:
    """The first call of the exact engine is its work; for the others it is compiling."""
    yield "exact", timed(partial(pj.exact.steady, net), repeats=0)
    for engine in ("fluid", "moments"):
        yield engine, timed(partial(getattr(pj, engine).steady, net))
    for controls in ("none", "linear", "quadratic"):
        simulate = partial(pj.sim.steady, net, key=0, controls=controls, budget=1e10)
        simulate(precision=1)
        for precision in PRECISIONS:
            timing = timed(partial(simulate, precision=precision), repeats=0)
            yield f"sim to {precision:.1%}, controls {controls}", timing


def run() -> Iterator[pj.Table]:
    nets = {label(name, params): pj.example(name, **params) for name, params in NETS}
    rows: dict[str, list[Cell]] = {}
    for net in nets.values():
        truth = None
        for name, (result, _, seconds) in methods(net):
            truth = result if truth is None else truth
            error = np.abs(result.marking / truth.marking - 1).max()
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
