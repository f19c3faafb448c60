"""A net as its author stated it: parsed and checked, but with no parameter's value put in."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any, Literal, NamedTuple

from petrijax.model.expressions import Call, Expression, Number, names_in
from petrijax.model.parser import Arc

Kind = Literal["rate", "hazard", "weight", "delay", "net_rate"]
Memory = Literal["enabling", "age"]


class Static:
    """A frozen dataclass that hashes its fields once: JAX hashes static data on every call."""

    @cached_property
    def _hash(self) -> int:
        return hash(tuple(self.__getstate__().values()))

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: Any) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return self is other or self.__getstate__() == other.__getstate__()

    def __getstate__(self) -> dict[str, Any]:
        # Cached properties stay behind: another process hashes strings differently.
        return {field.name: getattr(self, field.name) for field in fields(self)}  # type: ignore[arg-type]


class Names(NamedTuple):
    """What the entries of each vector stand for."""

    places: tuple[str, ...]
    transitions: tuple[str, ...]
    measures: tuple[str, ...] = ()
    levels: tuple[str, ...] = ()


class Delay(NamedTuple):
    """`shift + family(*args)`, in expressions of parameters."""

    family: str
    args: tuple[Expression, ...]
    shift: Expression = Number(0.0)

    @property
    def expression(self) -> Expression:
        draw = Call(self.family, self.args)
        return draw if self.shift == Number(0.0) else Call("+", (self.shift, draw))


class Transition(NamedTuple):
    """`law` is the rate, hazard or weight; a transition with a `delay` has none.

    It is `None` for a rate or weight given as a number. The net holds those as data, so that
    nets which differ only in them share their compiled code.
    """

    name: str
    kind: Kind
    law: Expression | None
    inputs: tuple[Arc, ...]
    outputs: tuple[Arc, ...]
    inhibitors: tuple[Arc, ...]
    guard: Expression | None
    servers: Expression | None
    priority: int
    delay: Delay | None = None
    memory: Memory = "enabling"
    is_function: bool = False  # whether the law was traced from Python, and so has no text

    @property
    def timing(self) -> Expression | None:
        """The delay, or else the law."""
        return self.delay.expression if self.delay else self.law


class Level(NamedTuple):
    name: str
    level: Expression
    low: Expression
    high: Expression


class Flow(NamedTuple):
    name: str
    source: str | None
    target: str | None
    rate: Expression
    guard: Expression | None


@dataclass(frozen=True, eq=False)
class Declaration(Static):
    name: str
    about: str
    parameters: tuple[str, ...]
    places: tuple[tuple[str, Expression], ...]
    levels: tuple[Level, ...]
    transitions: tuple[Transition, ...]
    flows: tuple[Flow, ...]
    measures: tuple[tuple[str, Expression], ...]
    is_kinetic: bool = False  # whether its continuous net is the rate equation, as it is written
    coefficients: tuple[str, ...] = ()  # the numbers in the arrays of hazards that are functions

    @cached_property
    def names(self) -> Names:
        groups = self.places, self.transitions, self.measures, self.levels
        return Names(*(tuple(entry[0] for entry in group) for group in groups))

    @cached_property
    def structural(self) -> tuple[str, ...]:
        """The parameters that set an initial marking or an arc weight."""
        names = names_in(*(tokens for _, tokens in self.places), *self._weights)
        parameters = set(self.parameters)
        return tuple(name for name in names if name in parameters)

    @cached_property
    def in_tokens(self) -> frozenset[str]:
        """Those of them that set no arc weight, and so may be traced."""
        return frozenset(self.structural) - {*names_in(*self._weights)}

    @property
    def _weights(self) -> list[Expression]:
        sides = (side for t in self.transitions for side in (t.inputs, t.outputs, t.inhibitors))
        return [arc.weight for side in sides for arc in side]
