"""Repairable systems, for the benchmark and the tests of rare failures."""

import numpy as np

import petrijax as pj


def random_system(seed: int, most_classes: int = 3) -> pj.Net:
    """Classes of components with unequal rates. The measure `works` says when they suffice.

    A class may have passive spares, share its load, fail in pairs, or fail only under the load of
    a queue. Its repairs are concurrent, or wait for a crew that all the classes share.
    """
    random = np.random.default_rng(seed)
    places = {"crews": int(random.integers(1, 3)), "jobs": 0}
    transitions: dict[str, dict] = {
        "arrive": {"arcs": "-> jobs", "inhibit": "3 jobs", "rate": 2},
        "serve": {"arcs": "jobs ->", "rate": 3, "servers": 1},
    }
    classes = int(random.integers(1, most_classes + 1))
    structure = random.choice(["series", "parallel", "pooled"])
    conditions, working = [], []
    for c in range(classes):
        count = int(random.integers(2, 6) if structure == "series" else random.integers(1, 4))
        need = int(random.integers(1, max(count - 1, 2)))
        depth = (count - need + 1) * (1 if structure == "series" else classes)
        repair = 10 ** random.uniform(-1, 1)
        failure = repair * 10 ** (-12 / max(depth, 2) + random.uniform(-0.7, 0.7))
        places |= {f"up{c}": count, f"down{c}": 0}
        fail: dict = {"arcs": f"up{c} -> down{c}"}
        mended = f"up{c}"
        match random.choice(["active", "passive", "switched", "shared", "paired", "loaded"]):
            case "active":
                fail["rate"] = failure
            case "passive":
                fail |= {"rate": failure, "servers": need}
            case "switched":
                fail["rate"], mended = failure, f"spare{c}"
                places |= {f"up{c}": 0, mended: count}
                switch = {"arcs": f"{mended} -> up{c}", "inhibit": f"{need} up{c}", "weight": 1}
                transitions[f"switch{c}"] = switch
            case "shared":
                fail["hazard"] = f"{failure} * up{c} * 2**down{c}"
            case "paired":
                fail["rate"] = failure
                pair = {"arcs": f"2 up{c} -> 2 down{c}", "rate": 3 * failure**2 / repair}
                transitions[f"pair{c}"] = pair
            case _:
                fail["hazard"] = f"{failure} * up{c} * jobs"
        transitions[f"fail{c}"] = fail
        if random.random() < 0.5:
            transitions[f"mend{c}"] = {"arcs": f"down{c} -> {mended}", "rate": repair}
        else:
            places[f"shop{c}"] = 0
            start = {"arcs": f"down{c} + crews -> shop{c}", "weight": random.uniform(1, 3)}
            transitions[f"start{c}"] = start | {"priority": int(random.integers(1, 3))}
            transitions[f"mend{c}"] = {"arcs": f"shop{c} -> {mended} + crews", "rate": repair}
        conditions.append(f"up{c} >= {need}")
        working.append(f"up{c}")
    works = {
        "series": " and ".join(conditions),
        "parallel": " or ".join(conditions),
        "pooled": " + ".join(working) + " >= 1",
    }[structure]
    return pj.Net(places=places, transitions=transitions, measures={"works": works})


def independent_groups(groups: int, size: int, need: int, ratio: float) -> tuple[pj.Net, float]:
    """Groups in series, of `size` components that all differ; and the exact unavailability.

    A component's failure rate is about `ratio` times its repair rate.
    """
    random = np.random.default_rng(0)
    places, transitions, conditions, log_availability = {}, {}, [], 0.0
    for group in range(groups):
        names, failed = [f"{group}_{index}" for index in range(size)], np.ones(1)
        for name in names:
            repair = random.uniform(0.5, 2)
            odds = ratio * 10 ** random.uniform(-0.5, 0.5)
            places |= {f"up{name}": 1, f"down{name}": 0}
            transitions[f"fail{name}"] = {"arcs": f"up{name} -> down{name}", "rate": odds * repair}
            transitions[f"mend{name}"] = {"arcs": f"down{name} -> up{name}", "rate": repair}
            failed = np.convolve(failed, [1 / (1 + odds), odds / (1 + odds)])
        conditions.append(" + ".join(f"up{name}" for name in names) + f" >= {need}")
        log_availability += np.log1p(-failed[size - need + 1 :].sum())
    measures = {"works": " and ".join(conditions)}
    net = pj.Net(places=places, transitions=transitions, measures=measures)
    return net, -np.expm1(log_availability)
