"""Random nets. A seed gives one structure, which compiles once, and many settings of its values."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

import petrijax as pj

# The decades that the rates of each setting are drawn from. Its time unit is random too.
DECADES = (1, 2, 3, 4, 1, 2, 3, 8, 1, 2, 4, 6)
MARKINGS = 3  # for each structure, since a gradient of the exact engine compiles for each
FEATURES = ("immediate", "inhibitor", "absorbing", "nonlinear", "trap", "open", "guard", "counter")
UP = "P0 <= limit"
HAZARDS = ("{a}*{b}", "{a}*({a} + 1)/2", "{a}/(1 + {a})", "{a}*(0.1 + {b}^n/(2^n + {b}^n))")


class Setting(NamedTuple):
    net: pj.Net
    times: np.ndarray
    direction: dict[str, float]  # of the gradient, in the logarithms of the parameters
    key: int
    patience: float  # the share of its default `max_events` that a simulation gets


def settings(seed: int, patience: float = 1) -> Iterator[Setting]:
    random = np.random.default_rng(seed)
    structure = _structure(seed, random)
    ring = [name for name in structure.params if name.startswith("m")]
    rates = [name for name in structure.params if name.startswith("r")]
    totals = random.integers((1, 3, 6), (4, 7, 13))
    markings = [random.multinomial(total, np.ones(len(ring)) / len(ring)) for total in totals]
    for number, decades in enumerate(DECADES):
        values = 10 ** (random.uniform(-3, 3) + decades * random.uniform(-0.5, 0.5, len(rates)))
        params = dict(zip(rates, values, strict=True)) | {"n": random.uniform(1, 4)}
        tokens = dict(zip(ring, markings[(number + 1) % MARKINGS].tolist(), strict=True))
        # From the first firings to as late as a simulation can follow the quickest transition.
        times = np.array([0.3, 5, 100]) / values.max()
        direction = {name: random.normal() for name in params}
        net = structure.with_params(**params, **tokens, limit=sum(tokens.values()) // 2)
        yield Setting(net, times, direction, 1000 * seed + number, patience)


def _structure(seed: int, random: np.random.Generator) -> pj.Net:
    """A ring with a short cut and a join, one feature in turn, and each other by chance."""
    has = {name for name in FEATURES if random.random() < 0.2} | {FEATURES[seed % len(FEATURES)]}
    ring = [f"P{index}" for index in range(random.integers(3, 5))]
    places: dict[str, Any] = {name: f"m{index}" for index, name in enumerate(ring)}
    params = dict.fromkeys(places.values(), 1.0) | {"n": 2.0, "limit": 0.0}
    transitions: dict[str, dict[str, Any]] = {}

    def some(count: int) -> list[str]:
        return random.choice(ring, count, replace=False).tolist()

    def timed(arcs: str, law: str = "", **keys: Any) -> None:
        rate = f"r{len(transitions)}"
        params[rate] = 1.0
        keys |= {"hazard": f"{rate}*({law})"} if law else {"rate": rate}
        transitions[f"t{len(transitions)}"] = {"arcs": arcs, **keys}

    def immediate(arcs: str) -> None:
        transitions[f"i{len(transitions)}"] = {"arcs": arcs, "weight": random.uniform(0.1, 1)}

    for a, b in zip(ring, ring[1:] + ring[:1], strict=True):
        timed(f"{a} -> {b}", **({"servers": 1} if random.random() < 0.3 else {}))
    a, b, c = some(3)
    timed(f"{a} + {b} -> 2 {c}" if random.random() < 0.5 else f"2 {a} -> {b} + {c}")
    for feature in filter(has.__contains__, FEATURES):
        a, b, c = some(3)
        match feature:
            case "immediate":
                places["Choice"] = 0
                timed(f"{a} -> Choice")
                immediate(f"Choice -> {b}")
                immediate(f"Choice -> {c}")
            case "inhibitor":
                timed(f"{a} -> {b}", inhibit=f"{random.integers(1, 4)} {random.choice([b, c])}")
            case "absorbing":  # either of two ends, in which tokens are lost or go on circling
                places |= {"Lost": 0, "Left": 0, "Right": 0}
                timed(f"{a} -> Lost", inhibit="Lost + Left + Right")
                timed(f"{b} -> Left", inhibit="Lost + Left + Right")
                timed("Left -> Right")
                timed("Right -> Left")
            case "nonlinear":
                for law in random.choice(HAZARDS, 2, replace=False):
                    a, b = some(2)
                    timed(f"{a} -> {b}", law.format(a=a, b=b))
            case "trap":  # entered only when two tokens meet
                places["Held"] = 0
                timed(f"2 {a} -> Held")
                timed(f"Held -> {b} + {c}")
            case "open":
                places["Queue"] = 0
                timed("-> Queue", inhibit="3 Queue")
                timed(f"Queue + {a} -> {b}")
            case "guard":
                timed(f"{a} -> {b}", guard=f"{c} >= 1 and {b} < 3")
            case "counter":
                places["Made"] = 0
                timed(f"{a} -> {b} + Made")
    return pj.Net(name=f"seed {seed}", parameters=params, places=places, transitions=transitions)
