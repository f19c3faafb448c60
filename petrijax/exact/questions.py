"""The exact engine's questions: steady state, transient and reliability."""

from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from petrijax.errors import (
    AnalysisError,
    LawError,
    ModelError,
    UnknownNameError,
    fail_if,
    is_traced,
    located,
    suggest,
)
from petrijax.exact import dependability, graph, markov
from petrijax.exact.process import Faults, Process, refuse
from petrijax.exact.search import Graph
from petrijax.model import CompiledNet, Net, check_times
from petrijax.results import Quantities, Reliability, Result
from petrijax.support.progress import progress


class ExactResult(Result):
    """Exact means, with the distribution behind them.

    `states` counts the tangible markings. Each row of `markings` has its entry of
    `probabilities`; under `jit`, `vmap` or `grad` there may be further rows, of probability zero.
    """

    states: int = 0
    markings: Int[Array, "states places"] = None  # type: ignore[assignment]
    probabilities: Float[Array, "... states"] = None  # type: ignore[assignment]

    def distribution(self, place: str, *, most: int | None = None) -> Float[Array, "... tokens"]:
        """The probability of 0, 1, ... tokens in a place, up to `most` or the place's bound.

        Under `jit` or `vmap`, `most` must be given, as it sets the shape.
        """
        if place not in self.names.places:
            raise UnknownNameError(f"no place {place!r}; {suggest(place, self.names.places)}")
        tokens = self.markings[..., self.names.places.index(place)].astype(int)
        if most is None and is_traced(tokens):
            raise ModelError("under jit or vmap, distribution needs most=, the last token count")
        count = partial(jnp.bincount, length=1 + int(tokens.max() if most is None else most))
        if self.times is not None:
            tokens = tokens[..., None, :]
        return jnp.vectorize(count, signature="(s),(s)->(k)")(tokens, self.probabilities)

    def notes(self) -> list[str]:
        return [f"{int(np.max(self.states)):,} tangible markings."]

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | {"states": np.asarray(self.states).tolist()}


def steady(net: Net, *, max_states: int | None = None, throw: bool = True) -> ExactResult:
    """The long-run means from the initial marking, also with deadlocks or several closed classes.

    A net with more than `max_states` markings is refused; the default is 8 million, or fewer for
    a net of many places and transitions. With `throw=False` a failure gives NaN, not an error.
    """
    return _means(net, None, max_states, throw)


def transient(
    net: Net,
    times: Float[ArrayLike, " times"],
    *,
    max_states: int | None = None,
    throw: bool = True,
) -> ExactResult:
    """The means at each of `times`, from the initial marking. The options are those of `steady`."""
    return _means(net, check_times(times), max_states, throw)


def reliability(
    net: Net,
    up: str,
    times: Float[ArrayLike, " times"] | None = None,
    *,
    max_states: int | None = None,
    throw: bool = True,
) -> Reliability:
    """Availability and mean times of the condition `up`; with `times`, also R(t) and A(t).

    `up` is an expression or a measure's name, read in the tangible markings. The options are
    those of `steady`.
    """
    with located("up"):
        condition = net.wiring.expression(up)
    times = None if times is None else check_times(times)
    answer, undefined = _answer(dependability.figures, net, (condition, times), max_states, throw)
    message = f"up: {up!r} is not a number in some reachable marking"
    return _finish(fail_if(answer, undefined, message, throw=throw, error=ModelError), throw)


def _means(net: Net, times: Any, max_states: int | None, throw: bool) -> ExactResult:
    result, undefined = _answer(_summary, net, (times,), max_states, throw)
    text = "measure {} is infinite or undefined in a reachable marking; write `... if ... else 0`"
    return _finish(refuse(result, undefined, net.names.measures, text, throw, LawError), throw)


def _summary(process: Process, times: Any) -> tuple[ExactResult, Bool[Array, " measures"]]:
    jumps, names = process.jumps, process.net.names
    if times is None:
        visits = markov.limit(jumps)[None]
    else:
        visits = process.with_vanishing(markov.evolve(jumps, times))
    probabilities = visits * jumps.timed if process.net.wiring.immediate else visits
    marking, spread = process.tokens(probabilities)
    throughput = process.throughputs(visits)
    measures, undefined = process.measures(probabilities)
    markings = process.graph.markings.T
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
    )
    return result, undefined


def _answer(
    question: Callable[..., Any], net: Net, args: Any, max_states: int | None, throw: bool
) -> Any:
    """`question(process, *args)`: in NumPy if all is concrete, and otherwise in JAX."""
    compiled = net.compile(throw=throw)
    limit = graph.limit_for(compiled, max_states)
    try:
        if not is_traced((compiled, args)):
            return _answer_now(question, compiled.on_host(), args, limit, throw)
        known = graph.static_graph(compiled, limit)
    except AnalysisError:
        if throw:
            raise
        # The answer on the initial marking alone has the right shapes.
        alone = Graph(net.marking[:, None], *[np.zeros(0, np.int32)] * 3)
        return fail_if(_traced(question, compiled, args, alone, 0, throw)[0], True, "", throw=False)
    room = graph.RUN_TIME_STATES if max_states is None else limit
    (answer, flags), faults = _traced(question, compiled, args, known, room, throw)
    return faults.refuse(answer, net.names, throw), flags


def _answer_now(
    question: Callable[..., Any], net: CompiledNet, args: Any, limit: int, throw: bool
) -> Any:
    found = graph.reachable_graph(net, limit)
    with progress(f"Solving a chain of {found.markings.shape[1]:,} markings"):
        process = Process(net, found, throw)
        answer, flags = question(process, *args)
    return process.faults.refuse(answer, net.names, throw), flags


@eqx.filter_jit
def _traced(
    question: Callable[..., Any],
    net: CompiledNet,
    args: Any,
    known: Graph | None,
    room: int,
    throw: bool,
) -> tuple[Any, Faults]:
    fitted: Any = True
    if known is None:
        known, fitted = graph.run_time_graph(net, room, throw)
    # XLA would take seconds to fold a large graph into constants.
    process = Process(net, jax.lax.optimization_barrier(known), throw)
    # With throw=False a wrong parameter arrives as NaN, which a guard would just read as false.
    failed = ~jnp.array(fitted) | jnp.isnan(jnp.array(net.params)).any()
    return fail_if(question(process, *args), failed, "", throw=False), process.faults


def _finish(answer: Any, throw: bool) -> Any:
    """The answer in JAX's arrays, unless 32 bits would round it; and never a silent NaN."""
    floats = [leaf for leaf in jax.tree.leaves(answer) if eqx.is_inexact_array(leaf)]
    failed = sum((leaf != leaf).any() for leaf in floats) > 0
    message = "the chain's probabilities overflow; its rates lie too many decades apart"
    answer = fail_if(answer, failed, message, throw=throw)
    if not jax.config.read("jax_enable_x64"):
        return answer
    return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_inexact_array(x) else x, answer)
