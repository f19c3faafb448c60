"""Which immediate transitions compete for tokens, and which feed each other."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse.csgraph import connected_components

from petrijax.model import Rule, Wiring

Pairs = Bool[np.ndarray, "immediate immediate"]


class Conflicts(NamedTuple):
    """The subnet of immediate transitions, over the `consumed` places that some of them drain.

    A conflict set is a group of transitions that are linked by common inputs. An input place that
    no immediate transition drains is only tested, and acts as a guard does.
    """

    transitions: Int[np.ndarray, " immediate"]
    consumed: Int[np.ndarray, " consumed"]
    pre: Float[np.ndarray, "consumed immediate"]
    post: Float[np.ndarray, "consumed immediate"]
    tests: Bool[np.ndarray, "places immediate"]
    is_gated: Bool[np.ndarray, " immediate"]  # by an inhibitor, a guard or a tested place
    shares_input: Pairs
    yields_to: Pairs  # the second is in the conflict set of the first, at a higher priority
    shares_gate: Pairs  # at one priority, their gates are linked by the places that they read
    gate_rank: Int[np.ndarray, " immediate"]  # how many higher priorities have a linked gate
    closes_loop: Bool[np.ndarray, "consumed immediate"]  # the output arcs that lie on a loop
    always_drains: Bool[np.ndarray, "consumed immediate"]  # nothing else can hold it back
    rounds: int  # the most different limits that the members of one conflict set can meet
    depth: int  # the longest chain of conflict sets, if there is no loop


@lru_cache(maxsize=64)
def conflicts(wiring: Wiring) -> Conflicts:
    transitions = np.array(wiring.immediate, np.int32)
    rules = [wiring.rules[index] for index in transitions]
    priority = np.array([rule.priority for rule in rules])
    is_consumed = wiring.incidence[:, transitions].min(axis=1) < 0
    pre, post = (each[is_consumed][:, transitions] * 1.0 for each in (wiring.pre, wiring.post))
    tests = (wiring.pre[:, transitions] > 0) & ~is_consumed[:, None]
    is_gated = np.array([any((r.inhibitors, r.guard, *tests[:, j])) for j, r in enumerate(rules)])

    shares_input = _overlap(pre)
    same_set = _linked(shares_input)
    feeds = (post.T @ pre @ same_set) > 0
    on_one_loop = _linked(feeds | same_set)
    closes_loop = (post > 0) & (pre @ on_one_loop > 0)
    same_gate = _linked(_overlap(tests | np.transpose([_gate_reads(wiring, r) for r in rules])))
    is_higher = wiring.yields_to
    is_plain = ~is_gated & [rule.law is None for rule in rules] & ((pre > 0).sum(axis=0) == 1)
    limits = [
        (priority[j], j if is_gated[j] else None, *(pre[:, j] > 0)) for j in range(len(rules))
    ]
    return Conflicts(
        transitions=transitions,
        consumed=np.flatnonzero(is_consumed).astype(np.int32),
        pre=pre,
        post=post,
        tests=tests,
        is_gated=is_gated,
        shares_input=shares_input,
        yields_to=same_set & is_higher,
        shares_gate=same_gate & ~is_higher & ~is_higher.T,
        gate_rank=np.array([len(set(priority[row])) for row in same_gate & is_higher]),
        closes_loop=closes_loop,
        always_drains=(pre > 0) & is_plain & ~closes_loop.any(axis=1, keepdims=True),
        rounds=max(len({limits[j] for j in np.flatnonzero(row)}) for row in same_set),
        depth=_longest_chain(feeds & ~on_one_loop),
    )


def _gate_reads(wiring: Wiring, rule: Rule) -> Bool[np.ndarray, " places"]:
    read = [*wiring.places_in(rule.guard), *(place for place, _ in rule.inhibitors)]
    return np.isin(np.arange(len(wiring.names.places)), read)


def _overlap(columns: np.ndarray) -> Pairs:
    """Which columns have an entry in the same row. Each overlaps itself."""
    return (columns.T @ columns > 0) | np.eye(columns.shape[1], dtype=bool)


def _linked(edges: Pairs) -> Pairs:
    """Which nodes can reach each other."""
    _, labels = connected_components(edges, connection="strong")
    return labels[:, None] == labels[None, :]


def _longest_chain(edges: Pairs) -> int:
    """The number of nodes on the longest path of an acyclic graph."""
    reached, length = np.ones(len(edges), bool), 0
    while reached.any():
        reached, length = reached @ edges, length + 1
    return length
