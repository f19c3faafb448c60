"""Which states to merge, and the jumps between the groups that they form.

`jumps` has a row for each state, with the chances of the jumps into it.
"""

import numpy as np
from jaxtyping import Int
from scipy.sparse import csgraph, csr_array

from petrijax.exact.linear.sweeps import BLOCK, GaussSeidel, Indices, runs
from petrijax.exact.linear.system import Vector
from petrijax.support.cores import on_two_cores

Groups = Int[np.ndarray, " states"]

_CUT = 0.15  # the chance that a state follows no other, which keeps each group small


def leaders(jumps: GaussSeidel, visits: Vector) -> Indices:
    """The state that each one joins: the target of its likeliest jump, or of one nearly as likely.

    The chances are jittered by up to half, so that equal ones do not all point one way. A jump to
    a state with fewer `visits` counts for less, so that no group climbs over a barrier.
    """
    size, random = jumps.size, np.random.default_rng(0)
    jitter = 2 + random.random(min(BLOCK, len(jumps.values)), np.float32)

    def likeliest(rows: slice) -> Int[np.ndarray, " states"]:
        # A positive float sorts as its bits do, so one integer holds a chance and its target.
        best = np.full(size, -1)
        for some, target, source in jumps.blocks(rows):
            climb = np.minimum(visits.take(target) / visits.take(source), 1)
            strength = (jumps.values[some] * climb).astype(np.float32)
            strength *= np.resize(jitter, len(source))
            np.maximum.at(best, source, strength.view(np.int32).astype(np.int64) << 32 | target)
        return best

    best = np.max(on_two_cores(likeliest, jumps.halves), axis=0)
    # States with no jump are solved by any sweep, and may all share a group.
    leader = np.where(best < 0, best.argmin(), best).astype(np.int32)
    cut = (np.bincount(leader, minlength=size) > 0) & (random.random(size) < _CUT)
    leader[cut] = np.flatnonzero(cut)
    return leader


def has_barrier(leader: Indices, visits: Vector) -> bool:
    """Whether only far rarer states join one to its group, which could hide a slow mode."""
    lowest = visits
    for _ in range(6):  # Each round doubles the path, and the cuts leave none longer than 64.
        lowest, leader = np.minimum(lowest, lowest.take(leader)), leader.take(leader)
    return bool(np.any(lowest < 1e-4 * visits))


def groups_of(leader: Indices) -> Groups:
    """A number for each state's group, in the order of their first members."""
    size = len(leader)
    links = np.ones(size), leader, np.arange(size + 1, dtype=np.int32)
    return csgraph.connected_components(csr_array(links, (size, size)), False)[1].astype(np.intp)


def merge(jumps: GaussSeidel, group: Groups) -> tuple[Indices, Indices, Indices]:
    """The rows and columns of the jumps between the groups, and the one that each jump is part of.

    They are numbered from 1, and a jump within a group is part of 0.
    """
    count = group.max() + 1
    members = np.sort(group << 32 | np.arange(jumps.size)).astype(np.int32)
    first_member = np.append(0, np.bincount(group).cumsum())
    degree = np.diff(jumps.starts)[members]
    before = np.append(0, degree.cumsum())
    shift, bins = jumps.starts[members] - before[:-1], np.empty(len(jumps.values), np.int32)
    group_of_column = np.tile(group.astype(np.int32), 2)

    def number(groups: slice) -> tuple[Indices, Indices]:
        """Number the jumps into these groups. Returns how many each has, and their sources."""
        first, last = first_member[groups.start], first_member[groups.stop]
        entries = np.repeat(shift[first:last], degree[first:last])
        entries += np.arange(before[first], before[last])
        target = np.repeat(group[members[first:last]], degree[first:last])
        source = group_of_column.take(jumps.columns.take(entries))
        # Sorting is three times as quick as finding the order, so each key ends in its position.
        keys = ((target - groups.start + 1) * count + source) * (source != target)
        bits = len(keys).bit_length()
        keys = np.sort(keys << bits | np.arange(len(keys)))
        order, keys = keys & (1 << bits) - 1, keys >> bits
        is_new = np.diff(keys, prepend=0) > 0
        bins[entries.take(order)] = is_new.cumsum(dtype=np.int32)
        target, source = np.divmod(keys[is_new], count)
        return np.bincount(target - 1, minlength=groups.stop - groups.start), source.astype(
            np.int32
        )

    blocks = list(runs(before[first_member], BLOCK))
    counts, sources = map(np.concatenate, zip(*on_two_cores(number, blocks), strict=True))
    starts = np.append(0, counts).cumsum(dtype=np.int32)
    if len(blocks) > 1:
        # Each block has counted from 1.
        earlier = np.repeat(starts[[b.start for b in blocks]], [b.stop - b.start for b in blocks])
        earlier = earlier[group]

        def renumber(rows: slice) -> None:
            for some, target, _ in jumps.blocks(rows):
                bins[some] += earlier.take(target) * (bins[some] > 0)

        on_two_cores(renumber, jumps.halves)
    return starts, sources, bins
