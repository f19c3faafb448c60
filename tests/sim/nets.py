"""Nets and checks that the simulator's tests share. Each new wiring costs a compilation."""

import re
import tomllib
from collections import Counter
from functools import partial

import jax
import numpy as np

import petrijax as pj

QUEUE = pj.loads("""
parameters = { arrival = 1, service = 2, room = 1e9, cost = 3 }
places = { Q = 0 }
measures = { busy = "Q > 0", bill = "cost * Q" }
[transitions]
arrive = { arcs = "-> Q", rate = "arrival", guard = "Q < room" }
serve = { arcs = "Q ->", rate = "service", servers = 1 }
""")

# A token that circles between A and B, and may leave for C, then D, and come back.
MODES = pj.loads("""
parameters = { tokens = 1 }
places = { A = "tokens", B = 0, C = 0, D = 0 }
[transitions]
ab = { arcs = "A -> B", rate = 1 }
ba = { arcs = "B -> A", rate = 1 }
ac = { arcs = "A -> C", rate = 0 }
ca = { arcs = "C -> A", rate = 0 }
cd = { arcs = "C -> D", rate = 0 }
dc = { arcs = "D -> C", rate = 0 }
""")

# Jobs pass a test with a weight that reads the marking, or are tried again at once.
RETRIES = pj.loads("""
parameters = { speed = 2, crowding = 0.5, retry = 3, bonus = 1, leave = 1 }
places = { Idle = 3, U = 0, V = 0, W = 0 }
measures = { reward = "bonus * W**2" }
[transitions]
go = { arcs = "Idle -> U", rate = 1 }
step = { arcs = "U -> V", weight = 1 }
back = { arcs = "V -> U", weight = "retry" }
out = { arcs = "V -> W", weight = "leave * (1 + crowding * W)" }
done = { arcs = "W -> Idle", hazard = "speed * W / (1 + crowding * W)" }
""")


def ring(size):
    """One token in each place of a ring, which is also the mean in the long run."""
    pre = np.eye(size, dtype=int)
    return pj.Net.from_matrices(pre, np.roll(pre, 1, axis=0), [1] * size, [1] * size)


def side_by_side(cases):
    """One net of all the cases' nets, so one compilation. Each name gets its case's number."""
    tables = {}
    for number, case in enumerate(cases):
        own = tomllib.loads(case["model"])
        names = "|".join(name for table in own.values() for name in table)
        renamed = re.sub(rf"\b({names})\b", rf"\1_{number}", case["model"])
        for key, table in tomllib.loads(renamed).items():
            tables[key] = tables.get(key, {}) | table
    return pj.Net(**tables)


def assert_agrees(estimate, expected, slack=1e-9):
    """Each expected value lies within 4.5 standard errors: 7 in a million miss by chance."""
    for name in expected.keys():  # noqa: SIM118
        error = abs(estimate[name] - np.asarray(expected[name]))
        assert np.all(error <= 4.5 * estimate.stderr[name] + slack), name


def launches(simulate, folder):
    """How many operations XLA's runtime starts, by its profiler, in a call that is compiled."""

    def is_launch(event):
        return "hlo_op" in dict(event.stats)

    with jax.profiler.trace(folder):
        jax.block_until_ready(simulate())
    profile = jax.profiler.ProfileData.from_file(str(next(folder.rglob("*.xplane.pb"))))
    events = (event for plane in profile.planes for line in plane.lines for event in line.events)
    return Counter(event.name.partition(".")[0] for event in events if is_launch(event))


def assert_one_function(net, folder):
    """A hundred times the events start no more operations, so no step leaves the function."""

    def simulate(horizon):
        return pj.sim.steady(net, key=0, replicas=64, warmup=0, horizon=horizon, controls="none")

    simulate(1)
    short, long = (launches(partial(simulate, time), folder / str(time)) for time in (1, 100))
    # It runs for the warm-up and each half of the horizon. Newer XLA puts all three in one call,
    # and on a wide net keeps only the loop over the blocks outside it.
    assert short["jit_one_function_"] == 3 or (short["call"] and short["while"] <= 1)
    assert long == short
