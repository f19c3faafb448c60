"""Firing a transition, and whether the rates and weights of a state can choose one."""

from functools import lru_cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Real

from petrijax.model.compiled import State, whole_or_nan
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import DEADLOCK, Call, Expression, Name, Number, rewrite
from petrijax.model.wiring import Rule, Wiring

Markings = Int[Array | np.ndarray, "places states"]
Intensities = Float[Array, "transitions *batch"]

_MOST_COMPARISONS = 12  # for each place; beyond it a look-up in the incidence matrix is quicker


def fire(wiring: Wiring, markings: Markings, fired: Real[Any, " states"]) -> Any:
    """Each marking after the transition whose index is in `fired`.

    In JAX the index may be a float, and one that is not finite fires nothing.
    """
    xp: Any = np if isinstance(markings, np.ndarray) and isinstance(fired, np.ndarray) else jnp
    before = Evaluator(lambda name: markings[wiring.slots[name.name][1]].astype(float), xp)  # type: ignore[union-attr]
    after = _fire_fixed_arcs(wiring, markings, fired, xp)
    for (transition, weight), change in wiring.variable_changes.items():
        tokens = xp.where(fired == transition, whole_or_nan(before.number(weight), xp), 0)
        after = after + change[:, None].astype(after.dtype) * tokens.astype(after.dtype)
    return after


def _fire_fixed_arcs(wiring: Wiring, markings: Markings, fired: Any, xp: Any) -> Any:
    if xp is np:
        return markings + wiring.fixed_incidence[:, fired]
    transitions, changes = _changes_by_place(wiring)
    if len(transitions) > _MOST_COMPARISONS:
        index = jnp.where(fired < np.inf, fired, len(wiring.rules)).astype(np.int32)
        table = jnp.asarray(wiring.fixed_incidence, markings.dtype)
        return markings + jnp.take(table, index, axis=1, fill_value=0)
    for transition, change in zip(transitions, changes.astype(markings.dtype), strict=True):
        markings = markings + jnp.where(fired == transition[:, None], change[:, None], 0)
    return markings


def invalid(intensities: Intensities, slack: Any = 0.0) -> Bool[Array, "transitions *batch"]:
    """Which rates or weights are negative by more than `slack`, NaN, or too large to be summed."""
    most = np.finfo(intensities.dtype).max / (len(intensities) + 1)
    return ~((intensities >= -slack) & (intensities < most))


def weightless(state: State, intensities: Intensities) -> Bool[Array, "transitions *batch"]:
    """The immediate transitions that are enabled where no weight is left to choose one by."""
    wiring = state.net.wiring
    if not wiring.immediate:
        return state.xp.zeros(intensities.shape, bool)
    is_immediate = wiring.is_immediate.reshape(-1, *[1] * len(state.shape))
    return is_immediate & state.enablings() & ~(intensities > 0).any(axis=0)


def enabling(rule: Rule, wiring: Wiring) -> Expression:
    """`State.enabled` as a condition, for analyses that take conditions apart."""
    tests = [
        Call(comparison, (Name(wiring.names.places[place]), Number(float(weight))))
        for comparison, arcs in ((">=", rule.inputs), ("<", rule.inhibitors))
        for place, weight in arcs
    ]
    for comparison, arcs in zip((">=", "<"), (rule.variable or ())[::2], strict=False):
        tests += [Call(comparison, (Name(wiring.names.places[p]), weight)) for p, weight in arcs]
    parts = (*tests, rule.guard) if rule.guard else tuple(tests) or (Number(1.0),)
    return Call("and", parts) if len(parts) > 1 else parts[0]


def without_deadlock(expression: Expression, wiring: Wiring) -> Expression:
    """`deadlock` in terms of places, so that it keeps its meaning when transitions are added."""

    def written(part: Expression) -> Expression:
        if part != DEADLOCK:
            return part
        any_enabled = Call("or", (*(enabling(rule, wiring) for rule in wiring.rules), Number(0.0)))
        return Call("not", (any_enabled,)) if wiring.rules else Number(1.0)

    return rewrite(expression, written)


@lru_cache(maxsize=64)
def _changes_by_place(wiring: Wiring) -> tuple[np.ndarray, np.ndarray]:
    """The first transition that changes each place and by how much, then the second, and so on."""
    is_changed = wiring.fixed_incidence.T != 0
    order = np.argsort(~is_changed, axis=0, kind="stable")[: is_changed.sum(axis=0).max(initial=0)]
    return order.astype(np.float32), np.take_along_axis(wiring.fixed_incidence.T, order, axis=0)
