"""A test for modes that the pilot's replicas have not entered, or never leave.

Drift cannot show a rarely entered mode, a second stable level, or a level that lasts for ages
before the net dies out. But in a settled net, replicas forget where they started, however far
apart that was: the idea of Gelman and Rubin (1992). So pairs run side by side, one from where a
replica of the pilot ended and one from a far marking that is reachable from there.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.estimators.time_average import Starts
from petrijax.sim.run_length.scouting import for_scouts
from petrijax.statespace.scouts import SCOUTS, scout

# A pair is apart where a place's averages differ by this in both halves of a window. That is three
# standard deviations each time, since the difference varies twice as much as "drift tokens".
_DRIFTS_APART = 6
_LEAST_GAP = 0.01  # tokens, for a place that never moved in the pilot


class Pairs(NamedTuple):
    starts: Starts  # the replicas of the pilot, and then the scout of each
    tolerance: Float[Array, " places"]
    is_apart: Bool[Array, " scouts"]  # in every window so far


def first_pairs(net: CompiledNet, pilot: Statistics, xp: Any) -> Pairs:
    """Pairs from the end of a pilot. No scout goes further than a pilot's events could undo."""
    ends = jax.tree.map(lambda rows: rows[:, :SCOUTS], pilot.kept.ends)
    origins, levels = ends.marking, ends.levels if net.names.levels else None
    found = scout(for_scouts(net), origins, levels, reach=pilot.longest)
    sample = pilot.sample
    spread = sample.split(xp.sqrt(sample.square / sample.count))["drift tokens"][: len(origins)]
    tolerance = xp.maximum(_DRIFTS_APART * spread, _LEAST_GAP)
    is_counter = np.isin(np.arange(len(origins)), net.wiring.counters)
    scouted = ends._replace(marking=found.markings)  # with the same levels and clocks
    starts = jax.tree.map(lambda *both: xp.hstack(both), ends, scouted)
    return Pairs(starts, xp.where(is_counter, np.inf, tolerance), xp.ones(SCOUTS, bool))


def compare(pairs: Pairs, statistics: Statistics, xp: Any) -> tuple[Pairs, Bool[Array, " places"]]:
    """The pairs as they end a window, and the places in which any is still apart."""
    course, ends = statistics.kept
    gaps = course[..., SCOUTS:] - course[..., :SCOUTS]
    gaps = gaps * xp.sign(gaps[1])
    is_far = xp.minimum(gaps[1], gaps[3]) > pairs.tolerance[:, None]
    # A long queue that drains at a steady pace is slow to return, but it is no mode.
    # Half its fall then comes before the middle, and half between the averages of the two halves.
    half = (gaps[0] - gaps[4]) / 2
    is_draining = abs(gaps[0] - gaps[2] - half) < 0.75 * half
    is_draining &= abs(gaps[1] - gaps[3] - half) < 0.5 * half
    is_apart = pairs.is_apart & is_far.any(axis=0) & ~(is_far & is_draining).any(axis=0)
    places = (is_far & is_apart).any(axis=1)
    if xp is not np:
        # Compiled code names one place: best one that the mode alone fills, or else empties.
        usual, scouted = ends.marking[:, :SCOUTS], ends.marking[:, SCOUTS:]
        contrast = (scouted - usual) / (1.0 + scouted + usual)
        telling = (1 + abs(contrast) + contrast / 4) * (is_far & is_apart)
        places &= np.arange(len(places)) == telling.max(axis=1).argmax()
    return Pairs(ends, pairs.tolerance, is_apart), places
