"""Widening a region until the answer holds, or until it is seen that it never will."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from petrijax.errors import AnalysisError
from petrijax.exact import reachability
from petrijax.exact.process import MarkingProcess
from petrijax.exact.truncation.leaks import Leaks, Span, measure
from petrijax.exact.truncation.overload import is_overloaded
from petrijax.exact.truncation.region import Edge, Region, truncate
from petrijax.model import CompiledNet
from petrijax.statespace import Graph
from petrijax.statespace.breadth_first import INSTEAD
from petrijax.support.progress import progress

TOLERANCE = 1e-9  # the engine's usual accuracy
_WIDEST = 2**19  # tokens; it holds a queue at a load of 0.9999
# A place may well settle further out than it has been followed. So a steady drift is trusted only
# from this width or this many markings on, and any other sign of endless growth from the next.
_DRIFTING, _ESCAPING = (2**11, 50_000), (2**15, 200_000)
_TELLING = 2**8, 8_000  # likewise, for the place to name in a net that is known to be unstable
_CONFINED = 1e-20  # a chain that spends no more of its time at the edge is not on its way out


class _Round(NamedTuple):
    widths: np.ndarray
    states: int
    leaks: Leaks

    def is_beyond(self, place: int, patience: tuple[int, float]) -> bool:
        return self.widths[place] >= patience[0] or self.states >= patience[1]


def widen(
    net: CompiledNet,
    span: Span,
    limit: int,
    process_of: Callable[[Graph, Edge], MarkingProcess],
    for_derivatives: bool = False,
) -> MarkingProcess:
    """The process of a net on the host, on enough of its markings for the question's `span`."""
    if np.isnan([*net.rates, *net.params]).any():  # which only throw=False lets through
        raise AnalysisError("a rate or a parameter is not a number")
    region, rounds = Region.first(net, span.condition), list[_Round]()
    while True:
        explored = reachability.graph_within(net, limit, region, for_derivatives)
        cut = truncate(net, explored, region, span.is_passage)
        widths, states = np.array(region.widths), cut.graph.markings.shape[1]
        if cut.is_timeless:
            certain = 1.0 * np.isin(np.arange(len(widths)), cut.blamed)
            leaks = Leaks(certain, 0 * certain, certain, 0 * certain)
        else:
            process = process_of(cut.graph, cut.edge)
            if not len(cut.cut) or _is_faulty(process):
                return process
            try:
                with progress(f"Solving a truncation of {states:,} markings"):
                    leaks = measure(process, cut, region, span)
            except AnalysisError:
                if not rounds or max(rounds[-1].leaks.escape) < 0.1:
                    raise
                # The chance of turning back has fallen out of the range of floats.
                raise _refusal(net, region, rounds[-1], limit) from None
            if leaks.errors.sum() <= TOLERANCE or _is_faulty(process):  # as may show only in time
                return process
        rounds.append(_Round(widths, states, leaks))
        is_hopeless = _is_hopeless(rounds, limit)
        if _has_settled(rounds) and (is_hopeless or leaks.rim < _CONFINED):
            return process
        is_clear = rounds[-1].is_beyond(_worst(rounds[-1]), _TELLING)
        if is_hopeless or (is_clear and leaks.drift.any() and is_overloaded(net)):
            raise _refusal(net, region, rounds[-1], limit)
        region = region._replace(widths=tuple(_wider(rounds).tolist()))


def _is_faulty(process: MarkingProcess) -> bool:
    return any(np.any(each.flags) for each in process.faults)


def _wider(rounds: list[_Round]) -> np.ndarray:
    """The next widths: at most double, and less if a geometric tail shows that to be enough."""
    now, worst = rounds[-1], _worst(rounds[-1])
    widths, errors = now.widths.copy(), now.leaks.errors
    aim = TOLERANCE / np.count_nonzero(errors)
    # While one place is far from done, to finish the others would only make each round dearer. If
    # it has not even begun to improve, it may be unstable, which it alone has to show.
    is_rising = all(r.leaks.errors[worst] < errors[worst] for r in _narrower(rounds, worst)[-1:])
    least = errors[worst] / 2 if is_rising and rounds[1:] else 1e-3 * min(errors[worst], 1)
    for place in np.flatnonzero(errors > max(aim, least)).tolist():
        factor = 2.0
        for before in _narrower(rounds, place)[-1:]:
            if before.leaks.errors[place] > errors[place]:
                fall = np.log(before.leaks.errors[place] / errors[place])
                step = 1 - before.widths[place] / widths[place]
                factor = 1 + step * np.log(2 * errors[place] / aim) / fall
        # With few distinct widths, nearby parameters share their compiled code.
        widths[place] *= 2 ** (np.clip(np.ceil(4 * np.log2(factor)), 1, 4) / 4)
    return widths


def _narrower(rounds: list[_Round], place: int) -> list[_Round]:
    """The last round at each earlier width of a place."""
    return list({each.widths[place]: each for each in rounds}.values())[:-1]


def _worst(now: _Round) -> int:
    return int(now.leaks.errors.argmax())


def _is_hopeless(rounds: list[_Round], limit: int) -> bool:
    now, place = rounds[-1], _worst(rounds[-1])
    if len(earlier := _narrower(rounds, place)[-2:]) < 2:
        return False
    width, (before, leaks) = now.widths[place], (earlier[-1].leaks, now.leaks)
    if width >= _WIDEST:
        return True
    # At the border of stability an escape halves as the width doubles. Otherwise it stays.
    if leaks.escape[place] > max(0.4 * before.escape[place], TOLERANCE / width):
        return now.is_beyond(place, _ESCAPING)
    if leaks.early[place] > max(0.4 * before.early[place], TOLERANCE / width):
        return width >= _ESCAPING[0]
    first, second, third = (each.leaks.drift[place] for each in (*earlier, now))
    if third <= 0 or not now.is_beyond(place, _ESCAPING if third > 1.01 * second else _DRIFTING):
        return False
    needed, falls = np.inf, (first - second, second - third)
    if 0 < falls[1] < 0.6 * falls[0] and falls[1] < third / 2:
        return True  # Falls that shrink like this leave a drift for good.
    if 0.4 * second < third < 0.6 * second and 0.4 * first < second < 0.6 * first:
        needed = 25 * width  # It only diffuses so far, and its tail takes 25 factors of e.
    elif third < second:  # The drift may come to an end, as it does with infinite servers.
        needed = width + third * (width - earlier[-1].widths[place]) / falls[1]
    return needed > min(2 * _WIDEST, width * limit / now.states)


def _has_settled(rounds: list[_Round]) -> bool:
    """Whether a passage keeps its probability, so that what escapes would never have arrived."""
    now, earlier = rounds[-1], _narrower(rounds, _worst(rounds[-1]))
    change = abs(now.leaks.reached - earlier[-1].leaks.reached) if earlier else np.inf
    return bool(change <= TOLERANCE * now.leaks.reached)


def _refusal(net: CompiledNet, region: Region, now: _Round, limit: int) -> AnalysisError:
    place = _worst(now)
    name, tokens = net.names.places[place], int(region.floors[place] + now.widths[place])
    if now.leaks.early[place] and not (now.leaks.drift[place] or now.leaks.escape[place]):
        return AnalysisError(
            f"place {name!r} grows beyond {tokens:,} tokens by the last time, which is too far for "
            f"the exact engine to follow; ask for earlier times, or {INSTEAD}"
        )
    return AnalysisError(
        f"the net is unbounded: place {name!r} still grows at {tokens:,} tokens. It is unstable, "
        f"or settles too far out for max_states={limit:,}. Bound it with an inhibitor arc or a "
        f"guard, ask for a transient, or {INSTEAD}"
    )
