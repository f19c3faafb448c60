"""Positive solutions by multilevel fits, with Anderson's (1965) acceleration.

A fit subtracts nothing, and compares the flows between whole regions directly. So what it changes
is a fair measure of each entry's relative error, however rare the state or slow the mode. The
acceleration works on logarithms, which keeps both properties.
"""

from collections.abc import Iterator
from itertools import count

import numpy as np

from petrijax.exact.linear.multilevel import Level
from petrijax.exact.linear.system import Vector

SETTLED = 1e-2  # an error at which the visits show whether the groups are sound
_FAR = 3.0  # a fit that changes a logarithm by more is too far from linear to extrapolate
_DRIFT = 10.0  # of the logarithms, after which the coarse groups may no longer suit the chances
_PATIENCE = 12  # fits, which solve most chains, and in which the change should at least halve
_ROUNDING = 1e-13  # a smaller change is noise, and says nothing of slow modes


def fits(level: Level, b: Vector, visits: Vector) -> Iterator[tuple[Vector, float, bool]]:
    """Ever better visits, an estimate of their relative error, and whether rounding now limits it.

    It ends when they no longer improve.
    """
    history, grouped_for, gain = _History(len(b)), visits, 1.0
    best, stalls, is_checked = np.inf, 0, False
    for done in count():
        fitted = level.fitted(b, visits)
        change = np.log(fitted / visits).astype(np.float32)
        size = float(np.abs(change).max())
        best, stalls = (size, 0) if size < best / 2 or size > _FAR else (best, stalls + 1)
        if not np.isfinite(size) or stalls > 4 * _PATIENCE:
            return
        has_barrier = size < SETTLED and not is_checked and level.has_barrier()
        is_checked |= size < SETTLED
        if not has_barrier:
            yield fitted, size * gain, size < _ROUNDING
        visits = fitted
        if has_drifted := np.ptp(np.log(fitted / grouped_for)) > _DRIFT:
            best, is_checked = np.inf, False
        if has_barrier or has_drifted or stalls == _PATIENCE:
            # The finest level is the dearest to group, and its first groups nearly always serve.
            level.regroup(finest=has_barrier or done >= _PATIENCE)
            grouped_for, gain = fitted, 1.0
        if grouped_for is fitted or size > _FAR:
            history.forget()
            continue
        leap = history.extrapolate(change)
        # A fit sees only part of the error; this is by how much it fell short.
        gain = max(gain, float(np.abs(leap).max()) / max(size, _ROUNDING))
        visits = fitted * np.exp(leap, dtype=float)


class _History:
    """How the latest fits' changes and results differed from one to the next.

    32 bits halve the memory and cost no accuracy, since each fit measures the error afresh.
    """

    def __init__(self, size: int) -> None:
        # Even long thin chains gain little from more than 8, and the largest lack the memory.
        self.depth = 8 if size < 2**22 else 4
        self.changes, self.results = np.empty((2, self.depth, size), np.float32)
        self.gram = np.empty((self.depth,) * 2)
        self.forget()

    def forget(self) -> None:
        self.count = 0
        self.last: tuple[Vector, Vector] | None = None

    def extrapolate(self, change: Vector) -> Vector:
        """What to add to the latest result, for the mixture of them all that changes least."""
        leap = np.zeros_like(change)
        if self.last:
            row, self.count = self.count % self.depth, self.count + 1
            known, difference = min(self.count, self.depth), change - self.last[0]
            length = np.linalg.norm(difference) + np.float32(1e-30)
            np.divide(difference, length, out=self.changes[row])
            np.divide(change + self.last[1], length, out=self.results[row])
            changes = self.changes[:known]
            self.gram[row, :known] = self.gram[:known, row] = changes @ changes[row]
            gram = self.gram[:known, :known] + 1e-6 * np.eye(known)  # a ridge for the 32 bits
            leap = (
                -np.linalg.solve(gram, changes @ change).astype(np.float32) @ self.results[:known]
            )
            leap /= max(1, np.abs(leap).max() / _FAR)
        self.last = change, leap
        return leap
