"""Tau-leaping beside the direct method, on an epidemic of a million people."""

import warnings
from collections.abc import Iterator
from functools import partial

import numpy as np

import petrijax as pj
from benchmarks.harness import timed
from petrijax.support.tables import Cell, Table

TIMES = np.arange(20, 161, 20)


def run() -> Iterator[Table]:
    warnings.filterwarnings("ignore", "this simulation needs")
    simulate = partial(pj.sim.transient, pj.example("sir", people=10**6), key=0, replicas=1024)
    simulate(TIMES * 0)  # which compiles
    direct = timed(partial(simulate, TIMES), repeats=0)
    rows: list[list[Cell]] = [["direct", direct.best, 1, None, None, None]]
    for tolerance in 0.003, 0.01, 0.03, 0.1:
        leap = timed(partial(simulate, TIMES, method="leap", tolerance=tolerance))
        pairs = (leap.result, direct.result), (leap.result.std, direct.result.std)
        errors = [100 * abs(ours.marking / theirs.marking - 1).max() for ours, theirs in pairs]
        noise = np.hypot(leap.result.stderr.marking, direct.result.stderr.marking)
        gap = (abs(leap.result.marking - direct.result.marking) / noise).max()
        rows.append([f"leap, {tolerance}", leap.best, direct.best / leap.best, *errors, gap])
    columns = ["method", "seconds", "x direct", "mean, %", "deviation, %", "in standard errors"]
    note = "1,024 replicas. The largest differences from the direct method, at eight times."
    yield Table("Leaping: sir with a million people", columns, rows, [note])
