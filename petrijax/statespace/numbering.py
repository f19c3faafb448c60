"""Numbers for markings, from a hash table that takes them by the thousand."""

from functools import lru_cache

import numpy as np
from jaxtyping import Int

Prints = Int[np.ndarray, "markings 2"]
Numbers = Int[np.ndarray, " markings"]


def fingerprints(markings: Int[np.ndarray, "places markings"]) -> Prints:
    """128 bits for each marking, however wide it is.

    They are linear in the tokens, so a firing adds a constant. Two of ten million markings share
    a fingerprint with a chance of about 1e-25.
    """
    return markings.T @ _factors(len(markings))


def keys_of(markings: Int[np.ndarray, "places markings"]) -> Int[np.ndarray, " markings"]:
    """The first 64 bits of each fingerprint, which can be sorted and searched as one number."""
    return _factors(len(markings))[:, 0] @ markings


@lru_cache(maxsize=16)
def _factors(places: int) -> Int[np.ndarray, "places 2"]:
    return np.random.default_rng(0).integers(-(2**63), 2**63, (2, places)).T.copy()


class Numbering:
    """Gives each new fingerprint the next number.

    The table has open addressing and linear probing, and is at most a quarter full. Python's own
    `dict` would take the markings one at a time.
    """

    def __init__(self) -> None:
        self.count = 0
        self._prints: Prints = np.empty((0, 2), np.int64)
        self._table = np.empty(0, np.int32)

    @property
    def prints(self) -> Prints:
        """The fingerprints so far, in the order of their numbers."""
        return self._prints[: self.count]

    def add(self, prints: Prints) -> tuple[Numbers, Int[np.ndarray, " new"]]:
        """Each fingerprint's number, and the positions of those that are new, once each."""
        start, end = self.count, self.count + len(prints)
        if end > len(self._prints):
            self._grow(end)
        self._prints[start:end] = prints
        numbers, slots = self._claim(start, end)
        new = np.flatnonzero(numbers == np.arange(start, end))
        self.count += len(new)
        final = np.empty(len(prints), np.int32)
        self._table[slots[new]] = final[new] = np.arange(start, self.count)
        self._prints[start : self.count] = prints.take(new, axis=0)
        is_new = np.flatnonzero(numbers >= start)
        numbers[is_new] = final.take(numbers.take(is_new) - start)
        return numbers, new

    def _grow(self, least: int) -> None:
        size = 2 ** max(least, 1024).bit_length()
        known, self._prints = self._prints[: self.count], np.empty((size, 2), np.int64)
        self._prints[: self.count] = known
        self._table = np.full(4 * size, -1, np.int32)
        self._claim(0, self.count)

    def _claim(self, start: int, end: int) -> tuple[Numbers, Numbers]:
        """Probe for these stored fingerprints; each takes an empty slot or meets its equal."""
        prints, mask = self._prints[start:end], len(self._table) - 1
        # The low bits of a linear hash are poor: tokens that are all even leave the last one 0.
        slots = ((prints[:, 0] ^ (prints[:, 1] >> 7)) >> 24) & mask
        numbers = self._take(slots, np.arange(start, end))
        pending = self._differing(numbers, prints)
        while len(pending):
            slots[pending] = tried = (slots[pending] + 1) & mask
            numbers[pending] = holders = self._take(tried, start + pending)
            pending = pending[self._differing(holders, prints.take(pending, axis=0))]
        return numbers, slots

    def _take(self, slots: Numbers, claimants: Numbers) -> Numbers:
        """Give each empty slot to one of its claimants. Returns the holders."""
        holders = self._table.take(slots)
        empty = np.flatnonzero(holders < 0)
        claimed = slots.take(empty)
        self._table[claimed] = claimants.take(empty)
        holders[empty] = self._table.take(claimed)
        return holders

    def _differing(self, holders: Numbers, prints: Prints) -> Int[np.ndarray, " some"]:
        # Two flags side by side are read as one number.
        return np.flatnonzero((self._prints.take(holders, axis=0) != prints).view(np.int16) != 0)
