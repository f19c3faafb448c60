"""The rates of a graph's edges at any time, and their derivatives, on the host.

An edge's rate is its transition's entry in the net's rates, times its busy servers, times a
*factor*: the transition's law, under its guard if that reads the time.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from petrijax.exact.inhomogeneous.calculus import ONE, ZERO, derivative, without_mod
from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import TIME, Call, Expression, Name, reads_time
from petrijax.model.firing import without_deadlock
from petrijax.model.intervals import Interval, enclose
from petrijax.statespace import Graph, Markings

Times = Float[np.ndarray, " times"]
Table = Float[np.ndarray, "times cases variables+1"]  # the factors, and then their derivatives


@lru_cache(maxsize=16)
def varying(wiring: Wiring) -> tuple[Rule, ...]:
    """The transitions that read the time."""
    return tuple(rule for rule in wiring.rules if reads_time(rule.guard, rule.law))


@lru_cache(maxsize=16)
def without_time(wiring: Wiring) -> Wiring:
    """The net in which those transitions have a factor of 1."""
    rules = list(wiring.rules)
    for rule in varying(wiring):
        guard = None if reads_time(rule.guard) else rule.guard
        rules[rule.position] = rule._replace(guard=guard, law=None)
    return replace(wiring, rules=tuple(rules)) if varying(wiring) else wiring


def factor_of(rule: Rule, wiring: Wiring) -> Expression:
    law = rule.law or ONE
    guarded = Call("if", (rule.guard, law, ZERO)) if rule.guard and reads_time(rule.guard) else law
    return without_deadlock(guarded, wiring)


def may_act(
    wiring: Wiring, params: Sequence[Any], markings: Markings, horizon: float
) -> Bool[np.ndarray, "transitions markings"]:
    """False where a factor that reads the time is sure to be zero until the `horizon`."""
    possible = np.ones((len(wiring.rules), markings.shape[1]), bool)
    for rule in varying(wiring):
        cases = Cases(wiring, params, markings)
        low, high, _ = cases.bounds(factor_of(rule, wiring), np.zeros(1), np.full(1, horizon))
        possible[rule.position] = ((low != 0) | (high != 0))[0]
    return possible


class Cases(NamedTuple):
    """Some markings, in which to evaluate expressions at many times."""

    wiring: Wiring
    params: Sequence[Any]
    markings: Markings

    def distinct(self, expression: Expression) -> tuple["Cases", Int[np.ndarray, " markings"]]:
        """Those that differ in a place that the expression reads, and which each marking is."""
        read = self.markings[sorted(self.wiring.places_in(expression))]
        read = np.vstack([read, np.zeros_like(self.markings[:1])])
        _, first, which = np.unique(read, axis=1, return_index=True, return_inverse=True)
        return self._replace(markings=self.markings[:, first]), which.ravel()

    def values(self, expression: Expression, times: Times) -> Float[np.ndarray, "times cases"]:
        value = Evaluator(lambda name: self._lookup(name, times[:, None])).number(expression)
        return np.broadcast_to(value, (len(times), self.markings.shape[1]))

    def bounds(self, expression: Expression, starts: Times, ends: Times) -> Interval:
        """Arrays of intervals × cases."""
        span = Interval(starts[:, None], ends[:, None])
        found = enclose(expression, lambda name: self._lookup(name, span))
        return Interval(*(np.broadcast_to(x, (len(starts), self.markings.shape[1])) for x in found))

    def _lookup(self, name: Any, time: Any) -> Any:
        if name == TIME:
            return time
        kind, index = self.wiring.slots[name.name]
        return self.markings[index].astype(float) if kind == "place" else self.params[index]


class Factor(NamedTuple):
    """A transition's factor and its derivatives, in the `rows` of a table that its cases have.

    `size` is the most that it is multiplied by.
    """

    rule: Rule
    expressions: list[Expression]
    cases: Cases
    rows: slice
    size: float

    def table(self, times: Times) -> Table:
        return np.stack([self.cases.values(each, times) for each in self.expressions], axis=-1)


class Laws:
    """The factors of a net, with derivatives by `variables`: names of parameters, or `TIME`.

    Each edge has its `busy` servers and its `row` of the table. The first row is a factor of 1.
    """

    def __init__(self, net: CompiledNet, graph: Graph, variables: Sequence[Name | Call]) -> None:
        wiring, (markings, source, _, transition) = net.wiring, graph
        self.variables, self.row = variables, np.zeros(len(source), int)
        rules = tuple(rule._replace(law=None) for rule in without_time(wiring).rules)
        ones: Any = np.ones(len(rules))
        plain = replace(net, wiring=replace(wiring, rules=rules), rates=ones)
        self.busy = np.nan_to_num(plain.at(markings.astype(int)).intensities()[transition, source])
        self.varying: list[Factor] = []
        tables = [np.eye(1, 1 + len(variables))]
        for rule in wiring.rules:
            law = without_mod(factor_of(rule, wiring))
            edges = np.flatnonzero((transition == rule.position) & (self.busy > 0))
            if law == ONE or not len(edges):
                continue
            cases, which = Cases(wiring, net.params, markings[:, source[edges]]).distinct(law)
            first = sum(map(len, tables))
            self.row[edges], rows = first + which, slice(first, first + which.max() + 1)
            size = self.busy[edges].max() * (net.rates[rule.position] or 1)
            slopes = [derivative(law, variable) for variable in variables]
            factor = Factor(rule, [law, *slopes], cases, rows, float(size))
            tables.append(factor.table(np.zeros(1))[0])
            self.varying += [factor] * reads_time(law)
        self._constant = np.vstack(tables)

    def table(self, times: Times) -> Table:
        table = np.repeat(self._constant[None], len(times), axis=0)
        for factor in self.varying:
            table[:, factor.rows] = factor.table(times)
        return table
