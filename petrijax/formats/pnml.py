"""Reading and writing the place/transition nets of ISO PNML.

The standard has no rates. They come from the `toolspecific` blocks of ProM and pm4py, or from our
own, which hold all that our tables say beyond arcs and tokens.
"""

import re
from collections.abc import Iterator, Mapping
from typing import Any
from xml.etree import ElementTree

from petrijax.errors import ModelError, listing, located, warn
from petrijax.formats import markup, prom
from petrijax.formats.draft import ONE, Draft, Transition, merged, unused, value_of
from petrijax.formats.formulas import number
from petrijax.formats.markup import Element, add
from petrijax.formats.pages import TIMING, Pages, label
from petrijax.formats.source import unsupported
from petrijax.model import Net, declaration
from petrijax.model.distributions import FAMILIES
from petrijax.model.expressions import Call, Expression, Name, Number, names_in, reads_time, to_text
from petrijax.model.parser import parse_expression

_GRAMMAR = "http://www.pnml.org/version-2009/grammar"
_OWN = "toolspecific[@tool='petrijax']"


def read(root: Element, net_name: str | None) -> Draft:
    pages = Pages(root, net_name)
    draft, values = pages.draft, {}
    for node in pages.net.children(f"{_OWN}/parameter"):
        with draft.entry("parameters", name := node.get("name", ""), node.line):
            draft.constants[name] = value = number(node.get("value", ""))
            values[name] = value.value
    for node in pages.net.children(f"{_OWN}/measure"):
        with draft.entry("measures", name := node.get("name", ""), node.line):
            draft.measures[name] = parse_expression(node.get("value", ""))
    draft.about = "".join(node.get("value", "") for node in pages.net.children(f"{_OWN}/about"))
    draft.is_kinetic = bool(list(pages.net.children(f"{_OWN}/kinetic")))
    for name, node in pages.nodes("place"):
        with draft.entry("places", name, node.line):
            tokens = _count(node, label(node, "initialMarking") or "0", values)
            pages.add_place(name, tokens, number(label(node, "capacity") or "0"))
    blocks = prom.Blocks(pages)
    for name, node in pages.nodes("transition"):
        with draft.entry("transitions", name, node.line):
            _check_no_timing(node)
            draft.transitions[name] = _own(node) or blocks.transition(name, node)
    pages.connect(lambda arc: _count(arc, label(arc, "inscription") or "1", values))
    blocks.apply_policy()
    return draft


def _check_no_timing(node: Element) -> None:
    """Refuse the labels that PIPE has, in a file that is not PIPE's."""
    for tag in TIMING:
        if tag == "priority" and label(node, tag):
            raise unsupported("priorities among transitions that are not immediate")
        if tag in node.words():
            raise ModelError(
                f"it has a {tag}, which PNML lacks, and the file is not PIPE's either, so its "
                "meaning is unknown; write the net as TOML, or add <timed> labels as PIPE does"
            )


def _count(node: Element, text: str, values: Mapping[str, float]) -> Expression:
    """Our expression for a marking or weight, unless another tool has since changed the number."""
    count = number(text)
    for own in node.children(f"{_OWN}/count"):
        expression = parse_expression(own.get("value", ""))
        if abs(value_of(expression, values) - count.value) < 0.5:
            return expression
    return count


def _own(node: Element) -> Transition | None:
    texts = {key.tag: key.get("value", "") for key in node.children(f"{_OWN}/*")}
    memory: Any = texts.pop("memory", "enabling")
    keys = {key: parse_expression(text, dict.fromkeys(FAMILIES)) for key, text in texts.items()}
    for kind in ("rate", "hazard", "weight", "delay"):
        if kind in keys:
            guards = [keys["guard"]] if "guard" in keys else []
            servers, priority = keys.get("servers"), keys.get("priority", ONE)
            return Transition(kind, keys[kind], servers, priority, guards=guards, memory=memory)
    return None


def write(net: Net) -> str:
    tables = net.to_dict()
    ids = _ids(net)
    root = ElementTree.Element("pnml", xmlns=f"{_GRAMMAR}/pnml")
    taken = set(ids.values())
    body = add(root, "net", id=unused("net", taken), type=f"{_GRAMMAR}/ptnet")
    if net.name:
        _add_label(body, "name", net.name)
    own = _add_own(body, {key: tables[key] for key in ("about", "kinetic") if key in tables})
    for tag in ("parameter", "measure"):
        for name, value in tables.get(f"{tag}s", {}).items():
            add(own, tag, name=name, value=value)
    page = add(body, "page", id=unused("page", taken))
    params = tables.get("parameters", {})
    for name, tokens in net.declaration.places:
        _add_count(_add_node(page, "place", name, ids), "initialMarking", tokens, params)
    for name, entry in tables.get("transitions", {}).items():
        keys = {key: value for key, value in entry.items() if key not in ("arcs", "inhibit")}
        _add_own(_add_node(page, "transition", name, ids), keys)
    places = set(net.places)
    for transition in net.declaration.transitions:
        with located(f"transition {transition.name!r}"):
            for kind, place, weight in _arcs(transition, places):
                ends = ids[place], ids[transition.name]
                source, target = reversed(ends) if kind == "output" else ends
                key = unused(f"arc{len(page)}", taken)
                arc = add(page, "arc", id=key, source=source, target=target)
                _add_count(arc, "inscription", weight, params)
                if kind in ("inhibitor", "reset"):
                    _add_label(arc, "arctype", kind)
                if kind == "inhibitor":
                    add(arc, "type", value=kind)  # the only spelling that GreatSPN reads
    text = markup.write(root)
    _warn_of_other_tools(net)
    return text


def _arcs(
    transition: declaration.Transition, places: set[str]
) -> Iterator[tuple[str, str, Expression]]:
    """Each arc's kind, place and weight. Of those that read the marking, PNML has only resets."""
    for kind in ("input", "output", "inhibitor"):
        for place, weight in merged(getattr(transition, f"{kind}s")).items():
            match kind, weight:
                case "input", Name(name) if name == place:
                    yield "reset", place, ONE
                case "input", Call("max", (Name(name), Number() as least)) if name == place:
                    yield from ((kind, place, least), ("reset", place, ONE))
                case _ if places.isdisjoint(names_in(weight)):
                    yield kind, place, weight
                case _:
                    raise ModelError(
                        f"PNML cannot hold an arc weight that reads the marking "
                        f"({to_text(weight):.60}); save the net as TOML or PNPRO"
                    )


def _warn_of_other_tools(net: Net) -> None:
    rules = dict(zip(net.transitions, net.wiring.rules, strict=True))
    for text, applies in {
        "only petrijax reads guards, capacities and priorities as it writes them to PNML, so "
        "other tools may fire more freely around": lambda r: r.guard or r.kind == "weight",
        "only petrijax reads delays and the time as it writes them to PNML, so other tools see "
        "no timing in": lambda r: r.kind == "delay" or reads_time(r.guard, r.law),
        "ProM and pm4py read PNML's reset arcs, but GreatSPN takes them for inputs, in": (
            lambda r: r.variable
        ),
    }.items():
        if names := [name for name, rule in rules.items() if applies(rule)]:
            warn(f"{text} {listing(names)}")


def _ids(net: Net) -> dict[str, str]:
    """Each node's name where XML allows it as an id, since many tools show only those."""
    names = dict.fromkeys((*net.places, *net.transitions))
    return {
        name: name if re.fullmatch(r"[A-Za-z_][\w.-]*", name, re.ASCII) else unused(f"n{i}", names)
        for i, name in enumerate(names)
    }


def _add_node(
    page: ElementTree.Element, tag: str, name: str, ids: Mapping[str, str]
) -> ElementTree.Element:
    node = add(page, tag, id=ids[name])
    _add_label(node, "name", name)
    return node


def _add_label(node: ElementTree.Element, tag: str, text: str) -> None:
    add(add(node, tag), "text", text)


def _add_own(node: ElementTree.Element, keys: Mapping[str, Any]) -> ElementTree.Element:
    own = add(node, "toolspecific", tool="petrijax", version=1)
    for key, value in keys.items():
        add(own, key, value=value)
    return own


def _add_count(
    node: ElementTree.Element, tag: str, count: Expression, params: Mapping[str, Any]
) -> None:
    _add_label(node, tag, str(round(value_of(count, params))))
    if not isinstance(count, Number):
        _add_own(node, {"count": to_text(count)})
