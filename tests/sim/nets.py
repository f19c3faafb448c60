"""Nets and checks that the simulator's tests share. Each new wiring costs a compilation."""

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


def assert_agrees(estimate, expected, slack=1e-9):
    """Each expected value lies within 4.5 standard errors: 7 in a million miss by chance."""
    for name in expected.keys():  # noqa: SIM118
        error = abs(estimate[name] - np.asarray(expected[name]))
        assert np.all(error <= 4.5 * estimate.stderr[name] + slack), name
