"""The means of a steady state or a transient, and the result that holds them."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import AnalysisError, ModelError, UnknownNameError, is_traced, listing, suggest
from petrijax.exact.counters import edge_gains, long_run_counts, measures_with_counts
from petrijax.exact.process import MarkingProcess
from petrijax.exact.results import note_on_edge, plain_edge
from petrijax.model import Wiring
from petrijax.model.boundedness import limits_of_measures, measures_reading
from petrijax.results import Quantities, Result


class ExactResult(Result):
    """Exact means, with the distribution behind them.

    `states` counts the tangible markings. Each row of `markings` has its entry of
    `probabilities`; under `jit`, `vmap` or `grad` there may be further rows, of probability zero.
    `counters` names the places that count without a bound. The chain leaves them out, so their
    tokens in `markings` are −1. `edge` is the probability of the markings from which an open net
    would leave those kept, and 0 for a bounded net.
    """

    states: int = 0
    markings: Int[Array, "states places"] = None  # type: ignore[assignment]
    probabilities: Float[Array, "... states"] = None  # type: ignore[assignment]
    counters: tuple[str, ...] = eqx.field(static=True, default=())
    edge: Float[Array, "..."] = 0.0  # type: ignore[assignment]

    def distribution(self, place: str, *, most: int | None = None) -> Float[Array, "... tokens"]:
        """The distribution of a place's tokens.

        Args:
            place: the place's name.
            most: the last number of tokens, by default the place's bound. Under `jit` or `vmap`
                it must be given, as it sets the shape.

        Returns:
            The probability of 0, 1, ... tokens, along the last axis.

        Example:
            >>> pair = pj.example("redundancy", n=2, failure=1, repair=1)
            >>> print(pj.exact.steady(pair).distribution("down").round(3))
            [0.25 0.5  0.25]
        """
        if place not in self.names.places:
            raise UnknownNameError(f"no place {place!r}; {suggest(place, self.names.places)}")
        if place in self.counters:
            raise AnalysisError(f"{place!r} counts without a bound, so it has no distribution here")
        tokens = self.markings[..., self.names.places.index(place)].astype(int)
        if most is None and is_traced(tokens):
            raise ModelError("under jit or vmap, distribution needs most=, the last token count")
        count = partial(jnp.bincount, length=1 + int(tokens.max() if most is None else most))
        if self.times is not None:
            tokens = tokens[..., None, :]
        return jnp.vectorize(count, signature="(s),(s)->(k)")(tokens, self.probabilities)

    def notes(self) -> list[str]:
        notes = super().notes()
        counters = f"The count in {listing([repr(name) for name in self.counters])} has no bound"
        if self.counters and not notes and np.isnan(self.measures).any():
            notes.append(
                f"{counters}, so a measure that is not linear in it has no exact mean; "
                "use simulation."
            )
        if self.counters and self.std is not None and np.isnan(self.std.marking).any():
            notes.append(f"{counters}, and its std is not known; use simulation.")
        return [
            *notes,
            f"{int(np.max(self.states)):,} tangible markings.",
            *note_on_edge(self.edge),
        ]

    def to_dict(self) -> dict[str, Any]:
        return (
            super().to_dict() | {"states": np.asarray(self.states).tolist()} | plain_edge(self.edge)
        )


def means(process: MarkingProcess, times: Any) -> tuple[ExactResult, Bool[Array, " measures"]]:
    """The result at `times`, or in the long run; and the measures that are undefined somewhere."""
    if times is None:
        return _result(process, process.long_run(), None)
    return _result(process, process.transient(times)[0], times)


def _result(process: MarkingProcess, visits: Any, times: Any) -> tuple[ExactResult, Any]:
    names = process.net.names
    stays = visits[:1] if times is None else visits
    probabilities = stays * process.timed if process.net.wiring.immediate else stays
    marking, spread = process.tokens(probabilities)
    if process.net.wiring.readers_of_time:
        rows = process.at_each(times, _rewards, visits[:, None], probabilities[:, None])
        throughput, measures, undefined = rows[0][:, 0], rows[1][:, 0], rows[2].any(axis=0)
    else:
        throughput, measures, undefined = _rewards(process, visits, probabilities)
    markings, edge = process.graph.markings.T, probabilities @ process.edge.rim
    states: Any = process.counted.sum()
    if process.net.is_on_host:
        shown = process.counted
        markings, probabilities, states = markings[shown], probabilities[:, shown], int(states)
    markings = markings.astype(np.promote_types(markings.dtype, np.int32))
    row = 0 if times is None else slice(None)
    result = ExactResult(
        names,
        marking[row],
        throughput[row],
        measures[row],
        engine="exact",
        times=times,
        std=Quantities(names, spread[row]),
        states=states,
        markings=markings,  # type: ignore[arg-type]
        probabilities=probabilities[row],
        edge=edge[row],
    )
    return result, undefined


def _rewards(process: MarkingProcess, visits: Any, probabilities: Any) -> tuple[Any, Any, Any]:
    return process.throughputs(visits), *process.measures(probabilities)


def means_with_counters(
    process: MarkingProcess, times: Any, whole: Wiring
) -> tuple[ExactResult, Any]:
    """`means` of the net `whole`, from the process in which nothing fills its counters."""
    net, xp = process.net, process.xp
    is_dropped = np.array(net.wiring.dropped)  # type: ignore[attr-defined]
    gains, by_place = edge_gains(whole, is_dropped, process.graph, xp), np.cumsum(is_dropped) - 1
    if times is None:
        result, undefined = means(process, None)
        gain, variance, is_certain = (each[by_place] for each in long_run_counts(process, gains))
    else:
        path, counts = process.transient(times, gains)
        result, undefined = _result(process, path, times)
        gain, variance = counts[:, by_place], xp.full((), np.nan)
    assert result.std is not None
    marking = xp.where(is_dropped, net.marking + gain, result.marking)
    varies = variance != 0
    spread = xp.sqrt(xp.where(varies, variance, 1)) * varies
    measures = measures_with_counts(replace(net, time=times), result.measures, marking, is_dropped)
    if times is None:
        limits = limits_of_measures(net, marking, None, is_certain)
        measures = xp.where(measures_reading(whole, xp.isinf(marking)), limits, measures)
    result = replace(
        result,
        marking=marking,
        measures=measures,
        std=Quantities(net.names, xp.where(is_dropped, spread, result.std.marking)),
        markings=xp.where(is_dropped, -1, result.markings),
        counters=tuple(np.array(net.names.places, object)[is_dropped]),
    )
    return result, undefined & ~measures_reading(whole, is_dropped)
