"""Reading PIPE's XML, and Storm's variant of it."""

import re
from functools import partial

from petrijax.errors import ModelError, located
from petrijax.formats.draft import ONE, ZERO, Draft, Transition, joined
from petrijax.formats.formulas import Language, number
from petrijax.formats.markup import Element
from petrijax.formats.pages import Pages, label
from petrijax.formats.source import COLOURS, one_of, unsupported
from petrijax.model.expressions import Call, Expression, Name

_SIGNS = ("net/token", "net/tokenclass", "net/definition", ".//transition/timed")


def is_pipe(root: Element) -> bool:
    """PIPE's root is `pnml` too, and other tools also put their labels in `value`."""
    if any(root.find(path) is not None for path in _SIGNS):
        return True
    values = [value.text or "" for value in root.iterfind("net/*/*/value")]
    has_its_type = root.find("net[@type='P/T net']//rate") is not None
    return has_its_type or any(value.strip().startswith("Default,") for value in values)


def read(root: Element, net_name: str | None) -> Draft:
    return _Reader(Pages(root, net_name)).draft


class _Reader:
    def __init__(self, pages: Pages) -> None:
        self.draft = draft = pages.draft
        self.colour: str | None = None  # the one token class in use
        self.names: dict[str, Expression] = {}
        self.language = Language(draft, self.names)
        definitions = {
            node.given("name") or node.required("id"): node
            for node in pages.net.children("definition")
        }
        self.names |= {name: Name(name) for name in definitions}
        for name, node in pages.nodes("place"):
            with draft.entry("places", name, node.line):
                capacity = number(label(node, "capacity").rpartition(",")[2] or "0")
                tokens = self.named(node, "markingDefinition")
                pages.add_place(name, tokens or self.count(node, "initialMarking", ZERO), capacity)
            for key in (name, node.required("id")):
                self.names |= {f"#({key})": Name(name), f"cap({key})": capacity}
        for name, node in definitions.items():
            with draft.entry("parameters", name, node.line):
                draft.constants[name] = self.parse(node.get("expression", ""))
        for name, node in pages.nodes("transition"):
            with draft.entry("transitions", name, node.line):
                draft.transitions[name] = self.transition(node)
        pages.connect(self.weight)
        for name, transition in draft.transitions.items():
            self.require_tokens(name, transition)
            self.apply_servers(transition)
        bare = {key[2:-1]: place for key, place in self.names.items() if key.startswith("#(")}
        conditions = Language(draft, bare | self.names)
        for node in pages.net.children("stategroup"):
            name = label(node, "name") or node.given("id", default="stategroup")
            draft.add_measure(name, node.line, partial(_state_group, node, conditions))

    def parse(self, text: str) -> Expression:
        """An expression, in which `#(P, Default)` is `#(P)` since there is only one class."""

        def plain(tokens: re.Match[str]) -> str:
            self.use(tokens[2].strip())
            return f"#({tokens[1]})"

        return self.language.parse(re.sub(r"#\(([^(),]*),([^()]*)\)", plain, text))

    def named(self, node: Element, attribute: str) -> Expression | None:
        """The definition that a node takes its rate or marking from, if any."""
        link = node.find(f".//toolspecific[@{attribute}]")
        if link is None or not (name := link.get(attribute, "").strip()):
            return None
        return self.names.get(name) or self.parse(name)

    def count(self, node: Element, tag: str, default: Expression) -> Expression:
        """The tokens of a label that reads `3`, or `Default,3` with a pair for each class."""
        text = label(node, tag).rstrip(",")
        if "," not in text:
            return self.parse(text.replace("@", ",")) if text else default
        parts = [part.strip() for part in text.split(",")]
        if len(parts) % 2 or parts[0].isdigit():
            raise ModelError(f"expected a count such as 3 or Default,3, got {text!r:.60}")
        total: Expression = ZERO
        for colour, tokens in zip(parts[::2], parts[1::2], strict=True):
            if (count := self.parse(tokens.replace("@", ",") or "0")) != ZERO:
                self.use(colour)
                total = count
        return total

    def use(self, colour: str) -> None:
        if self.colour not in (None, colour):
            raise unsupported(COLOURS, f"the token classes {self.colour} and {colour}")
        self.colour = colour

    def transition(self, node: Element) -> Transition:
        law = self.named(node, "rateDefinition")
        if law is None and (text := label(node, "rate")):
            law = self.names.get(text) or self.parse(text)
        if not _is_set(node, "timed"):
            return Transition("weight", law, priority=number(label(node, "priority") or "0"))
        return Transition("rate", law, None if _is_set(node, "infiniteServer") else ONE)

    def weight(self, arc: Element) -> Expression:
        if label(arc, "type").lower() != "inhibitor":
            return self.count(arc, "inscription", ONE)
        if self.count(arc, "inscription", ONE) not in (ZERO, ONE):
            self.draft.note(
                "As in PIPE 5, an inhibitor arc needs an empty place whatever its weight",
                f"line {arc.line}",
            )
        return ONE

    def require_tokens(self, name: str, transition: Transition) -> None:
        for place, weight in transition.inputs.items():
            if self.varies(weight):
                transition.guards.append(Call(">=", (Name(place), ONE)))
                self.draft.note(
                    "As in PIPE 5, an input arc needs a token even where its weight is 0, in", name
                )

    def apply_servers(self, transition: Transition) -> None:
        """Make a hazard of a rate that reads the marking, which the servers multiply too."""
        if transition.kind != "rate" or not transition.law or not self.varies(transition.law):
            return
        transition.kind = "hazard"
        degrees = [self.degree(*arc) for arc in transition.taken.items() if arc[1] != ZERO]
        if transition.servers is None and degrees:
            transition.law = Call("*", (transition.law, joined("min", degrees)))

    def degree(self, place: str, weight: Expression) -> Expression:
        if weight == ONE:
            return Name(place)
        divisor = Call("max", (weight, ONE)) if self.varies(weight) else weight
        return Call("floor", (Call("/", (Name(place), divisor)),))

    def varies(self, law: Expression) -> bool:
        definition = self.draft.constants.get(law.name) if isinstance(law, Name) else None
        return self.draft.reads_marking(definition or law)


def _state_group(node: Element, language: Language) -> Expression:
    """The markings that meet all of a group's conditions."""
    texts = [value.text or "" for value in node.iterfind("statecondition/value")]
    return joined("and", [*map(language.parse, texts or [""])])


def _is_set(node: Element, tag: str) -> bool:
    with located(tag):
        return one_of(label(node, tag) or "false", ("true", "false"), "value") == "true"
