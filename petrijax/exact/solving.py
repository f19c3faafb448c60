"""Putting a question to a net's chain: in NumPy if all is concrete, and otherwise in JAX."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from petrijax.errors import AnalysisError, fail_if, is_traced
from petrijax.exact import reachability
from petrijax.exact.faults import Fault, refuse
from petrijax.exact.inhomogeneous.laws import varying
from petrijax.exact.inhomogeneous.process import InhomogeneousProcess
from petrijax.exact.process import MarkingProcess
from petrijax.exact.regenerative.process import RegenerativeProcess
from petrijax.exact.truncation.leaks import Span
from petrijax.exact.truncation.region import Edge
from petrijax.exact.truncation.widening import widen
from petrijax.model import CompiledNet
from petrijax.model.parameters import as_vector
from petrijax.statespace import Graph
from petrijax.support.cores import one_blas_thread
from petrijax.support.progress import progress

# From a `MarkingProcess` and further arguments, an answer and flags of what is undefined in it.
Question = Callable[..., tuple[Any, Any]]


def solve(
    question: Question, net: CompiledNet, args: Any, span: Span, max_states: int | None, throw: bool
) -> tuple[Any, Any]:
    """`question(process, *args)`, once the net's chain is known to have a meaning.

    An open net is truncated to suit the `span`.
    """
    limit, known = reachability.limit_for(net, max_states), None
    try:
        if not is_traced((net, args)):
            return _solve_concrete(question, net.on_host(), args, span, limit, throw)
        if graph := reachability.static_graph(net, limit):
            known = graph, Edge.none(graph)
        elif not is_traced(values := reachability.concrete_values((net, span))):
            known = _graph_for_derivatives(values[0], values[1], limit)
    except AnalysisError:
        if throw:
            raise
        # The answer on the initial marking alone has the right shapes.
        alone = Graph(np.asarray(net.marking)[:, None], *[np.zeros(0, np.int32)] * 3)
        blank = _solve_traced(question, net, args, span, (alone, Edge.none(alone)), 0, throw)[0]
        return fail_if(blank, True, "", throw=False)
    room = 0 if known else reachability.default_room(net.wiring) if max_states is None else limit
    (answer, flags), faults = _solve_traced(question, net, args, span, known, room, throw)
    return refuse(answer, faults, throw), flags


def process_of(
    net: CompiledNet, graph: Graph, edge: Edge | None = None, throw: bool = True
) -> MarkingProcess:
    if varying(net.wiring):
        return InhomogeneousProcess(net, graph, throw, edge)
    return (RegenerativeProcess if net.wiring.delayed else MarkingProcess)(net, graph, throw, edge)


def without_measures(net: CompiledNet) -> CompiledNet:
    """For a question that reads no measure, which should not mind that one reads the time."""
    if not net.wiring.readers_of_time:
        return net
    return replace(net, wiring=replace(net.wiring, measures=()))


def _solve_concrete(
    question: Question, net: CompiledNet, args: Any, span: Span, limit: int, throw: bool
) -> Any:
    graph = reachability.finite_graph(net, limit)
    process = None if graph else _truncated(net, span, limit, False)
    size = (process.graph if process else graph).markings.shape[1]  # type: ignore[union-attr]
    with progress(f"Solving a chain of {size:,} markings"), one_blas_thread():
        process = process or process_of(net, graph, throw=throw)  # type: ignore[arg-type]
        refuse(None, process.faults, throw)
        answer, flags = question(process, *args)
    return refuse(answer, process.faults, throw), flags


def _truncated(net: CompiledNet, span: Span, limit: int, for_derivatives: bool) -> MarkingProcess:
    with one_blas_thread():
        return widen(net, span, limit, partial(process_of, net), for_derivatives)


def _graph_for_derivatives(net: CompiledNet, span: Span, limit: int) -> tuple[Graph, Edge]:
    """The graph of a net whose values have become known."""
    if graph := reachability.finite_graph(net, limit, True):
        return graph, Edge.none(graph)
    process = _truncated(net.on_host(), span, limit, True)
    return process.graph, process.edge


@eqx.filter_jit
def _solve_traced(
    question: Question,
    net: CompiledNet,
    args: Any,
    span: Span,
    known: Any,
    room: int,
    throw: bool,
) -> tuple[Any, list[Fault]]:
    fitted: Any = True
    if known is None:
        *known, fitted = reachability.run_time_graph(_graph_for_derivatives, net, span, room, throw)
    # XLA would take seconds to fold a large graph into constants.
    process = process_of(net, *jax.lax.optimization_barrier(known), throw=throw)  # type: ignore[misc]
    # With throw=False a wrong parameter arrives as NaN, which a guard would just read as false.
    failed = ~jnp.array(fitted) | jnp.isnan(as_vector(net.params)).any()
    return fail_if(question(process, *args), failed, "", throw=False), process.faults


def finish(answer: Any, throw: bool, checked: Any = None) -> Any:
    """The answer in JAX's arrays, unless 32 bits would round it.

    NaN in it is an error, or only NaN in `checked` if that is given.
    """
    leaves = jax.tree.leaves(answer if checked is None else checked)
    failed = sum((leaf != leaf).any() for leaf in leaves if eqx.is_inexact_array(leaf)) > 0
    message = "the chain's probabilities overflow; its rates lie too many decades apart"
    answer = fail_if(answer, failed, message, throw=throw)
    if not jax.config.read("jax_enable_x64"):
        return answer
    return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_inexact_array(x) else x, answer)
