"""The simulator: beside C and rebop, on many replicas, and with gradients.

The yardstick needs gcc, and rebop comes with the `bench` extra. Speeds are of a later call than
the first, which compiles, and count all that the call does, the choice of the warm-up too.
"""

import importlib
import importlib.util
import os
import shutil
import time
from collections.abc import Iterator
from functools import partial
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np

import petrijax as pj
from benchmarks import _yardstick
from benchmarks.harness import isolated, label, timed
from petrijax.support.tables import Cell, Table

CONTEST = [("manufacturing", {"k": 4}), ("workshop", {"k": 10}), ("julvez", {"k": 4})]
CONTROLLED = [("manufacturing", {"k": 3}), ("workshop", {"k": 5}), ("kanban", {"t": 2})]
COVERED = [("workshop", {"k": 5}), ("manufacturing", {"k": 4}), ("redundancy", {})]
GROWTH = [
    ("kanban", {"t": 2}, {"replicas": 1024, "horizon": 20}),
    ("manufacturing", {"k": 4}, {"replicas": 100_000, "horizon": 10}),
    ("manufacturing", {"k": 4}, {"replicas": 1_000_000, "horizon": 10}),
    ("manufacturing", {"k": 4}, {"replicas": 1024, "horizon": 1000}),
    ("manufacturing", {"k": 4}, {"replicas": 1024, "horizon": 10_000}),
]


def simulate(name: str, params: dict[str, int], options: dict[str, Any]) -> dict[str, float]:
    net = pj.example(name, **params)
    timing = timed(lambda: pj.sim.steady(net, key=0, **options))
    speed = int(timing.result.events) / timing.best
    return {"speed": speed, "seconds": timing.best, "first": timing.first}


def speed_of_c(net: pj.Net, yardstick: Any = _yardstick.scalar) -> float | None:
    return yardstick(net) if shutil.which("gcc") else None


def speed_of_rebop(net: pj.Net) -> float | None:
    """Mass action on the same arcs, with one more species to count the events."""
    if not importlib.util.find_spec("rebop"):
        return None
    system = importlib.import_module("rebop").Gillespie()
    for rate, takes, gives in zip(net.rates.tolist(), net.pre.T, net.post.T, strict=True):
        reactants, products = (np.repeat(net.places, arcs).tolist() for arcs in (takes, gives))
        system.add_reaction(rate, reactants, [*products, "events"])
    initial = dict(zip(net.places, net.marking.tolist(), strict=True))
    start = time.perf_counter()
    counts = system.run(initial, tmax=2e5, nb_steps=1, rng=0)
    return int(counts["events"][-1]) / (time.perf_counter() - start)


def _ratio(speed: float | None, yardstick: float | None) -> float | None:
    return speed / yardstick if speed and yardstick else None


def against_c() -> Table:
    rows: list[list[Cell]] = []
    options, ratios = {"replicas": 4096, "horizon": 2000}, []
    for name, params in CONTEST:
        net = pj.example(name, **params)
        one, every = (isolated(simulate, name, params, options, cores=n)[0] for n in (1, None))
        c = speed_of_c(net)
        peers = speed_of_c(net, _yardstick.ceiling), speed_of_rebop(net)
        ratios.append([_ratio(speed, c) for speed in (*peers, one["speed"], every["speed"])])
        compiling = every["first"] - every["seconds"]
        rows.append([label(name, params), _ratio(c, 1e6), *ratios[-1], compiling])
    means = [geometric_mean(each) if all(each) else None for each in zip(*ratios, strict=True)]
    return Table(
        "Simulation: events a second, as a multiple of one core of C",
        [
            "net",
            "C, millions",
            "ceiling",
            "rebop",
            "one core",
            f"{os.cpu_count()} cores",
            "compile s",
        ],
        [*rows, ["geometric mean", None, *means, None]],
        ["4,096 replicas, horizon 2,000, 64 bits. rebop keeps no time averages."],
    )


def growth() -> Table:
    rows: list[list[Cell]] = []
    for name, params, options in GROWTH:
        run, process = isolated(simulate, name, params, options | {"warmup": 0})
        costs = [run["first"], run["seconds"], process.peak_megabytes]
        rows.append([label(name, params), *options.values(), run["speed"] / 1e6, *costs])
    columns = ["net", "replicas", "horizon", "M events/s", "first s", "later s", "peak MB"]
    return Table("Simulation: growth with replicas and horizon", columns, rows)


def control_variates(keys: int = 20) -> Table:
    rows: list[list[Cell]] = []
    for name, params in CONTROLLED:
        net = pj.example(name, **params)
        exact, warmup = pj.exact.steady(net).marking, pj.sim.steady(net, key=0).warmup
        errors, seconds = [], []
        for controls in "none", "linear", "quadratic":
            options = {"replicas": 1024, "horizon": 500, "warmup": warmup, "controls": controls}
            runs = [timed(lambda: pj.sim.steady(net, key=key, **options), 0) for key in range(keys)]  # noqa: B023
            errors.append(np.mean([((run.result.marking - exact) ** 2).sum() for run in runs]))
            seconds.append(np.median([run.first for run in runs]))
        gains, costs = errors[0] / np.array(errors[1:]), np.array(seconds[1:]) / seconds[0]
        rows.append([label(name, params), *gains, *costs])
    return Table(
        "Control variates: division of the marking's squared error, and multiple of the time",
        ["net", "linear gain", "quadratic gain", "linear time", "quadratic time"],
        rows,
        [f"Against plain time averages: 1,024 replicas, horizon 500, {keys} keys."],
    )


def time_to_precision(precision: float = 1e-3) -> Table:
    rows: list[list[Cell]] = []
    for name, params in [*CONTROLLED, ("julvez", {"k": 4}), ("line", {}), ("jackson", {})]:
        simulate = partial(pj.sim.steady, pj.example(name, **params), key=0, precision=precision)
        runs = [timed(partial(simulate, controls=c), 1) for c in ("linear", "quadratic", "auto")]
        rows.append([label(name, params), *(run.best for run in runs), runs[-1].result.controls])
    title = f"Control variates: seconds to a precision of {precision}"
    return Table(title, ["net", "linear", "quadratic", "auto", "which chose"], rows)


def compiled(splits: bool) -> float:
    """The speed under the caller's jit, as a share of a plain call's."""
    if splits:
        pj.sim.use_all_cores()
    net = pj.example("workshop", k=10)
    simulate = partial(pj.sim.steady, key=0, replicas=4096, warmup=100, horizon=2000)
    return timed(partial(simulate, net)).best / timed(partial(jax.jit(simulate), net)).best


def under_jit() -> Table:
    rows: list[list[Cell]] = [[isolated(compiled, splits)[0] for splits in (False, True)]]
    title = "Simulation under jit, as a share of a plain call's speed"
    return Table(title, ["by default", "after use_all_cores"], rows)


def gradient_cost(net: pj.Net) -> float:
    def throughput(rates: jax.Array) -> jax.Array:
        moved = net.with_rates(rates)
        return pj.sim.steady(moved, key=0, replicas=2048, warmup=100, horizon=1000).throughput[0]

    plain, gradient = jax.jit(throughput), jax.jit(jax.grad(throughput))
    return timed(lambda: gradient(net.rates)).best / timed(lambda: plain(net.rates)).best


def gradients() -> Table:
    rows = [
        [label(name, params), gradient_cost(pj.example(name, **params))]
        for name, params in CONTROLLED
    ]
    return Table("Simulation: the gradient for all rates", ["net", "x the value's time"], rows)


def coverage(keys: int = 1000) -> Table:
    """A small net's quantities move together, so 100 keys would scatter by 2 in 100."""
    rows: list[list[Cell]] = []
    for name, params in COVERED:
        net = pj.example(name, **params)
        exact = jax.device_get(pj.exact.steady(net))
        counts = dict.fromkeys(exact, 0)
        for key in range(keys):
            estimate = jax.device_get(pj.sim.steady(net, key=key, replicas=512))
            for quantity in counts:
                low, high = estimate.interval(quantity)
                counts[quantity] += int(low <= exact[quantity] <= high)
        shares = 100 * np.array([*counts.values()]) / keys
        rows.append([label(name, params), shares.mean(), shares.min()])
    title = f"The 95% intervals that cover the exact value, of {keys} keys at 512 replicas, %"
    return Table(title, ["net", "mean over quantities", "worst quantity"], rows)


def run() -> Iterator[Table]:
    for table in (
        against_c,
        growth,
        control_variates,
        time_to_precision,
        under_jit,
        coverage,
        gradients,
    ):
        yield table()
