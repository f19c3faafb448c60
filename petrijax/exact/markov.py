"""Long-run and transient distributions of a Markov chain, concrete or traced.

A vanishing state has weights where a timed one has rates. Its "probability" is then the rate at
which it is visited over its total weight, which balances like any other, so nothing needs to be
eliminated: such states are only left out where probabilities are summed.
"""

from typing import Any

from petrijax.exact.jumps import Jumps
from petrijax.exact.traced import Path, Times, Vector

# A `Jumps` or a `TracedJumps`, whose arrays are NumPy's or JAX's accordingly.
AnyJumps = Any


def limit(jumps: AnyJumps) -> Vector:
    """The long-run distribution: each closed class's own, times the chance of ending there."""
    relative, anchor, closed = jumps.balance()
    within = relative / jumps.total(relative * jumps.timed, anchor)[anchor]
    xp, is_first = jumps.xp, anchor == anchor[0]
    if isinstance(jumps, Jumps) and is_first.all():
        return within
    # Restarting makes the chances a long-run question too. Solved directly, their derivatives
    # would cancel to noise where absorption is rare.
    ends = jumps.restarted(closed).balance()[0] * closed
    # Absorption may be too rare for a float, and still be certain to end in one class.
    certain = (is_first | ~jumps.survey()[0]).all()
    resolved = ends.sum() > 0
    chances = jumps.total(ends, anchor)[anchor] / xp.where(resolved, ends.sum(), 1)
    return within * xp.where(resolved, chances, xp.where(certain, is_first, xp.nan))


def settle(jumps: AnyJumps, masses: Path) -> Path:
    """Pass each row on through the vanishing states: what lands, and their "probability"."""
    return jumps.only_from(~jumps.timed).occupancy(jumps.timed * 1.0, masses)


def initial(jumps: AnyJumps) -> Vector:
    """The distribution at time 0, once any immediate transitions have fired."""
    return settle(jumps, jumps.xp.eye(1, len(jumps.timed)))[0] * jumps.timed


def evolve(jumps: AnyJumps, times: Times) -> Path:
    """The distribution over the timed states at each time."""
    return jumps.path(initial(jumps), times)
