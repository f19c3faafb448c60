"""Wide nets, beside C that updates only what a firing touches and keeps a binary tree of sums."""

import shutil
from collections.abc import Iterator

import numpy as np

import petrijax as pj
from benchmarks import _c
from benchmarks.harness import isolated, timed
from petrijax.support.tables import Cell, Table

# Each transition takes a token from ARCS places, and gives one to as many others.
_PROGRAM = """
static const int takes[][ARCS] = TAKES, gives[][ARCS] = GIVES, from[] = FROM, touches[] = TOUCHES;
static const double rate[] = RATES;
static int tokens[PLACES] = MARKING;
static double sums[2 * LEAVES], held[PLACES], changed[PLACES], now;

static inline void update(int t) {
    int degree = tokens[takes[t][0]];
    for (int arc = 1; arc < ARCS; arc++) degree = least(degree, tokens[takes[t][arc]]);
    double value = rate[t] * degree;
    if (value == sums[LEAVES + t]) return;
    for (int node = LEAVES + t; node; node >>= 1) sums[node] = value, value += sums[node ^ 1];
}

static inline void add(int place, int change) {
    held[place] += tokens[place] * (now - changed[place]);
    changed[place] = now;
    tokens[place] += change;
}

int main(void) {
    uint64_t counter = 0;
    for (int t = 0; t < TRANSITIONS; t++) update(t);
    clock_t began = clock();
    for (long event = 0; event < EVENTS; event++) {
        now -= log(splitmix(&counter)) / sums[1];
        double target = sums[1] * splitmix(&counter);
        int node = 1;
        while (node < LEAVES) {
            int is_past = target >= sums[node *= 2];
            target -= is_past * sums[node];
            node += is_past;
        }
        int t = node - LEAVES;
        for (int arc = 0; arc < ARCS; arc++) add(takes[t][arc], -1), add(gives[t][arc], 1);
        for (int entry = from[t]; entry < from[t + 1]; entry++) update(touches[entry]);
    }
    printf("%g %g", EVENTS * (double)CLOCKS_PER_SEC / (clock() - began), held[0] / now);
}
"""

# Places, transitions, and a horizon of some 100,000 events.
NETS = {
    "ring of 200": (200, 200, 500),
    "ring of 2,000": (2000, 2000, 50),
    "ring of 10,000": (10_000, 10_000, 10),
    "2,000 transitions among 500 places": (500, 2000, 10),
}


def arcs(places: int, transitions: int) -> tuple[np.ndarray, np.ndarray]:
    """A ring, or else random transitions of two places to two others, each with its reverse."""
    if places == transitions:
        return np.arange(places)[:, None], np.roll(np.arange(places), -1)[:, None]
    random = np.random.default_rng(0)
    ends = np.array([random.choice(places, 4, replace=False) for _ in range(transitions // 2)])
    return np.vstack([ends[:, :2], ends[:, 2:]]), np.vstack([ends[:, 2:], ends[:, :2]])


def tokens_each(places: int, transitions: int) -> int:
    return 1 if places == transitions else 5


def in_c(places: int, transitions: int) -> float:
    takes, gives = arcs(places, transitions)
    readers = [np.flatnonzero((takes == place).any(axis=1)) for place in range(places)]
    touches = [
        np.unique(np.hstack([readers[p] for p in ends])) for ends in np.hstack([takes, gives])
    ]
    lists = {"TAKES": map(_c.initialiser, takes), "GIVES": map(_c.initialiser, gives)}
    lists |= {"FROM": np.cumsum([0, *map(len, touches)]), "TOUCHES": np.hstack(touches)}
    lists |= {"RATES": [1] * transitions, "MARKING": [tokens_each(places, transitions)] * places}
    macros = {"PLACES": places, "TRANSITIONS": transitions, "ARCS": takes.shape[1]}
    macros |= {"LEAVES": 2 ** (transitions - 1).bit_length(), "EVENTS": 3_000_000}
    return _c.run(_PROGRAM, macros | {name: _c.initialiser(each) for name, each in lists.items()})[
        0
    ]


def simulate(places: int, transitions: int, horizon: float) -> tuple[float, float]:
    """Events a second, and the seconds of compiling."""
    sides = [
        [" + ".join(f"P{p}" for p in row) for row in side] for side in arcs(places, transitions)
    ]
    net = pj.Net(
        places={f"P{place}": tokens_each(places, transitions) for place in range(places)},
        transitions={
            f"T{index}": {"arcs": " -> ".join(ends), "rate": 1}
            for index, ends in enumerate(zip(*sides, strict=True))
        },
    )
    timing = timed(lambda: pj.sim.steady(net, key=0, replicas=128, warmup=0, horizon=horizon), 1)
    return int(timing.result.events) / timing.best, timing.first - timing.best


def react(places: int, transitions: int, decades: float) -> list[float]:
    """Seconds of the first and a later transient of mass action, with rates over some decades."""
    random, (takes, gives) = np.random.default_rng(0), arcs(places, transitions)
    rates = np.tile(10 ** random.uniform(0, decades, transitions // 2), 2)
    net = pj.Net(
        places={f"P{place}": int(random.integers(20)) for place in range(places)},
        transitions={
            f"T{index}": {"arcs": f"P{a} + P{b} -> P{c} + P{d}", "mass_action": rate / 10}
            for index, ((a, b), (c, d), rate) in enumerate(
                zip(
                    takes,
                    gives,
                    (rates * random.uniform(0.5, 2, transitions)).tolist(),
                    strict=True,
                )
            )
        },
    )
    return list(timed(lambda: pj.fluid.transient(net, [0.1, 1, 10]), 1)[1:])


def fluid() -> Table:
    rows: list[list[Cell]] = []
    for size in (500, 2000, 0), (500, 2000, 6), (2000, 6000, 0):
        seconds, process = isolated(react, *size)
        rows.append([*size, *seconds, process.peak_megabytes])
    columns = ["places", "transitions", "decades", "first s", "later s", "peak MB"]
    return Table("Wide nets: a fluid transient", columns, rows)


def simulation() -> Table:
    rows: list[list[Cell]] = []
    for name, (places, transitions, horizon) in NETS.items():
        (speed, compiling), process = isolated(simulate, places, transitions, horizon)
        c = in_c(places, transitions) if shutil.which("gcc") else None
        rows.append([name, speed / 1e6, c and speed / c, compiling, process.peak_megabytes])
    columns = ["net", "M events/s", "x C", "compile s", "peak MB"]
    return Table("Wide nets: 128 replicas, as a multiple of one core of C", columns, rows)


def run() -> Iterator[Table]:
    yield simulation()
    yield fluid()
