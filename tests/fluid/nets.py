"""Nets for the continuous engine's tests, and an independent solver for them.

Each of the two big nets holds several small ones, which speeds switch on, so that they share one
compilation.
"""

import numpy as np
from scipy.integrate import solve_ivp

import petrijax as pj

RATES = pj.loads("""
places = { A = 2, B = 1, C = 0, D = 0, Q = 0 }
[transitions]
ab = { arcs = "A -> B", rate = 0 }
ba = { arcs = "B -> A", rate = 0 }
bc = { arcs = "B -> C", rate = 0 }
cb = { arcs = "C -> B", rate = 0 }
cd = { arcs = "C -> D", rate = 0 }
dc = { arcs = "D -> C", rate = 0 }
arrive = { arcs = "-> Q", rate = 0 }
serve = { arcs = "Q ->", rate = 0, servers = 2 }
split = { arcs = "A -> 2 A", rate = 0 }
[measures]
busy = "Q >= 1"
total = "A + B + C + D"
""")

HAZARDS = pj.loads("""
parameters = { contact = 0.03 }
places = { S = 99, I = 1, R = 0, M = 0 }
[transitions]
infect = { arcs = "S + I -> 2 I", hazard = "contact*S*I" }
recover = { arcs = "I -> R", hazard = "I" }
breed = { arcs = "S -> 2 S", hazard = "S" }
drain = { arcs = "I ->", hazard = "2" }
leak = { arcs = "S -> R", hazard = "sqrt(S)" }
top_up = { arcs = "-> R", hazard = "5 - R" }
make = { arcs = "-> M", hazard = "1" }
pair = { arcs = "2 M ->", hazard = "M*(M - 1)/2" }
""")


def only(net, **speeds):
    """Speeds that are zero but for those named."""
    return np.array([speeds.get(name, 0.0) for name in net.transitions], float)


def scipy_markings(net, speeds, times, start=None):
    """The continuous net of infinite-server transitions, by LSODA."""
    pre, speeds = net.pre, np.asarray(speeds)

    def change(_, marking):
        ratios = np.where(pre > 0, marking[:, None] / np.maximum(pre, 1), np.inf)
        return net.incidence @ (speeds * ratios.min(axis=0))

    start = net.marking if start is None else start
    span = (0, times[-1])
    return solve_ivp(change, span, start, "LSODA", times, rtol=1e-11, atol=1e-13).y.T
