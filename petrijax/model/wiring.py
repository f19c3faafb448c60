"""The static part of a compiled net: its arcs in whole numbers, and its expressions in full."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Int, Real
from scipy.linalg import qr

from petrijax.errors import AnalysisError, ModelError, located
from petrijax.model.declaration import Declaration, Flow, Kind, Memory, Names, Static, Transition
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import (
    Call,
    Expression,
    Name,
    Number,
    names_in,
    opaque_jumps,
    reads_time,
    rewrite,
)
from petrijax.model.parser import Arc, parse_expression
from petrijax.model.ramps import ramp
from petrijax.model.scope import Scope
from petrijax.model.templates import Slots, form, template

MAX_TOKENS = 2**53  # beyond it, the floats of expressions skip whole numbers
_A_COUNT = "a whole number from 0 to 2**53"
_FEWEST_ALIKE = 4  # expressions for a template; fewer take less code than its look-ups

Arcs = tuple[tuple[Any, Any], ...]  # (place index, weight), each place once


class FractionError(AnalysisError, ModelError):
    """An amount or an arc weight is no number of tokens, so only the continuous net takes it."""

    def __init__(self, cause: str, needed_by: str = "") -> None:
        advice = f", which {needed_by} needs; use pj.fluid (--engine fluid)"
        super().__init__(cause + advice * bool(needed_by))


class VariableArcs(NamedTuple):
    """A transition's arcs whose weights are expressions of the marking, and of nothing else."""

    inputs: Arcs
    outputs: Arcs
    inhibitors: Arcs

    @property
    def weights(self) -> list[Expression]:
        return [weight for side in self for _, weight in side]


class Rule(NamedTuple):
    """How one transition fires; or several alike, with arrays for index, places and weights.

    `law` is a hazard, or a weight that depends on the state. It multiplies the transition's entry
    in the net's rates, which is the whole rate or weight where there is no `law`. A delay has a
    `family` of distributions. The arcs in `variable` are not among the others.
    """

    position: Any
    kind: Kind
    inputs: Arcs
    outputs: Arcs
    inhibitors: Arcs
    guard: Expression | None
    law: Expression | None
    has_servers: bool
    priority: int
    family: str | None = None
    memory: Memory = "enabling"
    variable: VariableArcs | None = None

    @property
    def changes(self) -> Arcs:
        """What one firing adds to each place that it changes, by its arcs of fixed weight."""
        change = dict(self.outputs)
        for place, weight in self.inputs:
            change[place] = change.get(place, 0) - weight
        return tuple((place, tokens) for place, tokens in sorted(change.items()) if tokens)


@dataclass(frozen=True, eq=False)
class Wiring(Static):
    """All that compiled code depends on. Rates and the initial marking are not part of it.

    Measures are written out, so expressions name only parameters, places and levels. `fractions`
    says which initial amount or arc weight is not a whole number, if any is not. `traced` has the
    parameters that set initial tokens and are being traced. The `parameters` end with the
    coefficients of any hazards that are functions.
    """

    names: Names
    parameters: tuple[str, ...]
    rules: tuple[Rule, ...]
    flows: tuple[Flow, ...]
    measures: tuple[Expression, ...]
    is_kinetic: bool = field(default=False, kw_only=True)
    fractions: str = field(default="", kw_only=True)
    traced: tuple[str, ...] = field(default=(), kw_only=True)

    @cached_property
    def slots(self) -> dict[str, tuple[str, int]]:
        """Each name's kind and its index among that kind."""
        return _slots(self.names, self.parameters)

    @cached_property
    def immediate(self) -> tuple[int, ...]:
        """The indices of the immediate transitions."""
        return tuple(rule.position for rule in self.rules if rule.kind == "weight")

    @cached_property
    def delayed(self) -> tuple[int, ...]:
        """The indices of the transitions that have clocks."""
        return tuple(rule.position for rule in self.rules if rule.kind == "delay")

    @cached_property
    def variable(self) -> tuple[int, ...]:
        """The indices of the transitions with an arc weight that reads the marking."""
        return tuple(rule.position for rule in self.rules if rule.variable)

    @cached_property
    def readers_of_time(self) -> tuple[str, ...]:
        """Each transition, flow and measure that reads the time, as a message would name it."""
        names = self.names
        owners = [
            *(
                (f"transition {names.transitions[r.position]!r}", r.guard, r.law)
                for r in self.rules
            ),
            *((f"flow {flow.name!r}", flow.guard, flow.rate) for flow in self.flows),
            *(
                (f"measure {n!r}", m, None)
                for n, m in zip(names.measures, self.measures, strict=False)
            ),
        ]
        return tuple(owner for owner, first, second in owners if reads_time(first, second))

    @cached_property
    def hidden_jumps(self) -> tuple[tuple[str, Expression], ...]:
        """Each transition whose function may jump where no analysis sees, and with what."""
        pairs = zip(self.names.transitions, self.rules, strict=True)
        return tuple((name, each) for name, rule in pairs for each in opaque_jumps(rule.law))

    @cached_property
    def pre(self) -> Int[np.ndarray, "places transitions"]:
        self._check_fixed_weights()
        return self._matrix(rule.inputs for rule in self.rules)

    @cached_property
    def post(self) -> Int[np.ndarray, "places transitions"]:
        self._check_fixed_weights()
        return self._matrix(rule.outputs for rule in self.rules)

    @cached_property
    def incidence(self) -> Int[np.ndarray, "places transitions"]:
        self._check_fixed_weights()
        return self.fixed_incidence

    @cached_property
    def fixed_incidence(self) -> Int[np.ndarray, "places transitions"]:
        """What the arcs of fixed weight change."""
        return self._matrix(rule.changes for rule in self.rules)

    @cached_property
    def variable_changes(self) -> dict[tuple[int, Expression], Int[np.ndarray, " places"]]:
        """By transition and weight, what each unit of a weight that reads the marking changes."""
        changes: dict[Any, Any] = defaultdict(lambda: np.zeros(len(self.names.places), np.int64))
        for rule in self.rules:
            for sign, side in zip((-1, 1), rule.variable or (), strict=False):
                for place, weight in side:
                    changes[rule.position, weight][place] += sign
        return dict(changes)

    @cached_property
    def directions(self) -> Int[np.ndarray, "places columns"]:
        """The incidence matrix, with a further column for each of the `variable_changes`.

        Every firing adds a sum of columns with factors that are not negative. So a sum of tokens
        that no column raises is bounded, and one that none changes is conserved.
        """
        return np.column_stack([self.fixed_incidence, *self.variable_changes.values()])

    @cached_property
    def batches(self) -> tuple[Rule, ...]:
        """The rules merged where they differ only in places and weights, to keep code small."""
        return _merged(self.rules, self.slots, ())

    @cached_property
    def templates(self) -> tuple[Rule, ...]:
        """The `batches`, merged further where many laws and guards have one form."""
        return _merged(self.rules, self.slots, ("law", "guard"))

    @cached_property
    def continuous_templates(self) -> tuple[Rule, ...]:
        """Likewise for laws alone, since the form of a guard's ramp depends on its numbers."""
        return _merged(self.rules, self.slots, ("law",))

    @cached_property
    def ramps(self) -> dict[Expression, Expression]:
        """For each transition's guard, the factor from 0 to 1 that it is in the continuous net."""
        places = set(self.names.places)
        return {rule.guard: ramp(rule.guard, places) for rule in self.rules if rule.guard}

    @property
    def is_immediate(self) -> Bool[np.ndarray, " transitions"]:
        return np.array([rule.kind == "weight" for rule in self.rules], bool)

    @cached_property
    def yields_to(self) -> Bool[np.ndarray, "immediate immediate"]:
        """For each pair of immediate transitions, whether the second has the higher priority."""
        priority = np.array([self.rules[index].priority for index in self.immediate])
        return priority[None, :] > priority[:, None]

    @cached_property
    def free_places(self) -> tuple[int, ...]:
        """Places that determine all the others through the conservation laws."""
        return independent_rows(self.directions)

    @cached_property
    def counters(self) -> tuple[int, ...]:
        """The places that only count: some transition fills them, and nothing reads them.

        They never lose a token, and the rest of the net behaves the same without them. So in the
        long run one is infinite exactly if what fills it keeps firing. Only measures may read them.
        """
        laws = (each for rule in self.rules for each in (rule.guard, rule.law))
        flows = (each for flow in self.flows for each in (flow.guard, flow.rate))
        read = {place for rule in self.rules for place, _ in (*rule.inputs, *rule.inhibitors)}
        filled = {place for rule in self.rules for place, _ in rule.outputs}
        for arcs in (rule.variable for rule in self.rules if rule.variable):
            read |= {place for place, _ in (*arcs.inputs, *arcs.inhibitors)}
            read |= self.places_in(*arcs.weights)
            filled |= {place for place, _ in arcs.outputs}
        return tuple(sorted(filled - read - self.places_in(*laws, *flows)))

    def places_in(self, *expressions: Expression | None) -> set[int]:
        """The indices of the places that the expressions name."""
        slots = (self.slots[name] for name in names_in(*expressions) if name)
        return {index for kind, index in slots if kind == "place"}

    def places_read(self, rule: Rule) -> set[int]:
        """The places that decide a transition's rate, but for its arcs of variable weight."""
        arcs = (*rule.inputs, *rule.inhibitors)
        return {place for place, _ in arcs} | self.places_in(rule.guard, rule.law)

    def expression(self, text: str) -> Expression:
        """Parse a user's expression, or a measure's name, against this net."""
        if not isinstance(text, str):
            raise ModelError(f"expected an expression or a measure's name, got {text!r:.60}")
        measures = dict(zip(self.names.measures, self.measures, strict=True))
        if text in measures:
            return measures[text]
        return _scope(self.slots, measures).expand(parse_expression(text))

    def _check_fixed_weights(self) -> None:
        for index in self.variable:
            raise AnalysisError(
                f"transition {self.names.transitions[index]!r} has an arc weight that reads the "
                "marking, so the net has no matrices of weights"
            )

    def _matrix(self, columns: Iterable[Arcs]) -> Int[np.ndarray, "places transitions"]:
        matrix = np.zeros((len(self.names.places), len(self.rules)), dtype=np.int64)
        for transition, arcs in enumerate(columns):
            for place, weight in arcs:
                if isinstance(weight, float):
                    raise FractionError(self.fractions, "a matrix of whole weights")
                matrix[place, transition] = weight
        matrix.flags.writeable = False
        return matrix


def independent_rows(matrix: np.ndarray) -> tuple[int, ...]:
    """The indices of rows that span all the others, by QR with pivoting."""
    if not matrix.any():
        return ()
    triangle, order = qr(matrix.T.astype(float), mode="r", pivoting=True)
    pivots = abs(np.diag(triangle))
    return tuple(sorted(order[: np.count_nonzero(pivots > 1e-10 * pivots[0])].tolist()))


class Layout(NamedTuple):
    """A declaration with its structural parameters put in.

    `factors` gives, by transition index, the rates and weights that are expressions of parameters.
    """

    wiring: Wiring
    marking: Real[np.ndarray, " places"]  # of floats if the wiring has `fractions`
    factors: dict[int, Expression]


@lru_cache(maxsize=64)
def lay_out(declaration: Declaration, structural_values: tuple[float | None, ...]) -> Layout:
    """A value of `None` is being traced, and leaves NaN in the marking."""
    parameters = declaration.parameters + declaration.coefficients
    slots = _slots(declaration.names, parameters)
    scope = _scope(slots, dict(declaration.measures))
    pairs = zip(declaration.structural, structural_values, strict=True)
    values = {name: value for name, value in pairs if value is not None}
    evaluator = Evaluator(lambda name: values[name.name])  # type: ignore[union-attr]
    fractions: list[str] = []

    def tokens_of(place: str, expression: Expression) -> float:
        if any(name not in values for name in names_in(expression)):
            return np.nan
        value = evaluator.number(expression)
        if is_count(value):
            return round(value)
        if not (0 <= value <= MAX_TOKENS or (declaration.is_kinetic and np.isfinite(value))):
            demand = "finite" if declaration.is_kinetic else f"{_A_COUNT}, or a fraction between"
            raise ModelError(f"place {place!r}: its tokens must be {demand}, got {value:.15g}")
        fractions.append(f"place {place!r} does not start with {_A_COUNT}")
        return value

    def weight_of(place: str, expression: Expression) -> float:
        value = evaluator.number(expression)
        if is_count(value):
            return round(value)
        if not (declaration.is_kinetic and 0 < value < np.inf):
            demand = "finite and not negative" if declaration.is_kinetic else _A_COUNT
            raise ModelError(f"the weight of {place!r} must be {demand}, got {value:.15g}")
        fractions.append(f"an arc of place {place!r} has the weight {value:g}, not a whole number")
        return float(value)

    def with_value(part: Expression) -> Expression:
        return Number(values[part.name]) if isinstance(part, Name) and part.name in values else part

    def resolve(arcs: tuple[Arc, ...]) -> tuple[Arcs, Arcs]:
        """The arcs of fixed weight, and those that read the marking."""
        terms: dict[str, list[Expression]] = defaultdict(list)
        for place, weight in arcs:
            terms[place].append(weight)
        fixed, variable = [], []
        for place, weights in terms.items():
            if any(map(scope.varies_with, weights)):
                total = Call("+", tuple(weights)) if weights[1:] else weights[0]
                variable.append((slots[place][1], rewrite(total, with_value)))
            else:
                fixed.append((slots[place][1], sum(weight_of(place, each) for each in weights)))
        return tuple(fixed), tuple(variable)

    rules, factors = [], {}
    for index, transition in enumerate(declaration.transitions):
        with located(f"transition {transition.name!r}"):
            rule = _rule(index, transition, resolve, scope)
        if rule.law and rule.kind in ("rate", "weight") and not scope.varies_with(rule.law):
            factors[index] = rule.law
            rule = rule._replace(law=None)
        rules.append(rule)
    flows = tuple(
        flow._replace(rate=scope.expand(flow.rate), guard=flow.guard and scope.expand(flow.guard))
        for flow in declaration.flows
    )
    measures = tuple(scope.measures[name] for name in declaration.names.measures)
    tokens = [tokens_of(*place) for place in declaration.places]
    traced = tuple(name for name in declaration.structural if name not in values)
    marking = np.array(tokens, dtype=float if fractions or traced else np.int64)
    marking.flags.writeable = False
    parts = declaration.names, parameters, tuple(rules), flows, measures
    wiring = Wiring(
        *parts,
        is_kinetic=declaration.is_kinetic,
        fractions=next(iter(fractions), ""),
        traced=traced,
    )
    return Layout(wiring, marking, factors)


def is_count(value: float) -> bool:
    """The margin forgives rounding, as in 0.1*30."""
    return 0 <= value <= MAX_TOKENS and abs(value - round(value)) <= min(1e-12 * value, 1e-6)


def _rule(
    index: int,
    transition: Transition,
    resolve: Callable[[tuple[Arc, ...]], tuple[Arcs, Arcs]],
    scope: Scope,
) -> Rule:
    sides = transition.inputs, transition.outputs, transition.inhibitors
    (inputs, outputs, inhibitors), variable = zip(*map(resolve, sides), strict=True)
    return Rule(
        position=index,
        kind=transition.kind,
        inputs=tuple(arc for arc in inputs if arc[1]),
        outputs=tuple(arc for arc in outputs if arc[1]),
        inhibitors=inhibitors,
        guard=transition.guard and scope.expand(transition.guard),
        law=transition.law and scope.expand(transition.law),
        has_servers=transition.servers is not None,
        priority=transition.priority,
        family=transition.delay.family if transition.delay else None,
        memory=transition.memory,
        variable=VariableArcs(*variable) if any(variable) else None,
    )


def _slots(names: Names, parameters: tuple[str, ...]) -> dict[str, tuple[str, int]]:
    kinds = ("place", "transition", "measure", "fluid place", "parameter")
    groups = zip(kinds, (*names, parameters), strict=True)
    return {name: (kind, index) for kind, group in groups for index, name in enumerate(group)}


def _scope(slots: Slots, measures: Mapping[str, Expression]) -> Scope:
    return Scope({name: kind for name, (kind, _) in slots.items()}, measures)


def _merged(rules: Iterable[Rule], slots: Slots, fields: tuple[str, ...]) -> tuple[Rule, ...]:
    """Rules as batches, in which the expressions in `fields` need only have one form."""
    alike: dict[Rule, list[Rule]] = defaultdict(list)
    for rule in rules:
        shape: dict[str, Any] = {key: form(getattr(rule, key), slots) for key in fields}
        shape |= {"inputs": len(rule.inputs), "inhibitors": len(rule.inhibitors)}
        alike[rule._replace(position=0, outputs=(), **shape)].append(rule)

    def batches(group: list[Rule]) -> tuple[Rule, ...]:
        if fields and len(group) < _FEWEST_ALIKE:
            return _merged(group, slots, ())
        parts: dict[str, Any] = {
            key: template([getattr(rule, key) for rule in group], slots) for key in fields
        }
        parts["position"] = np.array([rule.position for rule in group], np.int32)
        parts["inputs"] = _stacked([rule.inputs for rule in group])
        parts["inhibitors"] = _stacked([rule.inhibitors for rule in group])
        return (group[0]._replace(outputs=(), **parts),)

    return tuple(batch for group in alike.values() for batch in batches(group))


def _stacked(arcs_of_each: list[Arcs]) -> Arcs:
    """The first arc of every rule as one arc of arrays, then the second, and so on."""
    # JAX remembers the type that it gave an index array, even after `enable_x64` has changed.
    columns = (np.array(nth).T for nth in zip(*arcs_of_each, strict=True))
    return tuple((places.astype(np.int32), weights) for places, weights in columns)
