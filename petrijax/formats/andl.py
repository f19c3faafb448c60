"""Reading ANDL, the text format of Snoopy, Marcie and Charlie."""

import re
from collections import ChainMap, defaultdict
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

from petrijax.errors import ModelError, located, suggest
from petrijax.formats.draft import ONE, ZERO, Draft, Transition, folded, minus
from petrijax.formats.formulas import Function, Language, truncated
from petrijax.formats.source import (
    COLOURS,
    CONTINUOUS,
    INTERVALS,
    check_size,
    one_of,
    unsupported,
)
from petrijax.model.expressions import (
    PLAIN_NAME,
    TIME,
    Call,
    Expression,
    Name,
    Number,
    reads_time,
    walk,
)
from petrijax.model.mass_action import mass_action

_COMMENT = r"//[^\n]*+|/\*(?s:.*?)(?:\*/|\Z)"
_CLASS = r"(?:col)?(?:[qxsthc]|gs|xs)?pn"
_HEADER = re.compile(rf"(?:\s|(?>{_COMMENT}))*+({_CLASS})\s*+(?:\[([^\]]*)\]\s*+)?\{{", re.I)
_HEADING = re.compile(rf"\s*+(?:({PLAIN_NAME})\s*+:|valuesets\s*+\[([^\]]*)\])")
_NAME = f"(?>{PLAIN_NAME})"
_SECTIONS = ("constants", "functions", "places", "transitions", "observers")
_PLACES = ("discrete", "continuous")
_TRANSITIONS = ("stochastic", "immediate", "deterministic", "scheduled", "continuous")
_ROUNDING = 1e-9  # of a period, so that 0.3 is a multiple of 0.1


class _Statement(NamedTuple):
    text: str
    line: int
    group: str  # the subheading that it stands under


def is_andl(text: str) -> bool:
    return bool(_HEADER.match(text))


def read(text: str) -> Draft:
    return _Reader(text).draft


class _Reader:
    def __init__(self, text: str) -> None:
        header = _HEADER.match(text)
        assert header
        self.draft = Draft((header[2] or "").strip())
        kind = header[1].lower()
        refused = {"cpn": CONTINUOUS, "tpn": INTERVALS}
        if feature := COLOURS if kind.startswith("col") else refused.get(kind):
            raise unsupported(feature, f"the net's class is {kind}")
        self.line = text.count("\n", 0, header.end()) + 1
        sections: dict[str, list[_Statement]] = defaultdict(list)
        for section, statement in self.statements(text[header.end() :]):
            sections[section].append(statement)
        if not sections["places"]:
            raise ModelError("the heading places: is missing, or has nothing under it")
        self.names: dict[str, Expression] = dict.fromkeys(("time", "Time"), TIME)
        self.functions: dict[str, Function] = {}
        self.language = Language(self.draft, self.names, self.functions)
        constants = [self.declare(each) for each in sections["constants"]]
        places = [self.declare(each) for each in sections["places"]]
        for statement in sections["functions"]:
            with located(f"line {statement.line}"):
                self.function(statement.text)
        for (kind, name, value), statement in zip(constants, sections["constants"], strict=True):
            with self.draft.entry("parameters", name, statement.line):
                self.draft.constants[name] = self.constant(kind, value) if value else None
        for (kind, name, value), statement in zip(places, sections["places"], strict=True):
            with self.draft.entry("places", name, statement.line):
                if kind:
                    raise unsupported(f"{kind} places")
                self.draft.places[name] = self.language.parse(value or "0")
        self.schedules: dict[str, tuple[Expression, Expression, Expression | None]] = {}
        for statement in sections["transitions"]:
            name, *parts = (part.strip() for part in statement.text.split(":"))
            with self.draft.entry("transitions", name, statement.line):
                self.draft.transitions[name] = self.transition(name, parts, statement.group)
        for statement in sections["observers"]:
            self.observer(statement)
        for name, times in self.schedules.items():
            self.add_timer(name, *times)

    def statements(self, text: str) -> Iterator[tuple[str, _Statement]]:
        """What stands before each semicolon, with its section."""
        body = re.sub(_COMMENT, lambda comment: " " + "\n" * comment[0].count("\n"), text).rstrip()
        if not body.endswith("}"):
            last = self.line + body.count("\n")
            raise ModelError(f"line {last}: the file ends without its closing }}, as if cut short")
        section = group = ""
        check_size(body.count(";"))
        pieces = body[:-1].split(";")
        for count, piece in enumerate(pieces, 1):
            start = 0
            while (heading := _HEADING.match(piece, start)) and _is_heading(heading[1], section):
                start = heading.end()
                if heading[2]:
                    first = heading[2].partition(":")[0].strip()
                    self.draft.note("Of the constants' value sets, the first is used", first)
                elif heading[1] in _SECTIONS:
                    section, group = heading[1], ""
                elif section == "places" and heading[1] not in _PLACES:
                    line = self.line + piece.count("\n", 0, start)
                    hint = suggest(heading[1], (*_PLACES, *_SECTIONS))
                    raise ModelError(f"line {line}: unknown heading {heading[1]!r}; {hint}")
                else:
                    group = heading[1]
            statement = piece[start:].lstrip()
            line = self.line + piece.count("\n", 0, len(piece) - len(statement))
            self.line += piece.count("\n")
            if not statement:
                continue
            with located(f"line {line}"):
                one_of(section or group, _SECTIONS, "section")
                if count == len(pieces):
                    raise ModelError("a semicolon is missing")
                if section != "constants" and group == "continuous":
                    raise unsupported(CONTINUOUS, f"it stands under {group}")
            yield section, _Statement(statement.rstrip(), line, group)

    def declare(self, statement: _Statement) -> tuple[str, str, str]:
        """The type, name and value of `int n = 3`, where type and value may be missing."""
        found = re.fullmatch(rf"(?:(\w++)\s++)?({_NAME})\s*+(?:=(.+))?", statement.text, re.DOTALL)
        if found is None:
            raise ModelError(
                f"line {statement.line}: expected name = value; but found {statement.text!r:.60}"
            )
        self.names[found[2]] = Name(found[2])
        return found[1] or "", found[2], (found[3] or "").strip()

    def constant(self, kind: str, text: str) -> Expression:
        value = self.language.parse(text[1:-1].partition(":")[0] if text[0] == "[" else text)
        has_fraction = any(
            part.op == "/"
            if isinstance(part, Call)
            else isinstance(part, Number) and part.value % 1
            for part in walk(value)
        )
        return truncated(value) if kind == "int" and has_fraction else value

    def function(self, text: str) -> None:
        found = re.fullmatch(rf"(?:\w++\s++)?({_NAME})\s*+\(([^()]*)\)\s*+=(.+)", text, re.DOTALL)
        if found is None:
            raise ModelError(f"expected name(arguments) = value; but found {text!r:.60}")
        formal = [part.split()[-1] for part in found[2].split(",") if part.strip()]
        # Arguments are renamed, or one could capture a place of its name in a nested function.
        stand_ins = [f"argument {name}" for name in formal]
        own: dict[str, Expression] = dict(zip(formal, map(Name, stand_ins), strict=True))
        body = Language(self.draft, ChainMap(own, self.names), self.functions).parse(found[3])

        def call(*args: Expression) -> Expression:
            return self.draft.substitute(body, dict(zip(stand_ins, args, strict=True)))

        self.functions[found[1]] = len(formal), call

    def observer(self, statement: _Statement) -> None:
        _, name, body = self.declare(statement)
        if statement.group.startswith("transition"):
            self.draft.note("Observers of transitions are left out", name)
            return
        with self.draft.entry("measures", name, statement.line):
            self.draft.measures[name] = self.language.parse(body)

    def transition(self, name: str, parts: list[str], group: str) -> Transition:
        if len(parts) not in (2, 3) or len(name.split()) != 1:
            raise ModelError("expected name : conditions : updates : function;")
        conditions, updates, function = (*parts, "")[:3]
        transition = Transition("weight" if group == "immediate" else "rate")
        for update in _bracketed(updates):
            self.update(transition, update)
        for condition in map(self.language.parse, _bracketed(conditions)):
            is_range = isinstance(condition, Call) and condition.op == "and"
            for part in condition.args if is_range else [condition]:  # type: ignore[union-attr]
                self.condition(transition, part)
        if group == "deterministic":
            delay = Call("det", (self.language.parse(function),))
            transition.kind, transition.law, transition.servers = "delay", delay, ONE
            self.draft.note("One server and enabling memory are assumed for the delay of", name)
        elif group == "scheduled":
            self.schedules[name] = self.schedule(function)
        elif function:
            self.functions["MassAction"] = 1, partial(self.mass_action, name, transition)
            self.functions["BioMassAction"] = self.functions["MassAction"]
            transition.law = self.language.parse(function)
            transition.kind = "weight" if group == "immediate" else "hazard"
        if reads_time(transition.law, *transition.guards):
            self.draft.note("The name time is taken for the clock in", name)
        return transition

    def schedule(self, text: str) -> tuple[Expression, Expression, Expression | None]:
        """The start, the period, and the end unless that is the simulation's."""
        times, _, last = text.rpartition(",")
        is_endless = last.strip() == "_SimEnd"
        functions = {**self.functions, "schedule": (3, lambda *args: Call("schedule", args))}
        language = Language(self.draft, ChainMap({"_SimStart": ZERO}, self.names), functions)
        if text.count(",") < 2:
            raise ModelError(f"expected a schedule of start, period, end; got {text!r:.60}")
        call = language.parse(f"schedule({times}, {0 if is_endless else last})")
        if self.draft.reads_marking(call) or reads_time(call):
            raise unsupported("schedules that depend on the marking or the time", text[:60])
        start, period, end = call.args  # type: ignore[union-attr]
        return start, period, None if is_endless else end

    def add_timer(
        self, name: str, start: Expression, period: Expression, end: Expression | None
    ) -> None:
        """Make a transition fire at each time of its schedule at which it is enabled.

        A timer marks a place at those times. The transition takes that token at once, after any
        immediate transitions, or else the token is dropped.
        """
        draft, transition = self.draft, self.draft.transitions[name]
        repeats = Call(">", (period, ZERO))
        if end is not None:
            periods = Call("+", (Call("/", (minus(end, start), period)), Number(_ROUNDING)))
            repeats = Call("if", (repeats, Call("max", (Call("floor", (periods,)), ZERO)), ZERO))
        begins = ONE if end is None else folded(Call("<=", (start, end)))
        waiting = draft.add_place(f"{name}_waiting", begins, beside=name)
        due = draft.add_place(f"{name}_due", ZERO, beside=name)
        first = Transition("delay", Call("det", (start,)), inputs={waiting: ONE})
        first.outputs[due] = ONE
        draft.add_transition(f"{name}_start", first, beside=name)
        if period != ZERO:
            left = draft.add_place(f"{name}_left", ZERO, beside=name)
            first.outputs[left] = folded(repeats)
            later = Transition("delay", Call("det", (period,)), ONE, inputs={left: ONE})
            later.outputs = dict.fromkeys((due, left) if end is None else (due,), ONE)
            draft.add_transition(f"{name}_repeat", later, beside=name)
        transition.kind, transition.law, transition.priority = "weight", ONE, ZERO
        transition.inputs[due] = ONE
        missed = Transition("weight", ONE, priority=Number(-1), inputs={due: ONE})
        draft.add_transition(f"{name}_missed", missed, beside=name)
        draft.note(
            "A schedule is taken for start, period and end. Places and transitions are added as "
            "the timer of",
            name,
        )

    def update(self, transition: Transition, text: str) -> None:
        found = re.fullmatch(rf"({_NAME})\s*+([-+=])(.+)", text, re.DOTALL)
        if found is None:
            raise ModelError(f"expected an update such as [p + 1] or [p - 1], got [{text:.60}]")
        if found[2] == "=":
            self.draft.connect(transition, "resets", found[1], ONE)
        side = "inputs" if found[2] == "-" else "outputs"
        self.draft.connect(transition, side, found[1], self.language.parse(found[3]))

    def condition(self, transition: Transition, condition: Expression) -> None:
        match condition:
            case Name():
                return  # a modifier arc, which only lets the function name the place
            case Call(">=" | "<" | "==" as op, (Name(place), count)) if self.is_arc(place, count):
                pass
            case Call("<=", (count, Name(place))) if self.is_arc(place, count):
                op = ">="
            case _:
                transition.guards.append(condition)
                return
        if op != "<":
            self.draft.connect(transition, "reads", place, count)
        if op != ">=":
            most = count if op == "<" else minus(count, Number(-1))
            self.draft.connect(transition, "inhibitors", place, most)

    def is_arc(self, place: str, count: Expression) -> bool:
        varies = self.draft.reads_marking(count) or reads_time(count)
        return place in self.draft.places and not varies

    def mass_action(self, name: str, transition: Transition, rate: Expression) -> Expression:
        if transition.reads:
            self.draft.note("As in Snoopy, mass action counts the places of read arcs in", name)
        needs = Transition(reads=dict(transition.inputs))
        for place, weight in transition.reads.items():
            self.draft.connect(needs, "reads", place, weight)
        return mass_action(rate, needs.reads)


def _is_heading(word: str | None, section: str) -> bool:
    """Among transitions, a word before a colon is a name unless it is a keyword."""
    return section != "transitions" or word in (*_SECTIONS, *_TRANSITIONS)


def _bracketed(text: str) -> list[str]:
    if not re.fullmatch(r"(?:\[[^\[\]]*+\]\s*+&?\s*+)*+", text):
        raise ModelError(
            f"expected brackets joined by &, as in [p - 1] & [q + 1]; got {text!r:.60}"
        )
    return [part.strip() for part in re.findall(r"\[([^\]]*)\]", text)]
