"""Long-run and transient distributions of a Markov chain, concrete or traced.

Vanishing states are kept in the chain, with their weights as if they were rates. That gives each a
fictitious stay, but changes neither the order of the jumps nor the time spent in the timed states.
So nothing needs to be eliminated: vanishing states are only left out where time is summed.
"""

from typing import Any

import numpy as np

from petrijax.exact.traced import Path, Times, Vector

# A `CTMC` or a `TracedCTMC`, whose arrays are NumPy's or JAX's accordingly.
AnyCTMC = Any


def limit(ctmc: AnyCTMC) -> Path:
    """The long-run distribution: each closed class's own, times the chance of ending there.

    It is the first row. A process with clocks has a second, for their firings.
    """
    xp, (relative, reference, closed) = ctmc.xp, ctmc.stationary()
    relative, is_first = xp.atleast_2d(relative), reference == reference[0]
    within = relative / ctmc.total(relative[0] * ctmc.timed, reference)[reference]
    if xp is np and is_first.all():
        return within
    # A chain that restarts on absorption visits each class in proportion to its chance. Solved
    # from the absorption equations, the derivatives would cancel to noise where absorption is rare.
    ends = xp.atleast_2d(ctmc.restarted(closed).stationary()[0])[0] * closed
    # Absorption may be too rare for a float, and still be certain to end in one class.
    certain = (is_first | ~ctmc.classify()[0]).all()
    resolved = ends.sum() > 0
    chances = ctmc.total(ends, reference)[reference] / xp.where(resolved, ends.sum(), 1)
    return within * xp.where(resolved, chances, xp.where(certain, is_first, xp.nan))


def pass_vanishing(ctmc: AnyCTMC, masses: Path) -> Path:
    """Pass each row of masses on through the vanishing states.

    Timed states get the mass that lands in them, and vanishing ones its fictitious stay.
    """
    return ctmc.only_from(~ctmc.timed).occupancy(ctmc.timed * 1.0, masses)


def initial(ctmc: AnyCTMC) -> Vector:
    """The distribution at time 0, once any immediate transitions have fired."""
    return pass_vanishing(ctmc, ctmc.xp.eye(1, len(ctmc.timed)))[0] * ctmc.timed


def evolve(ctmc: AnyCTMC, times: Times) -> Path:
    """The distribution over the timed states at each time."""
    return ctmc.path(initial(ctmc), times)


def accumulate(ctmc: AnyCTMC, times: Times) -> tuple[Path, Path]:
    """The distribution at each time, and the stay in each state until then.

    Of the stays in vanishing states, these have only the ones before any time has passed.
    """
    first = pass_vanishing(ctmc, ctmc.xp.eye(1, len(ctmc.timed)))[0]
    path = ctmc.path(first * ctmc.timed, times, True)
    return path[: len(times)], path[len(times) :] + first * ~ctmc.timed
