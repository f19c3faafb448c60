"""A net as a picture in the field's notation, laid out by Graphviz."""

import contextlib
import html
import os
import textwrap
from collections.abc import Iterator
from typing import Any

from petrijax.model.declaration import Declaration, Flow, Transition
from petrijax.model.expressions import Expression, Name, names_in, to_text
from petrijax.model.wiring import Layout, Rule, VariableArcs, Wiring
from petrijax.support.extras import require

MOST_NODES_INLINE = 200  # beyond it a layout takes long, and cannot be read in a notebook

_STYLE = """\
  graph [rankdir=LR, nodesep=0.2, ranksep=0.5, pad=0.1, bgcolor=white];
  node [fontname=Helvetica, fontsize=10, fixedsize=shape, margin=0];
  edge [fontname=Helvetica, fontsize=10, arrowsize=0.7, color="#8a8a8a"];"""
_PIPE = "#2b6cb0:white:#2b6cb0"


def to_dot(
    declaration: Declaration, layout: Layout, levels: list[float], rates: list[float | None]
) -> str:
    """DOT text. Nodes are numbered, so that users' names stand only in escaped labels.

    `rates` has each rate or weight that is a number, or that a number has replaced.
    """
    names = declaration.names
    lines = [
        _line(f"p{i}", shape="circle", width=0.45, label=_label(name, _tokens(count)))
        for i, (name, count) in enumerate(zip(names.places, layout.marking, strict=True))
    ]
    lines += [
        _line(f"l{i}", shape="doublecircle", width=0.36, label=_label(name, f"{level:.3g}"))
        for i, (name, level) in enumerate(zip(names.levels, levels, strict=True))
    ]
    for transition, rule in zip(declaration.transitions, layout.wiring.rules, strict=True):
        lines += _transition(transition, rule, names.places, rates[rule.position])
        lines += _readings(rule, layout.wiring)
    for i, flow in enumerate(declaration.flows):
        lines += _flow(f"f{i}", flow, names.levels)
    return "\n".join([f"digraph {_quoted(_printable(declaration.name))} {{", _STYLE, *lines, "}\n"])


def render(dot: str, format: str) -> bytes:
    graph = require("pygraphviz", extra="plot").AGraph(string=dot)
    with _native_warnings_hidden():
        return graph.draw(format=format, prog="dot", args="-Gdpi=144" if format == "png" else "")


@contextlib.contextmanager
def _native_warnings_hidden() -> Iterator[None]:
    """The Fontconfig bundled with Graphviz complains, harmlessly, of newer systems' settings."""
    with open(os.devnull, "wb") as nowhere, open(os.dup(2), "wb") as stderr:
        os.dup2(nowhere.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(stderr.fileno(), 2)


def _transition(
    transition: Transition, rule: Rule, places: tuple[str, ...], rate: float | None
) -> Iterator[str]:
    node, caption = f"t{rule.position}", _caption(transition.name, transition.guard)
    look = 'width="4" bgcolor="black"' if rule.kind == "weight" else 'width="12"'
    if delay := transition.delay:
        look += ' bgcolor="black"' if delay.family == "det" else ' bgcolor="#a6a6a6"'
    caption[1:1] = _timing(transition, rule, rate)
    yield _bar(node, look, caption)
    variable = rule.variable or VariableArcs((), (), ())
    for place, weight in (*rule.inputs, *variable.inputs):
        if weight == Name(places[place]):
            yield _arc(f"p{place} -> {node}:bar:c", 1, arrowhead="normalnormal")
        else:
            yield _arc(f"p{place} -> {node}:bar:c", weight)
    for place, weight in (*rule.outputs, *variable.outputs):
        yield _arc(f"{node}:bar:c -> p{place}", weight)
    for place, weight in (*rule.inhibitors, *variable.inhibitors):
        yield _arc(f"p{place} -> {node}:bar:c", weight, arrowhead="odot", arrowsize=1)


def _timing(transition: Transition, rule: Rule, rate: float | None) -> Iterator[str]:
    law = to_text(transition.timing) if transition.timing else ""
    if transition.is_function:
        law = "by a function"
    if rate is not None and not transition.delay:
        law = f"{rate:.4g}" if not rule.law else law if rate == 1 else f"{rate:.4g} × ({law})"
    yield from _wrapped(law if transition.delay else f"{transition.kind.replace('_', ' ')} {law}")
    if transition.memory == "age":
        yield "age memory"
    if transition.servers:
        yield from _wrapped(f"servers {to_text(transition.servers)}")
    if transition.priority != 1:
        yield f"priority {transition.priority}"


def _readings(rule: Rule, wiring: Wiring) -> Iterator[str]:
    """A dashed arc from each place that the law or the guard reads, unless it has an arc there."""
    joined = {place for place, _ in (*rule.inputs, *rule.inhibitors)}
    for kind, index in (wiring.slots[name] for name in names_in(rule.law, rule.guard)):
        if kind == "fluid place" or (kind == "place" and index not in joined):
            source = f"{'p' if kind == 'place' else 'l'}{index}"
            yield _line(f"{source} -> t{rule.position}:bar:c", style="dashed", arrowhead="vee")


def _flow(node: str, flow: Flow, levels: tuple[str, ...]) -> Iterator[str]:
    yield _bar(node, 'width="12" bgcolor="#bee3f8"', _caption(flow.name, flow.guard))
    if flow.source:
        yield _line(f"l{levels.index(flow.source)} -> {node}:bar:c", color=_PIPE)
    if flow.target:
        yield _line(f"{node}:bar:c -> l{levels.index(flow.target)}", color=_PIPE)


def _bar(node: str, look: str, caption: list[str]) -> str:
    """A bar above its caption, and as much space above it, so that arcs aim at the bar."""
    tight = 'cellborder="0" cellspacing="0" cellpadding="0"'
    bar = (
        f'<table port="bar" fixedsize="true" height="32" {look} {tight}><tr><td></td></tr></table>'
    )
    text = "<br/>".join(html.escape(_printable(line)).replace("\\", "\\\\") for line in caption)
    cells = ["<br/>".join(" " * len(caption)), bar, text]
    table = "".join(f"<tr><td>{cell}</td></tr>" for cell in cells)
    label = f'<table border="0" {tight}>{table}</table>'
    return f"  {node} [shape=plain, fixedsize=false, label=<{label}>];"


def _caption(name: str, guard: Expression | None) -> list[str]:
    return [name, *(_wrapped(f"[{to_text(guard)}]") if guard else [])]


def _wrapped(text: str) -> list[str]:
    return textwrap.wrap(text, 28, max_lines=3)


def _label(name: str, inside: str) -> str:
    """Text for a circle's centre, and its name below; arcs would run through an `xlabel`."""
    return f" \n \n{inside}\n \n{_printable(name)}"


def _tokens(count: float) -> str:
    if count in range(5):
        return [" ", "●", "●●", "●\n●●", "●●\n●●"][int(count)]
    return f"{count:.3g}" if isinstance(count, float) else str(count)


def _arc(ends: str, weight: int | Expression, **look: Any) -> str:
    if weight == 1:
        return _line(ends, **look)
    text = to_text(weight) if isinstance(weight, Expression) else str(weight)
    return _line(ends, label="\n".join(f" {line} " for line in _wrapped(_printable(text))), **look)


def _line(subject: str, **attributes: Any) -> str:
    listed = ", ".join(f"{key}={_quoted(str(value))}" for key, value in attributes.items())
    return f"  {subject} [{listed}];" if listed else f"  {subject};"


def _quoted(text: str) -> str:
    # Graphviz reads both backslash escapes and HTML entities in a label.
    escaped = text.replace("&", "&amp;").replace("\\", "\\\\").replace('"', '\\"')
    return '"' + escaped.replace("\n", "\\n") + '"'


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)
