"""Importance sampling beside exact answers, on systems that are down about one part in 10¹²."""

from collections.abc import Iterator

import numpy as np

import petrijax as pj
from benchmarks._systems import independent_groups, random_system
from benchmarks.harness import isolated, timed

SYSTEMS = 40
# Groups in series, the components of each, how many of them must work, and failure over repair.
GROUPS = [(3, 6, 3, 5e-4), (10, 4, 1, 5e-4), (1, 30, 24, 2e-3)]


def compare(net: pj.Net, exact: dict[str, float]) -> list[float]:
    """The seconds, then the worst relative error, and the worst error in standard errors."""
    estimate, seconds, _ = timed(lambda: pj.sim.reliability(net, "works", key=0, rare=True), 0)
    errors = [
        abs(estimate[name] - value) / np.array([value, estimate.stderr[name]])
        for name, value in exact.items()
    ]
    return [seconds, *np.max(errors, axis=0).tolist()]


def random_systems() -> list[float]:
    figures = []
    for net in map(random_system, range(SYSTEMS)):
        exact = pj.exact.reliability(net, "works")
        figures.append(compare(net, {name: exact[name] for name in ("unavailability", "mttf")}))
    return np.max(figures, axis=0).tolist()


def groups(*shape: float) -> list[float]:
    net, unavailability = independent_groups(*shape)
    return compare(net, {"unavailability": unavailability})


def run() -> Iterator[pj.Table]:
    runs = {f"the worst of {SYSTEMS} random systems": isolated(random_systems)}
    for shape in GROUPS:
        runs["{0} × {2} out of {1}, all unlike".format(*shape)] = isolated(groups, *shape)
    rows = [
        [name, seconds, 100 * error, score, process.peak_megabytes]
        for name, ((seconds, error, score), process) in runs.items()
    ]
    columns = ["system", "seconds", "error, %", "in standard errors", "peak MB"]
    yield pj.Table("Rare failures", columns, rows)
