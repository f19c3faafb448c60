"""General delays in the simulator, beside next-event simulation in C and in SimPy.

The net is kanban with one server for each transition, and Weibull delays of shape 2 with the means
of its rates. The yardstick needs gcc, and SimPy comes with the `bench` extra. All three keep the
time averages of the tokens, and the first place's is printed to show that they agree.
"""

import importlib
import importlib.util
import math
import os
import random
import shutil
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

import petrijax as pj
from benchmarks import _c
from benchmarks.harness import isolated, timed
from petrijax.support.tables import Cell, Table

SHAPE = 2

# Each firing has code of its own, which touches only the places and clocks that it can affect.
_PROGRAM = """
static int tokens[PLACES] = MARKING;
static double due[TRANSITIONS], held[PLACES], changed[PLACES], now, exponent;
static uint64_t counter;

static inline double weibull(void) { return pow(-log(splitmix(&counter)), exponent); }

static inline void add(int place, int change) {
    held[place] += tokens[place] * (now - changed[place]);
    changed[place] = now;
    tokens[place] += change;
}

static inline void update(int transition, int is_enabled, double scale) {
    if (!is_enabled) due[transition] = INFINITY;
    else if (due[transition] == INFINITY) due[transition] = now + scale * weibull();
}

int main(void) {
    volatile double shape = SHAPE; /* or the compiler would make a square root of the power */
    exponent = 1 / shape;
    for (int t = 0; t < TRANSITIONS; t++) due[t] = INFINITY;
    START
    clock_t began = clock();
    for (long event = 0; event < EVENTS; event++) {
        int next = 0;
        double soonest = due[0];
        for (int t = 1; t < TRANSITIONS; t++) {
            next = due[t] < soonest ? t : next;
            soonest = due[t] < soonest ? due[t] : soonest;
        }
        now = soonest;
        due[next] = INFINITY;
        switch (next) { FIRINGS }
    }
    printf("%g", EVENTS * (double)CLOCKS_PER_SEC / (clock() - began));
    for (int p = 0; p < PLACES; p++) add(p, 0), printf(" %g", held[p] / now);
}
"""


def scales(net: pj.Net) -> list[float]:
    return [1 / rate / math.gamma(1 + 1 / SHAPE) for rate in net.rates.tolist()]


def kanban() -> pj.Net:
    markovian = pj.example("kanban", t=3)
    tables = markovian.to_dict()
    for spec, scale in zip(tables["transitions"].values(), scales(markovian), strict=True):
        del spec["rate"]
        spec |= {"delay": f"weibull({SHAPE}, {scale})", "servers": 1}
    return pj.Net(**tables)


def affected(net: pj.Net) -> list[list[int]]:
    """For each transition, itself and those that read a place which it changes."""
    touches = abs(net.incidence.T) @ net.pre + np.eye(len(net.transitions))
    return [np.flatnonzero(row).tolist() for row in touches]


def in_c(net: pj.Net, events: int = 20_000_000) -> tuple[float, float]:
    """Events a second, and the mean tokens of the first place."""
    rules = net.wiring.rules
    tests = [" && ".join(f"tokens[{p}] >= {w}" for p, w in rule.inputs) for rule in rules]
    updates = [f"update({t}, {tests[t]}, {scale});" for t, scale in enumerate(scales(net))]
    firings = []
    for rule, others in zip(rules, affected(net), strict=True):
        code = [f"add({place}, {change});" for place, change in rule.changes]
        code += [updates[other] for other in others]
        firings.append(f"case {rule.position}: {' '.join(code)} break;")
    macros = {
        "PLACES": len(net.places),
        "TRANSITIONS": len(rules),
        "EVENTS": events,
        "SHAPE": SHAPE,
        "MARKING": _c.initialiser(net.marking.tolist()),
        "START": " ".join(updates),
        "FIRINGS": " ".join(firings),
    }
    speed, mean, *_ = _c.run(_PROGRAM, macros)
    return speed, mean


def in_simpy(net: pj.Net, horizon: float = 200_000) -> tuple[float, float]:
    """As `in_c`. Timeouts with callbacks are SimPy's quickest way; a dropped one is ignored."""
    env, draw = importlib.import_module("simpy").Environment(), random.Random(0).weibullvariate
    rules, others, scale = net.wiring.rules, affected(net), scales(net)
    changes, tokens = [rule.changes for rule in rules], net.marking.tolist()
    held, changed, firings = [0.0] * len(tokens), [0.0] * len(tokens), [0] * len(rules)
    clocks: list[Any] = [None] * len(rules)

    def update(t: int) -> None:
        if any(tokens[place] < weight for place, weight in rules[t].inputs):
            clocks[t] = None
        elif clocks[t] is None:
            clocks[t] = env.timeout(draw(scale[t], SHAPE), value=t)
            clocks[t].callbacks.append(fire)

    def fire(timeout: Any) -> None:
        t, now = timeout.value, env.now
        if clocks[t] is not timeout:
            return
        clocks[t] = None
        firings[t] += 1
        for place, change in changes[t]:
            held[place] += tokens[place] * (now - changed[place])
            changed[place] = now
            tokens[place] += change
        for other in others[t]:
            update(other)

    for t in range(len(rules)):
        update(t)
    start = time.perf_counter()
    env.run(until=horizon)
    return sum(firings) / (time.perf_counter() - start), held[0] / changed[0]


def simulate(replicas: int, horizon: float) -> dict[str, float]:
    net = kanban()
    timing = timed(lambda: pj.sim.steady(net, key=0, replicas=replicas, horizon=horizon))
    return {
        "speed": int(timing.result.events) / timing.best,
        "mean": float(timing.result.marking[0]),
        "compiling": timing.first - timing.best,
    }


def against_c() -> Table:
    net, found = kanban(), {}
    if shutil.which("gcc"):
        found["C, one core"] = *in_c(net), None
    if importlib.util.find_spec("simpy"):
        found["SimPy"] = *in_simpy(net), None
    for name, cores in ("one core", 1), (f"{os.cpu_count()} cores", None):
        found[f"petrijax, {name}"] = (*isolated(simulate, 4096, 4000, cores=cores)[0].values(),)
    c = found.get("C, one core", (None,))[0]
    rows: list[list[Cell]] = [
        [name, speed / 1e6, speed / c if c else None, *rest]
        for name, (speed, *rest) in found.items()
    ]
    return Table(
        "Delays: kanban t=3 with Weibull delays",
        ["simulator", "M events/s", "x C", f"mean of {net.places[0]}", "compile s"],
        rows,
        ["petrijax: 4,096 replicas, horizon 4,000, 64 bits, with the choice of the warm-up."],
    )


def memory() -> Table:
    rows: list[list[Cell]] = [
        [horizon, isolated(simulate, 256, horizon)[1].peak_megabytes] for horizon in (1000, 30_000)
    ]
    return Table("Delays: memory, with 256 replicas", ["horizon", "peak MB"], rows)


def run() -> Iterator[Table]:
    for table in against_c, memory:
        yield table()
