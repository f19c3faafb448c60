"""Reading GreatSPN's project files."""

import json
import zlib
from collections.abc import Container
from functools import partial
from typing import Any
from xml.etree import ElementTree

from petrijax.errors import ModelError, located, suggest
from petrijax.formats import toml
from petrijax.formats.draft import ONE, Draft, Transition
from petrijax.formats.greatspn import Formulas
from petrijax.formats.markup import Element
from petrijax.formats.source import COLOURS, CONTINUOUS, check_size, choose, one_of, unsupported
from petrijax.model.expressions import Expression, Name, Number
from petrijax.model.parser import parse_expression

# It holds TOML, which GreatSPN passes over: `about`, the measures, and our entries for the places
# and transitions that GreatSPN is given in another form, with a checksum of that form.
OWN_ATTRIBUTE = "petrijax"
SIDES = {"INPUT": "inputs", "OUTPUT": "outputs", "INHIBITOR": "inhibitors"}

_NODES = ("place", "transition", "constant", "template", "text-box", "color-class", "color-var")
_ATTRIBUTES = ("marking", "domain", "delay", "nservers", "weight", "priority", "guard", "mult")
_DRAWING = ("-x", "-y", "-k", "height")  # how the attributes end that resemble those, but only draw
# Saved files depend on these and on their order.
_CHECKED = (
    *("name", "type", "marking", "delay", "nservers", "weight", "priority", "guard"),
    *("kind", "tail", "head", "mult"),
)


def read(root: Element, net_name: str | None, mass_action: bool) -> Draft:
    name, page = choose([(page.get("name", ""), page) for page in root.children("gspn")], net_name)
    reader = _Reader(name, page, mass_action)
    for measures in root.children("measures"):
        if measures.get("gspn-name") == name:
            reader.measures(measures)
    return reader.draft


def checksum(page: ElementTree.Element, names: Container[str]) -> str:
    """Of what GreatSPN reads of the named nodes, and of the arcs of the named transitions."""
    stated = [
        [part.get(key, "").strip() for key in _CHECKED]
        for part in page.iterfind("*/*")
        if part.get("name", part.get("tail" if part.get("kind") == "OUTPUT" else "head")) in names
    ]
    return f"{zlib.crc32(json.dumps(sorted(stated)).encode()):08x}"


class _Reader:
    def __init__(self, name: str, page: Element, mass_action: bool) -> None:
        self.draft = Draft(name)
        self.draft.is_mass_action = mass_action
        nodes: dict[str, list[Element]] = {tag: [] for tag in _NODES}
        check_size(len(elements := page.children("nodes/*")))
        for node in elements + page.children("edges/*"):
            for word in node.words():
                if not word.endswith(_DRAWING):
                    node.check_spelling(word, _ATTRIBUTES)
        for node in elements:
            with located(f"line {node.line}"):
                nodes[one_of(node.tag, _NODES, "element")].append(node)
        constants = nodes["constant"] + nodes["template"]
        types = {node.required("name"): node.given("consttype", "type") for node in constants}
        places = [node.required("name") for node in nodes["place"]]
        integers = [name for name, kind in types.items() if kind.upper() == "INTEGER"]
        self.formulas = Formulas(self.draft, places, types, integers)
        with located(f"line {page.line}: attribute {OWN_ATTRIBUTE}"):
            self.own = self.own_entries(page)
        for table, group, read in (
            ("places", nodes["place"], self.place),
            ("parameters", constants, self.constant),
            ("transitions", nodes["transition"], self.transition),
        ):
            for node in group:
                with self.draft.entry(table, node.required("name"), node.line):
                    read(node.required("name"), node)
        for arc in page.children("edges/*"):
            ends = arc.required("tail"), arc.required("head")
            with located(f"line {arc.line}: arc from {ends[0]!r} to {ends[1]!r}"):
                self.arc(arc, *ends)

    def own_entries(self, page: Element) -> dict[str, Any]:
        """Our entries for places and transitions, unless their other form has been edited."""
        tables = toml.read(page.get(OWN_ATTRIBUTE, ""), {}).tables
        for key in ("measures", "places", "transitions"):
            if not isinstance(tables.setdefault(key, {}), dict):
                raise ModelError(f"{key} must be a table of names")
        self.draft.about = str(tables.get("about", ""))
        self.draft.is_kinetic = tables.get("kinetic") is True
        for name, body in tables["measures"].items():
            self.draft.measures[name] = parse_expression(str(body))
        entries = tables["places"] | tables["transitions"]
        if entries and tables.get("checksum") != checksum(page, entries):
            for name in entries:
                self.draft.note(
                    "The file was edited after petrijax wrote it, so it is read as GreatSPN reads "
                    "it, without petrijax's own expressions, servers and memory for",
                    name,
                )
            return {}
        return entries

    def measures(self, page: Element) -> None:
        """Each goes by its text, since GreatSPN gives it no name."""
        for node in page.children("formulas/formula"):
            if text := " ".join(node.given("expr").split()):
                name = text.replace("{ ", "{").replace(" }", "}")
                self.draft.add_measure(name, node.line, partial(self.formulas.measure, text))

    def place(self, name: str, node: Element) -> None:
        if node.given("domain"):
            raise unsupported(COLOURS)
        kind = one_of(node.given("type", default="DISCRETE"), ("DISCRETE", "CONTINUOUS"), "type")
        if kind == "CONTINUOUS":
            raise unsupported(CONTINUOUS)
        if name in self.own:
            self.draft.places[name] = parse_expression(str(self.own[name]))
        else:
            self.draft.places[name] = self.formulas.count(node.given("marking", default="0"))

    def constant(self, name: str, node: Element) -> None:
        if node.given("domain"):
            raise unsupported(COLOURS)
        self.draft.constants[name] = None
        self.draft.last_values[name] = node.given("last-binding")
        if text := node.given("value"):
            parse = self.formulas.count if name in self.formulas.whole else self.formulas.real
            self.draft.constants[name] = parse(text)

    def transition(self, name: str, node: Element) -> None:
        if name in self.own:
            if not isinstance(self.own[name], dict):
                raise ModelError(f"its entry in the attribute {OWN_ATTRIBUTE} must be a table")
            self.draft.transitions[name] = Transition(entry=self.own[name])
            return
        kind = one_of(node.given("type"), ("EXP", "IMM", "GEN", "CONT"), "type")
        delay, servers = node.given("delay", default="1"), node.given("nservers")
        if kind == "CONT":
            raise unsupported(CONTINUOUS)
        if kind == "IMM":
            transition = Transition("weight", self.formulas.real(node.given("weight", default="1")))
        elif kind == "EXP":
            transition = self.exponential(name, self.formulas.real(delay), self.servers(servers))
        elif servers:
            density = self.formulas.density(name, delay)
            transition = Transition("delay", density, self.servers(servers))
        else:
            transition = self.formulas.general(name, self.formulas.density(name, delay))
        if kind != "EXP":
            transition.priority = self.formulas.count(node.given("priority", default="1"))
        if (guard := self.formulas.count(node.given("guard", default="1"))) != ONE:
            transition.guards.append(guard)
        self.draft.transitions[name] = transition

    def servers(self, text: str) -> Expression | None:
        words = {"": None, "infinite": None, "single": ONE}
        return words[text.lower()] if text.lower() in words else self.formulas.count(text)

    def exponential(self, name: str, rate: Expression, servers: Expression | None) -> Transition:
        is_real_constant = isinstance(rate, Name) and rate.name not in self.formulas.whole
        if isinstance(rate, Number) or is_real_constant:
            return Transition("rate", rate, servers)
        varies = self.draft.reads_marking(rate)
        if servers != ONE and (varies or not self.draft.is_mass_action):
            self.draft.note(
                "As in GreatSPN's solvers, a formula is the whole firing rate, whatever the "
                "number of servers, for",
                name,
            )
        return Transition("hazard" if varies else "rate", rate, ONE)

    def arc(self, arc: Element, tail: str, head: str) -> None:
        side = SIDES[one_of(arc.given("kind", "type"), list(SIDES), "kind")]
        name, place = (tail, head) if side == "outputs" else (head, tail)
        transitions = self.draft.transitions
        if name not in transitions:
            raise ModelError(f"unknown transition {name!r}; {suggest(name, transitions)}")
        if name not in self.own:
            weight = self.formulas.count(arc.given("mult", "multiplicity", default="1"))
            self.draft.connect(transitions[name], side, place, weight)
