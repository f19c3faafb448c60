"""The tank in its three forms: 100,000 runs of 1,000 hours, read at ten times."""

from collections.abc import Iterator

import numpy as np

import petrijax as pj
from benchmarks.harness import isolated, timed

HOURS = np.arange(100, 1001, 100)


def simulate(name: str) -> list[float]:
    net = pj.example(name)
    compiling = timed(lambda: pj.sim.transient(net, HOURS, key=0, replicas=2), repeats=0)
    runs = timed(lambda: pj.sim.transient(net, HOURS, key=0, replicas=100_000), repeats=0)
    return [runs.first, compiling.first]


def run() -> Iterator[pj.Table]:
    rows = []
    for name in ("tank_gspn", "tank_fspn", "tank_heated"):
        seconds, process = isolated(simulate, name)
        rows.append([name, *seconds, process.peak_megabytes])
    yield pj.Table("100,000 runs of the tank", ["net", "seconds", "compile s", "peak MB"], rows)
