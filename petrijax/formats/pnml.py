"""Reading and writing the place/transition nets of ISO PNML.

The standard has no rates. They come from the `toolspecific` blocks of ProM and pm4py, or from our
own, which hold all that our tables say beyond arcs and tokens.
"""

import re
import warnings
from collections.abc import Mapping
from typing import Any
from xml.etree import ElementTree

from petrijax.errors import listing
from petrijax.formats import markup
from petrijax.formats.draft import ONE, Draft, Transition, merged, unused, value_of
from petrijax.formats.formulas import number
from petrijax.formats.markup import Element, add
from petrijax.formats.pages import Pages, label
from petrijax.formats.source import GENERAL_DELAYS, unsupported
from petrijax.model import Net
from petrijax.model.expressions import Call, Expression, Number, to_text
from petrijax.model.parser import parse_expression

_GRAMMAR = "http://www.pnml.org/version-2009/grammar"
_OWN = "toolspecific[@tool='petrijax']"
_STOCHASTIC = "toolspecific[@tool='StochasticPetriNet']"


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
    for name, node in pages.nodes("place"):
        with draft.entry("places", name, node.line):
            tokens = _count(node, label(node, "initialMarking") or "0", values)
            pages.add_place(name, tokens, number(label(node, "capacity") or "0"))
    # Only ProM puts a block on the net itself, and it gives means where pm4py gives rates.
    has_means = pages.net.find(_STOCHASTIC) is not None
    for name, node in pages.nodes("transition"):
        with draft.entry("transitions", name, node.line):
            if node.find("priority") is not None:
                raise unsupported("priorities among transitions that are not immediate")
            draft.transitions[name] = transition = _own(node) or _stochastic(node, has_means)
            if has_means and transition.kind == "rate" and node.children(_STOCHASTIC):
                draft.note("As in ProM, the exponential parameter is the mean delay of", name)
    pages.connect(lambda arc: _count(arc, label(arc, "inscription") or "1", values))
    return draft


def _count(node: Element, text: str, values: Mapping[str, float]) -> Expression:
    """Our expression for a marking or weight, unless another tool has since changed the number."""
    count = number(text)
    for own in node.children(f"{_OWN}/count"):
        expression = parse_expression(own.get("value", ""))
        if abs(value_of(expression, values) - count.value) < 0.5:
            return expression
    return count


def _own(node: Element) -> Transition | None:
    keys = {key.tag: parse_expression(key.get("value", "")) for key in node.children(f"{_OWN}/*")}
    for kind in ("rate", "hazard", "weight"):
        if kind in keys:
            guards = [keys["guard"]] if "guard" in keys else []
            priority = keys.get("priority", ONE)
            return Transition(kind, keys[kind], keys.get("servers"), priority, guards=guards)
    return None


def _stochastic(node: Element, has_means: bool) -> Transition:
    found = node.children(f"{_STOCHASTIC}/property")
    given = {each.get("key"): text for each in found if (text := (each.text or "").strip())}
    distribution = given.get("distributionType", "UNDEFINED").upper()
    if distribution == "IMMEDIATE":
        weight = number(given["weight"]) if "weight" in given else None
        return Transition("weight", weight, priority=number(given.get("priority", "0")))
    if distribution == "EXPONENTIAL":
        value = number(given.get("distributionParameters", "").rstrip(";"))
        return Transition("rate", Call("/", (ONE, value)) if has_means else value, ONE)
    if distribution != "UNDEFINED":
        raise unsupported(GENERAL_DELAYS, distribution)
    return Transition()


def write(net: Net) -> str:
    tables = net.to_dict()
    ids = _ids(net)
    root = ElementTree.Element("pnml", xmlns=f"{_GRAMMAR}/pnml")
    taken = set(ids.values())
    body = add(root, "net", id=unused("net", taken), type=f"{_GRAMMAR}/ptnet")
    if net.name:
        _add_label(body, "name", net.name)
    own = _add_own(body, {"about": net.about} if net.about else {})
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
    for transition in net.declaration.transitions:
        for side in ("inputs", "outputs", "inhibitors"):
            for place, weight in merged(getattr(transition, side)).items():
                ends = ids[place], ids[transition.name]
                source, target = reversed(ends) if side == "outputs" else ends
                key = unused(f"arc{len(page)}", taken)
                arc = add(page, "arc", id=key, source=source, target=target)
                _add_count(arc, "inscription", weight, params)
                if side == "inhibitors":
                    _add_label(arc, "arctype", "inhibitor")
    if restricted := [t.name for t in net.declaration.transitions if t.guard or t.kind == "weight"]:
        warnings.warn(
            "only petrijax reads guards, capacities and priorities as it writes them to PNML, so "
            f"other tools may fire more freely around {listing(restricted)}",
            stacklevel=3,
        )
    return markup.write(root)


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
