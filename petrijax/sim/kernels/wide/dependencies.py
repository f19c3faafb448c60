"""What must be computed again when a place changes (Gibson and Bruck, J. Phys. Chem. A 104, 2000).

The rows are the transitions and then, if they are averaged, the terms of the measures. A long sum
is split into its terms, so that a firing touches few of them.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, Real

from petrijax.model import CompiledNet, Rule, State, Wiring
from petrijax.model.expressions import DEADLOCK, Call, Expression, Name
from petrijax.model.templates import Column, form, template
from petrijax.sim.kernels.wide.sum_tree import Nodes

Table = Int[np.ndarray, " entries"]


class Lists(NamedTuple):
    """Lists laid end to end: number k runs from `starts[k]` to `starts[k + 1]`."""

    starts: Table
    entries: Table

    @classmethod
    def of(cls, lists: Sequence[Iterable[int]]) -> "Lists":
        entries = [[*each] for each in lists]
        starts = np.cumsum([0, *map(len, entries)])
        # Unsigned indices spare the test for negative ones, and XLA cannot slice an empty table.
        return cls(*(np.array(x, np.uint32) for x in (starts, [*sum_of(entries), 0])))


def sum_of(lists: Iterable[Iterable[Any]]) -> list[Any]:
    return [entry for each in lists for entry in each]


class Graph(NamedTuple):
    changed: Lists  # by transition, the places
    changes: Table  # beside those, the tokens that each gains
    readers: Lists  # by place, the rows
    forms: tuple[Rule | Expression, ...]
    form: Table  # by row, which of those it has
    member: Table  # and which of its members it is
    ranks: Table  # by row: 0, or for an immediate transition its priority counted from 1
    terms: Lists  # by measure, the rows


@lru_cache(maxsize=16)
def graph(wiring: Wiring, has_measures: bool) -> Graph:
    sums = [_terms(measure) for measure in wiring.measures] if has_measures else []
    terms, count = sum_of(sums), len(wiring.rules)
    alike: dict[object, list[int]] = defaultdict(list)
    for index, term in enumerate(terms):
        alike[form(term, wiring.slots)].append(index)
    groups = [rule.position for rule in wiring.templates]
    groups += [count + np.array(group) for group in alike.values()]
    forms, members = np.zeros((2, count + len(terms)), np.uint32)
    for number, rows in enumerate(groups):
        forms[rows], members[rows] = number, np.arange(len(rows))

    readers: list[list[int]] = [[] for _ in wiring.names.places]
    read = [*map(wiring.places_read, wiring.rules), *map(wiring.places_in, terms)]
    for row, places in enumerate(read):
        for place in places:
            readers[place].append(row)
    priorities = [wiring.rules[index].priority for index in wiring.immediate]
    ranks = np.zeros(len(forms), np.int32)
    ranks[list(wiring.immediate)] = 1 + np.unique(priorities, return_inverse=True)[1]
    changes = [dict(rule.changes) for rule in wiring.rules]
    ends = count + np.cumsum([0, *map(len, sums)])
    return Graph(
        Lists.of(changes),
        np.array([*sum_of(each.values() for each in changes), 0]),
        Lists.of(readers),
        (
            *wiring.templates,
            *(template([terms[i] for i in group], wiring.slots) for group in alike.values()),
        ),
        forms,
        members,
        ranks,
        Lists.of([*map(range, ends, ends[1:])]),
    )


def rows_touched(wiring: Wiring, has_measures: bool) -> float:
    """How many rows a firing touches, on average over the transitions."""
    found = graph(wiring, has_measures)
    touched = np.diff(found.readers.starts)[found.changed.entries[:-1]]
    return touched.sum() / len(wiring.rules)


def one_row(
    found: Graph, net: CompiledNet, marking: Int[Array, " places"], row: Int[Array, ""]
) -> Nodes:
    """A row's value in one replica. An immediate transition has its rank while it is enabled."""

    def of_form(shape: Rule | Expression) -> Nodes:
        state = _Member(net, marking, row if len(found.forms) == 1 else at(found.member, row))
        if not isinstance(shape, Rule):
            return _ranked(net, state.value(shape), 0)
        rule = state.own(shape)
        if rule.kind != "weight":
            return _ranked(net, state.rate(rule), 0)
        is_enabled = state.enabled(rule)
        rank = found.ranks[shape.position[0]] * is_enabled
        return _ranked(net, jnp.where(is_enabled, state.own_weight(rule), 0), rank)

    branches = [lambda shape=shape: of_form(shape) for shape in found.forms]
    return jax.lax.switch(at(found.form, row).astype(np.int32), branches)


def all_rows(found: Graph, net: CompiledNet, marking: Int[Array, "places replicas"]) -> Nodes:
    """`one_row` for every row and replica."""
    state, count = _Alive(net, marking, None, continuous=False), len(net.rates)
    weights, ranks = state.rates(), jnp.int32(0)
    if net.wiring.immediate:
        is_enabled = state.enablings()
        weights += jnp.where(is_enabled, state.own_weights(), 0)
        ranks = jnp.pad(
            found.ranks[:count, None] * is_enabled, ((0, len(found.form) - count), (0, 0))
        )
    sizes, first = np.bincount(found.form), len(net.wiring.templates)
    terms = [
        jnp.broadcast_to(state.evaluator.number(shape), (size, *state.shape))  # type: ignore[arg-type]
        for shape, size in zip(found.forms[first:], sizes[first:], strict=True)
    ]
    if terms:
        order = np.argsort(np.argsort(found.form[count:], kind="stable")).astype(np.int32)
        weights = jnp.concatenate([weights, jnp.concatenate(terms)[order]])
    return _ranked(net, weights, ranks)


def at(table: Any, index: Int[Array, ""]) -> Array:
    return jax.lax.dynamic_index_in_dim(jnp.asarray(table, _type_of(table)), index, keepdims=False)


def _type_of(table: Any) -> Any:
    # Without a type, JAX would keep the one it first gave a table, though `enable_x64` had changed.
    return jax.dtypes.canonicalize_dtype(table.dtype)


def _ranked(net: CompiledNet, weight: Any, rank: Any) -> Nodes:
    return Nodes(
        jnp.asarray(weight, float), jnp.asarray(rank, np.int32) if net.wiring.immediate else None
    )


def _terms(expression: Expression) -> list[Expression]:
    if isinstance(expression, Call) and expression.op == "+":
        return sum_of(map(_terms, expression.args))
    return [expression]


class _Alive(State):
    """A state that some firing will end, and so no deadlock."""

    def lookup(self, name: Name | Call) -> Real[Array, "..."]:
        return jnp.array(False) if name == DEADLOCK else super().lookup(name)


class _Member(_Alive):
    """The state of one replica, in which a template stands for one of its members."""

    def __init__(self, net: CompiledNet, marking: Array, member: Int[Array, ""]) -> None:
        super().__init__(net, marking, None, continuous=False)
        self.member = member

    def own(self, rule: Rule) -> Rule:
        inputs, inhibitors = (
            tuple((self._own(places.astype(np.uint32)), self._own(w)) for places, w in arcs)
            for arcs in (rule.inputs, rule.inhibitors)
        )
        position = self._own(rule.position.astype(np.uint32))
        return rule._replace(position=position, inputs=inputs, inhibitors=inhibitors)

    def _own(self, entries: np.ndarray) -> Any:
        if (entries == entries[0]).all():
            return entries[0].item()
        return (
            self.member if (entries == np.arange(len(entries))).all() else at(entries, self.member)
        )

    def _ratio(self, place: Any, weight: Any) -> Int[Array, ""]:
        tokens = self.marking[place]
        return jax.lax.div(
            tokens, self._like(tokens, weight)
        )  # which is quicker than rounding down

    def _look_up_column(self, column: Column) -> Float[Array, ""]:
        if column.kind == "number":
            return self._own(np.array(column.entries, float))
        rows = self.marking if column.kind == "place" else self.net.params
        return jnp.asarray(rows)[self._own(np.array(column.entries, np.uint32))]
