"""The nodes and arcs of a PNML document, which the standard and PIPE's dialect share."""

import re
from collections import Counter
from collections.abc import Callable, Iterator

from petrijax.errors import ModelError, located, suggest
from petrijax.formats.draft import ZERO, Draft, Transition, minus, unused
from petrijax.formats.markup import Element
from petrijax.formats.source import COLOURS, INTERVALS, check_size, choose, one_of, unsupported
from petrijax.model.expressions import Call, Expression, Name, Number

_SIDES = {"normal": "inputs", "regular": "inputs", "read": "reads", "test": "reads"}
_SIDES |= {"inhibitor": "inhibitors", "inhibition": "inhibitors", "reset": "resets"}

# The labels that we read, and those that cannot change what a net does.
TIMING = ("rate", "timed", "infiniteServer", "priority")
_OPTIONAL = ("initialMarking", "inscription", "arctype", "capacity", *TIMING)
_NODES = ("place", "transition", "referencePlace", "referenceTransition")
_COMMON = ("id", "name", "graphics", "toolspecific", "description")
_OF_PAGES = (
    *(*_COMMON, *_NODES, "page", "arc", "type", "finalmarkings"),
    *("definition", "token", "tokenclass", "labels", "note", "stategroup"),
)
_KNOWN: dict[str, tuple[str, ...]] = {
    **dict.fromkeys(("net", "page"), _OF_PAGES),
    **dict.fromkeys(("referencePlace", "referenceTransition"), (*_COMMON, "ref")),
    "place": (*_COMMON, "initialMarking", "capacity"),
    "transition": (*_COMMON, *TIMING, "orientation"),
    "arc": (*_COMMON, "source", "target", "inscription", "arctype", "type", "arcpath", "tagged"),
}
# An unknown label of a node or an arc is refused unless its name is one of drawing or remarks.
# Most of those of a whole net are harmless, so there only names of timing are refused.
_HARMLESS = re.compile(
    "graphic|position|offset|angle|orient|rotat|width|height|fill|font|style|shape$|display|visible"
    "|layout|label|comment|note|remark|^doc|descr|annot|title|author|uuid|^[xy]$|Variable$",
    re.IGNORECASE,
)
_OF_TIMING = re.compile("rate$|rates|delay|priorit|server|semantic|policy|memory", re.IGNORECASE)
_REFUSED = {
    **dict.fromkeys(("hlinitialMarking", "hlinscription", "condition"), COLOURS),
    "delay": f"<delay> labels, such as {INTERVALS}",
    **dict.fromkeys(("invariant", "inputArc", "outputArc", "weight"), "TAPAAL's timed-arc nets"),
    "guard": "guards on data variables",
}


def label(node: Element, tag: str) -> str:
    """The text of a label, wherever the file's dialect puts it, or "" if there is none."""
    if (found := node.find(tag)) is None:
        return node.get(tag, "").strip()
    text = found.findtext("text") or found.findtext("value") or found.get("value") or found.text
    return (text or "").strip()


def _may_matter(node: Element, tag: str) -> bool:
    if node.tag not in ("net", "page"):
        return not _HARMLESS.search(tag)
    inner = (part.tag for child in node if child.tag == tag for part in child.iter())
    return bool(_OF_TIMING.search(tag)) or not {*_NODES, "arc"}.isdisjoint(inner)


class Pages:
    """One net of a document, with its pages flattened and its reference nodes resolved.

    A node goes by its name, or by its id where the name is missing or shared.
    """

    def __init__(self, root: Element, net_name: str | None) -> None:
        nets = root.children("net") + root.children("module/net")
        by_id = [net.get("id", "") for net in nets]
        names = [label(net, "name") or net.get("id", "") for net in nets]
        if (net_name in by_id and net_name not in names) or len(set(names)) < len(names):
            names = by_id
        name, self.net = choose(list(zip(names, nets, strict=True)), net_name)
        self.draft = Draft(name)
        kind = self.net.get("type", "").rpartition("/")[2]
        if kind.lower().startswith(("symmetricnet", "highlevelnet", "pt-hlpng", "hlpn")):
            raise unsupported(COLOURS, f"line {self.net.line} declares a {kind}")
        check_size(sum(node.tag in ("place", "transition") for node in self.net.iter()))
        self._nodes: dict[str, Element] = {}
        self._arcs: list[Element] = []
        self._gather(self.net)
        self.names = self._names()
        self._capacities: dict[str, Expression] = {}

    def nodes(self, tag: str) -> Iterator[tuple[str, Element]]:
        """Each place or each transition, with its name."""
        return ((self.names[key], node) for key, node in self._nodes.items() if node.tag == tag)

    def add_place(self, name: str, tokens: Expression, capacity: Number) -> None:
        """A capacity of 0 is none."""
        self.draft.places[name] = tokens
        if capacity.value > 0:
            if isinstance(tokens, Number) and tokens.value > capacity.value:
                raise ModelError(f"it starts with more tokens than its capacity, {capacity.value}")
            self._capacities[name] = capacity

    def connect(self, weight_of: Callable[[Element], Expression]) -> None:
        """Add the arcs, once the places and transitions are in the draft."""
        for arc in self._arcs:
            ends = arc.required("source"), arc.required("target")
            with located(f"line {arc.line}: arc from {ends[0]!r} to {ends[1]!r}"):
                source, target = map(self._resolve, ends)
                self._connect(arc, source, target, weight_of)
        for transition in self.draft.transitions.values():
            self._respect_capacities(transition)

    def _gather(self, page: Element) -> None:
        self._check_labels(page)
        for node in page.children():
            if node.tag == "page":
                self._gather(node)
            elif node.tag == "arc":
                self._check_labels(node)
                self._arcs.append(node)
            elif node.tag in _NODES:
                self._check_labels(node)
                first = self._nodes.setdefault(key := node.required("id"), node)
                if first is not node:
                    raise ModelError(f"lines {first.line} and {node.line} both have the id {key!r}")

    def _check_labels(self, node: Element) -> None:
        for tag in node.words():
            if tag in _KNOWN[node.tag] or tag.startswith("{"):
                continue
            if tag not in _REFUSED:
                node.check_spelling(tag, _OPTIONAL)
            with located(f"line {node.line}: {node.tag} {node.get('id', '')!r}"):
                if tag in _REFUSED and node.get(tag) not in ("true", "< inf"):
                    raise unsupported(_REFUSED[tag], f"it has a {tag}")
                if tag not in _REFUSED and _may_matter(node, tag):
                    raise ModelError(
                        f"its label {tag!r:.60} is neither PNML's nor PIPE's, and may change what "
                        "the net does; remove it if it does not"
                    )
            self.draft.note("These labels are unknown, and were left out", f"{tag} of {node.tag}")

    def _names(self) -> dict[str, str]:
        own = {
            key: node for key, node in self._nodes.items() if node.tag in ("place", "transition")
        }
        labels = {key: label(node, "name") for key, node in own.items()}
        uses = Counter(labels.values())
        names = {key: text for key, text in labels.items() if text and uses[text] == 1}
        taken = set(names.values())
        for key in [key for key in own if key not in names]:
            names[key] = unused(key, taken)
            taken.add(names[key])
        return names

    def _resolve(self, key: str) -> str:
        """The id of the node that a chain of references ends in."""
        passed = set()
        while key not in self.names:
            if key not in self._nodes:
                raise ModelError(f"no node has the id {key!r}; {suggest(key, self._nodes)}")
            if key in passed:
                raise ModelError(f"the reference {key!r} leads back to itself")
            passed.add(key)
            key = self._nodes[key].required("ref")
        for reference in passed:  # so that a long chain is followed only once
            self._nodes[reference].set("ref", key)
        return key

    def _connect(
        self, arc: Element, source: str, target: str, weight_of: Callable[[Element], Expression]
    ) -> None:
        tag = self._nodes[source].tag
        if tag == self._nodes[target].tag:
            raise ModelError(f"an arc cannot join two {tag}s")
        kind = label(arc, "arctype") or label(arc, "type") or "normal"
        if kind.lower() in ("transport", "timed"):
            raise unsupported(f"{kind.lower()} arcs")
        side = _SIDES[one_of(kind, list(_SIDES), "type of arc")]
        if tag == "transition":
            if side in ("inhibitors", "resets"):
                raise ModelError(f"an arc of type {kind} must run from a place to a transition")
            source, target, side = target, source, "outputs" if side == "inputs" else side
        transition = self.draft.transitions[self.names[target]]
        self.draft.connect(transition, side, self.names[source], weight_of(arc))

    def _respect_capacities(self, transition: Transition) -> None:
        taken = transition.taken
        for place, added in transition.outputs.items():
            gain = minus(added, taken.get(place, ZERO))
            if place in self._capacities and not (isinstance(gain, Number) and gain.value <= 0):
                room = minus(self._capacities[place], gain)
                transition.guards.append(Call("<=", (Name(place), room)))
