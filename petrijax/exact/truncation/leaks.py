"""How much the edge of a truncated chain can matter to a question, place by place."""

from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import AnalysisError
from petrijax.exact.process import MarkingProcess
from petrijax.exact.traced import Path
from petrijax.exact.truncation.region import Region, Truncation
from petrijax.model import State
from petrijax.model.expressions import Expression

ByPlace = Float[np.ndarray, " places"]

_RESOLVED = 1e-30  # the solvers keep the digits of no smaller probability


class Span(eqx.Module):
    """What a question asks of the chain: its `times`, of which an infinite one is the long run.

    The `condition` is `up`, or the target of a passage.
    """

    times: Float[Array | np.ndarray, " times"]
    condition: Expression | None = eqx.field(static=True, default=None)
    is_passage: bool = eqx.field(static=True, default=False)


class Leaks(NamedTuple):
    """`errors` estimates the relative error that each place's edge leaves in the answer."""

    errors: ByPlace
    drift: ByPlace  # in the long run: how fast the place would grow if no firing were cut
    escape: ByPlace  # the chance of meeting its edge before the chain has settled
    early: ByPlace  # that chance by the last finite time
    reached: float = np.nan  # in a passage, the chance of meeting the target before any edge
    rim: float = 1.0  # and the share of the time until then that is spent at an edge


@np.errstate(all="ignore")  # An escape that is all but certain overflows.
def measure(process: MarkingProcess, cut: Truncation, region: Region, span: Span) -> Leaks:
    """A firing that is cut misplaces about a width of tokens, for as long as they take to go."""
    widths = np.nan_to_num(region.widths, posinf=0)
    errors, drift, escape, early = np.zeros((4, len(widths)))
    times = np.asarray(span.times)

    def cuts(visits: Path) -> ByPlace:
        return np.bincount(cut.blamed, process.firings(visits)[cut.cut], len(widths))

    rim = cut.edge.rim
    if span.is_passage:
        visits, closed = process.until_absorbed()
        is_hit = process.values(lambda state: state.holds(span.condition)) & ~cut.edge.sink  # type: ignore[arg-type]
        escape, reached = cuts(visits * ~closed), float(visits[0] @ is_hit)
        share = visits[0] @ rim / (visits[0] @ (process.timed & ~closed))
        errors = escape * widths / max(reached, _RESOLVED)
        return Leaks(_finite(errors), drift, escape, early, reached, share)

    rewards = _rewards(process, span.condition)
    if (horizon := times[times < np.inf].max(initial=-1.0)) >= 0:
        last, early = _by_then(process, cut, region, np.array([horizon]))
        steepness = rewards[:, rim].max(axis=1, initial=1) / np.maximum(rewards @ last, 1)
        errors += early * widths * steepness.max()
    if np.isinf(times).any():
        runs = [process.long_run()]
        if span.condition is not None:  # the time to failure has a chain of its own
            runs.append(process.long_run(rewards[-1] > 0))
        for visits in runs:
            flows, fired = process.firings(visits), process.graph.transition
            lost = np.nan_to_num(flows[cut.cut] / np.bincount(fired, flows)[fired[cut.cut]])
            errors += np.bincount(cut.blamed, lost, len(widths)) * widths
            flux, at_rim = cuts(visits), rewards @ (visits[0] * rim)
            worst = (at_rim / np.maximum(rewards @ visits[0], _RESOLVED)).max()
            errors += worst * flux / (flux.sum() or 1) * widths**2 / 10
        drift = cut.lost @ process.firings(runs[0])[cut.cut]
        if not (closed := process.ctmc.destinations()[1])[0]:
            counts = cuts(process.until_absorbed()[0] * ~closed)
            escape = np.nan_to_num(counts / (1 + counts.sum()), nan=1) * (counts != 0)
            errors += escape * widths
    return Leaks(_finite(errors), drift, escape, early)


def _by_then(
    process: MarkingProcess, cut: Truncation, region: Region, horizon: Any
) -> tuple[Any, ByPlace]:
    """The distribution at the `horizon`, and the chance of having met each place's edge by then."""
    rim, places = cut.edge.rim, len(region.widths)
    blame = np.zeros(len(rim), int)
    blame[rim] = region.shares(process.graph.markings[:, rim]).argmax(axis=0)
    blame[process.graph.source[cut.cut]] = cut.blamed
    (last,) = process.absorbed(horizon, rim)
    chances = np.bincount(blame[rim], last[rim], places)
    if process.net.wiring.immediate and chances.sum() < 0.1:  # These can leave from anywhere.
        blamed, row = np.unique(cut.blamed, return_inverse=True)
        gains = np.zeros((len(blamed), len(process.graph.source)))
        gains[row, cut.cut] = 1
        counts = process.transient(horizon, gains)[1][0]  # type: ignore[arg-type]
        chances[blamed] = np.maximum(chances[blamed], counts / (1 + counts.sum()))
    return last, chances


def _finite(errors: ByPlace) -> ByPlace:
    if not np.isfinite(errors).all():
        raise AnalysisError("the chain's probabilities lie too many decades apart to be computed")
    return errors


def _rewards(process: MarkingProcess, up: Expression | None) -> Float[np.ndarray, "rows states"]:
    """The sizes of what is averaged over the tangible markings: 1, and the measures or down."""

    def read(state: State) -> Any:
        return state.measures() if up is None else ~state.holds(up)[None]

    sizes = np.nan_to_num(np.abs(1.0 * process.values(read)), posinf=0)
    return np.vstack([np.ones(sizes.shape[1]), sizes]) * process.timed
