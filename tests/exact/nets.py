"""Nets with known answers, and a plain dense solver to compare with."""

import numpy as np
import scipy.linalg

import petrijax as pj

# One queue, bounded in each of the ways that a net can say so.
ARRIVALS = {
    "inhibitor": {"inhibit": "4 Q", "rate": "lam"},
    "guard": {"guard": "Q < cap", "rate": "lam"},
    "hazard": {"hazard": "lam if Q < cap else 0"},
}


def queue(bound="guard", **params):
    return pj.Net(
        parameters={"lam": 1.0, "mu": 2.0, "cap": 4} | params,
        places={"Q": 0},
        transitions={
            "arrive": {"arcs": "-> Q", **ARRIVALS[bound]},
            "serve": {"arcs": "Q ->", "rate": "mu", "servers": 1},
        },
        measures={"empty": "Q == 0"},
    )


def queue_distribution(load, cap):
    weights = load ** np.arange(cap + 1.0)
    return weights / weights.sum()


def queue_mean(load, cap):
    return queue_distribution(load, cap) @ np.arange(cap + 1)


def switching(tokens, switch, places=4):
    """A ring of infinite servers whose first rate is 1 or 3, by a mode that seldom switches."""
    ring = {
        f"t{i}": {"arcs": f"p{i} -> p{(i + 1) % places}", "rate": 1.0} for i in range(1, places)
    }
    return pj.Net(
        parameters={"switch": switch},
        places={"slow": 1, "fast": 0} | {f"p{i}": 0 if i else tokens for i in range(places)},
        transitions=ring
        | {
            "t0": {"arcs": "p0 -> p1", "hazard": "p0 * (slow + 3*fast)"},
            "speed_up": {"arcs": "slow -> fast", "rate": "switch"},
            "slow_down": {"arcs": "fast -> slow", "rate": "3*switch"},
        },
    )


def retrying(tokens=2):
    """Jobs that pass a loop of immediate transitions, and may be lost for good."""
    return pj.Net(
        parameters={"go": 1.0, "again": 3.0, "loss": 0.2, "done": 2.0},
        places={"Idle": tokens - 1, "U": 1, "V": 0, "W": 0, "Lost": 0, "Spare": 1},
        transitions={
            "start": {"arcs": "Idle -> U", "rate": "go"},
            "step": {"arcs": "U -> V", "weight": 1},
            "back": {"arcs": "V -> U", "weight": "again"},
            "out": {"arcs": "V -> W", "weight": "1 + Idle*go"},
            "lose": {"arcs": "V + Spare -> Lost", "weight": "loss"},
            "keep": {"arcs": "W + Spare -> Idle", "rate": 0.3},
            "finish": {"arcs": "W -> Idle", "rate": "done"},
        },
        measures={"busy": "W > 0"},
    )


def by_matrix_exponential(net, times):
    """The mean markings at each time."""
    chain = pj.exact.chain(net)
    generator = chain.generator.toarray()
    return np.array(
        [chain.initial @ scipy.linalg.expm(generator * t) @ chain.markings for t in times]
    )


def counting(stop=0.0):
    """A machine whose output nothing reads, and which may stop for good."""
    return pj.Net(
        parameters={"stop": stop},
        places={"Idle": 1, "Busy": 0, "Made": 1},
        transitions={
            "start": {"arcs": "Idle -> Busy", "rate": 1},
            "finish": {"arcs": "Busy -> Idle + 2 Made", "rate": 3},
            "halt": {"arcs": "Idle ->", "rate": "stop"},
        },
        measures={
            "gain": "2*Made - Busy",
            "share": "(Made - 1)/(Made - 1 + Busy)",
            "many": "Made > 99",
        },
    )
