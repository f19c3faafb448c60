"""Reading the .net and .def files of GreatSPN's solvers."""

import re
from collections.abc import Callable, Container, Iterator, Sequence
from functools import partial
from typing import TypeVar

from petrijax.errors import ModelError, located
from petrijax.formats.draft import Draft, Transition, unused
from petrijax.formats.formulas import number, whole_number
from petrijax.formats.greatspn import Formulas
from petrijax.formats.source import COLOURS, check_size, unsupported
from petrijax.model.expressions import Call, Expression, Name, Number

Item = TypeVar("Item")

_NO_VALUE = -7134  # a parameter with this value is a template
_FORMULA = -510  # a transition with this rate has a formula in the .def file
_GENERAL_GROUP = 127  # the priority group that marks a delay which is not exponential
_FIRST_PARAMETER_WEIGHT = 20_000  # from here on, a multiplicity stands for a marking parameter
# A measure in the .def file: a bar, its name, its position, a colon and its text.
_RESULT = re.compile(r"^\|([^\s|:]++)[ \t\d.eE+-]*+:(.*+(?:\n(?!\|).*+)*+)", re.MULTILINE)


def is_net(text: str) -> bool:
    return bool(re.match(r"\s*\|0\|", text))


def is_definitions(text: str) -> bool:
    return bool(re.match(r"\s*\|[0-9]+\s", text))


def read(text: str, name: str, definitions: Callable[[], str]) -> Draft:
    """`definitions` gives the .def file, which has the formulas and the measures."""
    header = re.search(r"^[ \t]*\|[ \t]*\n\s*?(?=[ \t]*f\s)", text, re.MULTILINE)
    if header is None:
        raise ModelError("the line that starts with f and counts the net's parts is missing")
    return _Reader(text, header.end(), name, definitions).draft


class _Reader:
    def __init__(self, text: str, start: int, name: str, definitions: Callable[[], str]) -> None:
        self.draft, self.definitions = Draft(name), definitions
        self.texts: dict[str, str] | None = None  # of the formulas, by transition number
        self.line = text.count("\n", 0, start)
        self.lines = enumerate(text[start:].split("\n"), self.line + 1)
        counts = self.fields(6)[1:6]
        with located(f"line {self.line}"):
            markings, places, rates, transitions, groups = map(whole_number, counts)
            check_size(markings + places + rates + transitions)
        self.marking_parameters = [self.parameter() for _ in range(markings)]
        self.places = [self.place(position) for position in range(1, places + 1)]
        self.rate_parameters = [self.parameter() for _ in range(rates)]
        self.priorities = [self.whole(self.fields(4)[3]) for _ in range(groups)]
        integers = (parameter.name for parameter in self.marking_parameters)
        self.formulas = Formulas(self.draft, self.places, self.draft.constants, integers)
        for position in range(1, transitions + 1):
            self.transition(position)
        self.measures()

    def measures(self) -> None:
        try:
            text = self.definitions()
        except ModelError:
            return  # a net without formulas does without the file
        for name, body in _RESULT.findall(text):
            self.draft.add_measure(name, self.line, partial(self.formulas.measure, body))

    def fields(self, least: int) -> list[str]:
        """The next line that is not blank."""
        for line, text in self.lines:
            self.line = line
            if len(fields := text.split()) >= least:
                return fields
            if fields:
                raise ModelError(f"line {self.line}: expected {least} fields, got {text!r:.60}")
        raise ModelError(f"line {self.line}: the file ends too early, as if cut short")

    def whole(self, text: str) -> int:
        with located(f"line {self.line}"):
            return whole_number(text)

    def parameter(self) -> Name:
        name, text, *_ = self.fields(2)
        with self.draft.entry("parameters", name, self.line):
            value = number(text)
            self.draft.constants[name] = None if value.value == _NO_VALUE else value
        return Name(name)

    def name(self, tagged: str, position: int, taken: Container[str]) -> str:
        """A node's name without its tags. Composing nets leaves several nodes with the same one."""
        name = tagged.partition("|")[0] or tagged
        if name in taken:
            name = unused(f"{name}_{position}", taken)
            self.draft.note("A name that repeats has its position added", name)
        return name

    def place(self, position: int) -> str:
        fields = self.fields(6)
        name = self.name(fields[0], position, self.draft.places)
        with self.draft.entry("places", name, self.line):
            if _inscription(fields[6:]):
                raise unsupported(COLOURS)
            tokens = whole_number(fields[1])
            self.draft.places[name] = (
                Number(tokens)
                if tokens >= 0
                else _nth(self.marking_parameters, -tokens, "parameter")
            )
        return name

    def transition(self, position: int) -> None:
        fields = self.fields(12)
        name = self.name(fields[0], position, self.draft.transitions)
        with self.draft.entry("transitions", name, self.line):
            servers, group, inputs = map(whole_number, fields[2:5])
            if servers < 0:
                raise unsupported("load-dependent rates")
            rate = number(fields[1]).value
            if group == _GENERAL_GROUP:
                transition = self.general(name, rate, position, servers)
            else:
                transition = self.markovian(rate, position, servers, group)
            self.draft.transitions[name] = transition
            if guard := _inscription(fields[12:]):
                transition.guards.append(self.uncoloured(guard.removeprefix("[").removesuffix("]")))
        for side, count in self.sides(inputs):
            for _ in range(count):
                self.arc(transition, side)

    def sides(self, inputs: int) -> Iterator[tuple[str, int]]:
        yield "inputs", inputs
        for side in ("outputs", "inhibitors"):
            yield side, self.whole(self.fields(1)[0])

    def markovian(self, rate: float, position: int, servers: int, group: int) -> Transition:
        is_formula = rate == _FORMULA
        law = self.formula(position, self.formulas.real) if is_formula else self.value(rate)
        if group:
            priority = Number(_nth(self.priorities, group, "priority group"))
            return Transition("weight", law, priority=priority)
        if is_formula:
            return Transition("hazard" if self.draft.reads_marking(law) else "rate", law, Number(1))
        return Transition("rate", law, Number(servers) if servers else None)

    def general(self, name: str, rate: float, position: int, servers: int) -> Transition:
        if rate == _FORMULA:
            delay = self.formula(position, partial(self.formulas.density, name))
        else:
            delay = Call("det", (self.value(rate),))
        # GreatSPN's editor writes 0 servers for every general transition.
        if not servers:
            return self.formulas.general(name, delay)
        return Transition("delay", delay, Number(servers))

    def value(self, rate: float) -> Expression:
        if rate >= 0:
            return Number(rate)
        if rate != int(rate):
            raise ModelError(f"its rate cannot be negative, got {rate}")
        return _nth(self.rate_parameters, -int(rate), "rate parameter")

    def formula(self, position: int, parse: Callable[[str], Expression]) -> Expression:
        if self.texts is None:
            found = re.findall(r"^\|([0-9]+)\s([^|]*(?:\|\|[^|]*)*)", self.definitions(), re.M)
            self.texts = dict(reversed(found))  # the results follow the formulas, under |256
        if str(position) not in self.texts:
            raise ModelError(f"the .def file has no formula under |{position}")
        with located("its formula in the .def file"):
            return parse(self.texts[str(position)].strip())

    def uncoloured(self, inscription: str) -> Expression:
        try:
            return self.formulas.count(inscription)
        except ModelError:
            # Tuples and variables of colours are all that GreatSPN writes here without a place.
            if "#" in inscription:
                raise
            raise unsupported(COLOURS, inscription[:60]) from None

    def arc(self, transition: Transition, side: str) -> None:
        fields = self.fields(3)
        with located(f"line {self.line}"):
            count, place, bends = map(whole_number, fields[:3])
            weight: Expression = Number(abs(count))  # the sign only says how the arc is drawn
            if inscription := _inscription(fields[3:]):
                weight = self.uncoloured(inscription)
            elif 0 <= abs(count) - _FIRST_PARAMETER_WEIGHT < len(self.marking_parameters):
                weight = self.marking_parameters[abs(count) - _FIRST_PARAMETER_WEIGHT]
            self.draft.connect(transition, side, _nth(self.places, place, "place"), weight)
        for _ in range(bends):
            self.fields(2)


def _inscription(fields: list[str]) -> str:
    """What ends a line, after its list of layers closed by 0 and the inscription's position."""
    return " ".join(fields[fields.index("0") + 3 :]) if "0" in fields else ""


def _nth(items: Sequence[Item], position: int, what: str) -> Item:
    if not 1 <= position <= len(items):
        raise ModelError(f"there is no {what} number {position}")
    return items[position - 1]
