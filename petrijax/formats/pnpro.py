"""Reading GreatSPN's project files."""

from petrijax.errors import ModelError, located, suggest
from petrijax.formats import toml
from petrijax.formats.draft import ONE, Draft, Transition
from petrijax.formats.formulas import Language, is_whole, truncated
from petrijax.formats.markup import Element
from petrijax.formats.source import (
    COLOURS,
    CONTINUOUS,
    GENERAL_DELAYS,
    check_size,
    choose,
    one_of,
    unsupported,
)
from petrijax.model.expressions import Call, Expression, Name, Number
from petrijax.model.parser import parse_expression

OWN_ATTRIBUTE = "petrijax"  # holds `about` and the measures, as TOML; GreatSPN passes over it
SIDES = {"INPUT": "inputs", "OUTPUT": "outputs", "INHIBITOR": "inhibitors"}

_NODES = ("place", "transition", "constant", "template", "text-box", "color-class", "color-var")
_ATTRIBUTES = ("marking", "domain", "delay", "nservers", "weight", "priority", "guard", "mult")
_DRAWING = ("-x", "-y", "-k", "height")  # how the attributes end that resemble those, but only draw


def read(root: Element, net_name: str | None) -> Draft:
    name, page = choose([(page.get("name", ""), page) for page in root.children("gspn")], net_name)
    return _Reader(name, page).draft


class _Reader:
    def __init__(self, name: str, page: Element) -> None:
        self.draft = Draft(name)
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
        places = [node.required("name") for node in nodes["place"]]
        self.whole = set(places) | {
            node.required("name")
            for node in constants
            if node.given("consttype", "type").upper() == "INTEGER"
        }
        names = {f"#{place}": Name(place) for place in places}
        names |= {node.required("name"): Name(node.required("name")) for node in constants}
        self.language = Language(self.draft, names, {"Fract": (2, self.divide)}, self.divide)
        self.has_truncated = False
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
        with located(f"line {page.line}: attribute {OWN_ATTRIBUTE}"):
            self.own_tables(page.get(OWN_ATTRIBUTE, ""))

    def own_tables(self, text: str) -> None:
        tables = toml.read(text, {}).tables
        self.draft.about = str(tables.get("about", ""))
        if not isinstance(measures := tables.get("measures", {}), dict):
            raise ModelError("measures must be a table of names")
        self.draft.measures = {name: parse_expression(str(body)) for name, body in measures.items()}

    def divide(self, left: Expression, right: Expression) -> Expression:
        quotient = Call("/", (left, right))
        if not (is_whole(left, self.whole) and is_whole(right, self.whole)):
            return quotient
        self.has_truncated = True
        return truncated(quotient)

    def real(self, name: str, text: str) -> Expression:
        """An expression where a fraction would make sense, so that truncation may surprise."""
        self.has_truncated = False
        expression = self.language.parse(text)
        if self.has_truncated:
            self.draft.note(
                "As in GreatSPN's editor, a whole number divided by another is truncated "
                "(1/2 is 0, and 1.0/2 is 0.5) in",
                name,
            )
        return expression

    def place(self, name: str, node: Element) -> None:
        if node.given("domain"):
            raise unsupported(COLOURS)
        kind = one_of(node.given("type", default="DISCRETE"), ("DISCRETE", "CONTINUOUS"), "type")
        if kind == "CONTINUOUS":
            raise unsupported(CONTINUOUS)
        self.draft.places[name] = self.language.parse(node.given("marking", default="0"))

    def constant(self, name: str, node: Element) -> None:
        if node.given("domain"):
            raise unsupported(COLOURS)
        self.draft.constants[name] = None
        self.draft.last_values[name] = node.given("last-binding")
        if text := node.given("value"):
            value = self.language.parse(text) if name in self.whole else self.real(name, text)
            self.draft.constants[name] = value

    def transition(self, name: str, node: Element) -> None:
        kind = one_of(node.given("type"), ("EXP", "IMM", "GEN", "CONT"), "type")
        delay = node.given("delay", default="1")
        if kind == "CONT":
            raise unsupported(CONTINUOUS)
        if kind == "GEN" or (kind == "EXP" and delay.startswith("FN:")):
            raise unsupported(GENERAL_DELAYS, delay[:60])
        if kind == "IMM":
            transition = Transition("weight", self.real(name, node.given("weight", default="1")))
            transition.priority = self.language.parse(node.given("priority", default="1"))
        else:
            transition = self.timed(name, self.real(name, delay), node.given("nservers"))
        if (guard := self.language.parse(node.given("guard", default="1"))) != ONE:
            transition.guards.append(guard)
        self.draft.transitions[name] = transition

    def timed(self, name: str, rate: Expression, count: str) -> Transition:
        words = {"": None, "infinite": None, "single": ONE}
        servers = words[count.lower()] if count.lower() in words else self.language.parse(count)
        if isinstance(rate, Number) or (isinstance(rate, Name) and rate.name not in self.whole):
            return Transition("rate", rate, servers)
        if servers != ONE:
            self.draft.note(
                "As in GreatSPN's solvers, a formula is the whole firing rate, whatever the "
                "number of servers, for",
                name,
            )
        return Transition("hazard" if self.draft.reads_marking(rate) else "rate", rate, ONE)

    def arc(self, arc: Element, tail: str, head: str) -> None:
        side = SIDES[one_of(arc.given("kind", "type"), list(SIDES), "kind")]
        name, place = (tail, head) if side == "outputs" else (head, tail)
        transitions = self.draft.transitions
        if name not in transitions:
            raise ModelError(f"unknown transition {name!r}; {suggest(name, transitions)}")
        weight = self.language.parse(arc.given("mult", "multiplicity", default="1"))
        self.draft.connect(transitions[name], side, place, weight)
