"""The markings through which a log takes a net, and the firings that the net does not allow."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.errors import ModelError, listing
from petrijax.fit.data.firings.log import END, Log
from petrijax.model import CompiledNet, State, Wiring
from petrijax.model.expressions import to_text
from petrijax.model.firing import fire, invalid

_CELLS = 2**21  # of one stretch, as rows × (places + transitions); memory does not grow with a log
_NUDGE = 1e-9  # as a share of the time: `time > 5` lets a firing be logged at 5


class Stretch(NamedTuple):
    """Consecutive rows of a log, with the state in which the net was before each."""

    rows: slice
    state: State
    is_vanishing: Bool[np.ndarray, " rows"]
    intensities: Float[np.ndarray, "transitions rows"]


def replay(net: CompiledNet, log: Log) -> Iterator[Stretch]:
    """`net` is on the host. The first row that it cannot follow raises `ModelError`."""
    marking, length = np.asarray(net.marking), max(_CELLS // (len(net.marking) + len(net.rates)), 1)
    for first in range(0, len(log.fired), length):
        rows = slice(first, first + length)
        markings = _markings(net, marking, log.fired[rows])
        marking, markings = markings[:, -1], markings[:, :-1]
        with np.errstate(all="ignore"):
            stretch = _stretch(net, log, rows, markings, log.times[rows])
            is_wrong = _is_wrong(stretch, log)
            if is_wrong.any() and net.wiring.readers_of_time:
                times = log.times[rows] * (1 + _NUDGE * is_wrong) + _NUDGE**2 * is_wrong
                stretch = _stretch(net, log, rows, markings, times)
                is_wrong = _is_wrong(stretch, log)
            waited = replace(net, time=(log.begins[rows] + log.times[rows]) / 2).at(markings)
            has_waited = waited.vanishing() & (log.begins[rows] < log.times[rows] * (1 - _NUDGE))
            if (is_wrong | has_waited).any():
                at = int(np.argmax(is_wrong | has_waited))
                time = (waited if has_waited[at] else stretch.state).net.time[at]  # type: ignore[index]
                state = replace(net, time=time).at(markings[:, at])
                raise ModelError(_refusal(state, log, first + at, bool(has_waited[at])))
        yield stretch


def _stretch(net: CompiledNet, log: Log, rows: slice, markings: Any, times: Any) -> Stretch:
    state = replace(net, time=times).at(markings)
    return Stretch(rows, state, state.vanishing(), state.intensities())  # type: ignore[arg-type]


def _is_wrong(stretch: Stretch, log: Log) -> Bool[np.ndarray, " rows"]:
    fired, wiring = log.fired[stretch.rows], stretch.state.net.wiring
    is_allowed = stretch.intensities[fired, np.arange(len(fired))] > 0
    for index in wiring.delayed:
        rule, state = wiring.rules[index], stretch.state
        is_free = state.enabled(rule) & ~stretch.is_vanishing & ~state.has_invalid_arc(rule)
        is_allowed |= (fired == index) & is_free
    return ~is_allowed & (fired != END) | invalid(stretch.intensities).any(axis=0)  # type: ignore[arg-type]


def _markings(
    net: CompiledNet, first: Int[np.ndarray, " places"], fired: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, "places rows+1"]:
    """The marking before each row and after the last. An `END` brings back the initial one."""
    if net.wiring.variable:
        # Padding lets stretches of like length share their compiled code.
        rows = np.pad(fired, (0, (1 << len(fired).bit_length()) - len(fired)), constant_values=END)
        markings = _one_by_one(net.wiring, net.marking, first, rows)
        return np.asarray(markings, np.int64)[: len(fired) + 1].T
    sums = np.column_stack([first, net.wiring.fixed_incidence[:, fired]]).cumsum(axis=1)
    is_start = np.append(False, fired == END)
    starts = np.column_stack([0 * first, sums[:, is_start] - net.marking[:, None]])
    return sums - starts[:, np.cumsum(is_start)]


@partial(jax.jit, static_argnums=0)
def _one_by_one(wiring: Wiring, initial: Array, first: Array, fired: Array) -> Array:
    def step(marking: Array, index: Array) -> tuple[Array, Array]:
        after = fire(wiring, marking[:, None], jnp.maximum(index, 0)[None].astype(float))
        return jnp.where(index == END, initial, after[:, 0]), marking

    return jax.lax.scan(step, first, fired)[1]


def _refusal(state: State, log: Log, row: int, has_waited: bool) -> str:
    names, rules, fired = state.net.names, state.net.wiring.rules, log.fired[row]
    where = f"{'after ' * int(fired == END)}row {log.lines[row]}"
    for index in np.flatnonzero(invalid(state.intensities())):
        return (
            f"{where}: transition {names.transitions[index]!r} has a {rules[index].kind} or an arc "
            f"weight that is not valid{_tokens(state, range(len(names.places)))}"
        )
    due = listing([repr(names.transitions[t]) for t in np.flatnonzero(state.weights() > 0)])
    rule = rules[fired]
    if has_waited and (fired == END or state.enabled(rule)):
        return (
            f"{where}: time passes from {log.begins[row]:.10g} to {log.times[row]:.10g}, but the "
            f"immediate {due} must fire at once; a log must list immediate firings too, each at "
            "the time of the firing that enables it"
        )
    subject = f"{where}: {names.transitions[fired]!r} cannot fire at time {log.times[row]:.10g}"
    arcs = [*rule.inputs, *rule.inhibitors, *sum((rule.variable or ())[::2], ())]
    read = {place for place, _ in arcs} | state.net.wiring.places_in(rule.guard, rule.law)
    tokens = _tokens(state, sorted(read))
    if rule.guard and not state.holds(rule.guard):
        return f"{subject}: its guard {to_text(rule.guard):.60} fails{tokens}"
    if due and not (rule.kind == "weight" and state.own_weight(rule) == 0):
        return f"{subject}: the immediate {due} must fire first, and a log must list that too"
    if not state.enabled(rule):
        return f"{subject}: it is not enabled{tokens}"
    return f"{subject}: its {rule.kind} is 0{tokens}"


def _tokens(state: State, places: range | list[int]) -> str:
    held = [f"{state.net.names.places[place]} = {state.marking[place]}" for place in places]
    return f" with {listing(held)}" if held else ""
