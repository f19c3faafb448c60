"""The exact engine: beside Storm, on ever larger chains, with gradients and with delays.

Storm comes with the `bench` extra. Every solution runs in a fresh process, and its time takes in
the first call's exploration, but not the imports.
"""

import importlib.util
import time
from collections.abc import Iterator
from statistics import geometric_mean
from typing import Any

import jax
import numpy as np

import petrijax as pj
from benchmarks.harness import isolated, label, timed
from petrijax.exact import chain, steady, transient
from petrijax.support.tables import Cell, Table

# Each net, its parameters, and the transition whose throughput is compared.
SMALL = [
    ("manufacturing", {"k": 2}, "T5"),
    ("workshop", {"k": 5}, "T5"),
    ("kanban", {"t": 2}, "enter"),
]
LARGE = [
    ("manufacturing", {"k": 8}, "T5"),
    ("kanban", {"t": 4}, "enter"),
    ("workshop", {"k": 20}, "T5"),
]
# Each net, its parameters, and a transition with the delay that it is given.
DELAYED = [
    ("line", {"cap": 2_500}, "work2", "det(0.9*scale)"),
    ("line", {"cap": 2_500}, "work2", "lognormal(-0.6, scale)"),
    ("workshop", {"k": 8}, "T5", "weibull(1.5, 0.5*scale)"),
]
GROWTH = [
    *[("workshop", {"k": k}, "T5") for k in (11, 21, 39)],
    *[("kanban", {"t": t}, "enter") for t in (5, 6)],
]
MAX_STATES = 12_000_000  # kanban t=6 has more markings than the default allows


def solve(name: str, params: dict[str, int], transition: str) -> dict[str, float]:
    net = pj.example(name, **params)
    start = time.perf_counter()
    result = steady(net, max_states=MAX_STATES)
    value = float(np.asarray(result.throughput)[net.transitions.index(transition)])
    return {"seconds": time.perf_counter() - start, "value": value, "states": result.states}


def prism_program(net: pj.Net, transition: str) -> str:
    """A net of plain `rate` transitions as a CTMC, rewarded by one transition's firing rate."""
    compiled = net.compile()
    lines = ["ctmc", "module net"]
    for place, (bound, tokens) in enumerate(
        zip(chain(net).bounds.values(), net.marking, strict=True)
    ):
        lines.append(f"p{place} : [0..{bound}] init {tokens};")
    for name, rule in zip(net.transitions, net.wiring.rules, strict=True):
        guard = " & ".join(f"p{place} >= {weight}" for place, weight in rule.inputs)
        limits = [f"p{p}" if w == 1 else f"floor(p{p}/{w})" for p, w in rule.inputs]
        if rule.has_servers:
            servers = int(compiled.servers[rule.position])
            limits = ["1"] if servers == 1 else [*limits, str(servers)]
        busy = f"min({', '.join(limits)})" if len(limits) > 1 else limits[0]
        rate = f"{compiled.rates[rule.position]} * {busy}"
        update = " & ".join(f"(p{place}' = p{place} + {step})" for place, step in rule.changes)
        lines.append(f"[] {guard} -> {rate} : {update};")
        if name == transition:
            reward = f"rewards {guard} : {rate}; endrewards"
    return "\n".join([*lines, "endmodule", reward])


def solve_by_storm(name: str, params: dict[str, int], transition: str) -> dict[str, float]:
    storm = importlib.import_module("benchmarks._storm")
    return storm.solve(prism_program(pj.example(name, **params), transition))


def against_storm(size: str, cases: list[tuple[str, dict[str, int], str]]) -> Table:
    has_storm = importlib.util.find_spec("stormpy") is not None
    rows: list[list[Cell]] = []
    ratios = []
    for case in cases:
        ours, process = isolated(solve, *case)
        rows.append([label(*case[:2]), ours["states"], ours["seconds"], process.peak_megabytes])
        if has_storm:
            theirs, _ = isolated(solve_by_storm, *case)
            ratios.append(theirs["seconds"] / ours["seconds"])
            rows[-1] += [theirs["seconds"], ratios[-1], abs(theirs["value"] / ours["value"] - 1)]
    columns = ["net", "states", "seconds", "peak MB"]
    note = "Storm is not installed: pip install '.[bench]'."
    if has_storm:
        columns += ["Storm seconds", "× Storm", "relative difference"]
        note = f"Geometric mean: {geometric_mean(ratios):.1f} times as fast as Storm."
    return Table(f"Exact steady state of {size} chains, built and solved", columns, rows, [note])


def growth() -> Table:
    rows: list[list[Cell]] = []
    for case in GROWTH:
        ours, process = isolated(solve, *case)
        states, seconds = ours["states"], ours["seconds"]
        costs = seconds, 1e6 * seconds / states, process.peak_megabytes
        rows.append([label(*case[:2]), states, *costs, f"{ours['value']:.10f}"])
    columns = ["net", "states", "seconds", "µs a state", "peak MB", "throughput"]
    note = "QComp's reference for kanban t=5 is 0.3071247593."
    return Table("Exact steady state of ever larger chains", columns, rows, [note])


def questions() -> Table:
    net = pj.example("workshop", k=10)

    def long_run(repair: float) -> Any:
        return steady(net.with_params(repair=repair))["T5"]

    def early(repair: float) -> Any:
        return transient(net.with_params(repair=repair), np.linspace(0, 10, 11))["T5"][-1]

    def late(repair: float) -> Any:
        return transient(net.with_params(repair=repair), [1e9])["T5"][0]

    rows: list[list[Cell]] = []
    for question, function in [
        ("steady", long_run),
        ("steady, with gradient", jax.value_and_grad(long_run)),
        ("transient to 10", early),
        ("transient to 10, with gradient", jax.value_and_grad(early)),
        ("transient to 1e9", late),
    ]:
        repairs = iter([0.1, 0.11])
        timing = timed(lambda f=function, repairs=repairs: f(next(repairs)), repeats=1)
        rows.append([question, timing.first, timing.best])
    title = "Exact questions on workshop k=10 (31,944 states)"
    return Table(title, ["question", "first call, seconds", "next call"], rows)


def solve_with_delay(
    name: str, params: dict[str, int], served: str, delay: str
) -> dict[str, float]:
    tables = pj.example(name, **params).to_dict()
    tables["parameters"]["scale"] = 1.0
    arcs = tables["transitions"][served]["arcs"]
    tables["transitions"][served] = {"arcs": arcs, "delay": delay, "servers": 1}
    net, start = pj.Net(**tables), time.perf_counter()
    states = steady(net).states
    seconds = time.perf_counter() - start
    slope = jax.jit(jax.grad(lambda scale: steady(net.with_params(scale=scale))[served]))
    scales = iter([1.0, 1.1])
    gradient = timed(lambda: slope(next(scales)), repeats=1).best
    return {"states": states, "seconds": seconds, "gradient": gradient}


def delays() -> Table:
    rows: list[list[Cell]] = []
    for case in DELAYED:
        ours, process = isolated(solve_with_delay, *case)
        figures = ours["states"], ours["seconds"], ours["gradient"], process.peak_megabytes
        rows.append([label(*case[:2]), case[3], *figures])
    columns = ["net", "delay", "states", "seconds", "gradient, compiled", "peak MB"]
    return Table("Exact steady state with one general clock", columns, rows)


def run() -> Iterator[Table]:
    yield against_storm("small", SMALL)
    yield against_storm("large", LARGE)
    yield growth()
    yield questions()
    yield delays()
