"""Loading and saving nets, whatever their format."""

import os
import re
import unicodedata
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from petrijax.errors import ModelError, listing, located, suggest, warn
from petrijax.formats import (
    andl,
    markup,
    netdef,
    pipe,
    pnml,
    pnpro,
    pnpro_writer,
    sbml,
    toml,
    unread,
)
from petrijax.formats.draft import Draft
from petrijax.formats.source import Source, choose
from petrijax.model import Net
from petrijax.model.schema import TABLES
from petrijax.model.tunables import overridden_parameters
from petrijax.support.textfiles import FilePath, read_text, tidy, write_whole

_WRITERS = {"toml": toml.write, "pnpro": pnpro_writer.write, "pnml": pnml.write}


def loads(
    text: str, net_name: str | None = None, /, *, mass_action: bool = False, **params: Any
) -> Net:
    """The net that a text describes, in any format that `load` reads.

    Args:
        text: The content of a model file.
        net_name: Which net to take, where there are several.
        mass_action: As in `load`.
        params: Values in place of the parameters' own.

    Returns:
        The net.

    Example:
        >>> net = pj.loads('''
        ... places = { A = 3, B = 0 }
        ... transitions.pair = { arcs = "2 A -> B", rate = 0.5 }
        ... ''')
        >>> net.incidence.tolist()
        [[-2], [1]]
    """
    if not isinstance(text, str):
        raise ModelError(f"loads takes text, got {text!r:.60}; pj.load takes a file's path")
    return _net(tidy(text), None, net_name, mass_action, params)


def load(
    path: FilePath, net_name: str | None = None, /, *, mass_action: bool = False, **params: Any
) -> Net:
    """The net in a file.

    The content tells the format: our TOML, GreatSPN's PNPRO or .net, PIPE's XML, PNML, ANDL or
    SBML. Whatever had to be assumed comes as a warning, and stays in the net's `about`.

    Args:
        path: The file. Of GreatSPN's .net and .def, either will do.
        net_name: Which net to take, where there are several.
        mass_action: Take the rates of a GreatSPN file for constants of mass action, as epimod does.
        params: Values in place of the parameters' own.

    Returns:
        The net. A file that is wrong raises `ModelError`, with the line if it is known.

    Example:
        >>> pj.save(pj.example("redundancy"), "pumps.toml")
        >>> pj.load("pumps.toml", n=4).marking.tolist()
        [4, 0]
    """
    with located(os.fspath(path)):
        text = read_text(path)
        if netdef.is_definitions(text):
            text = _companion(Path(path), ".net")
        return _net(text, Path(path), net_name, mass_action, params)


def save(net: Net, path: FilePath, *, format: str | None = None) -> None:
    """Write a net as "toml", "pnpro" or "pnml", by default as the path's extension says.

    What the format cannot hold is an error, and any failure leaves an old file as it was.
    """
    with located(os.fspath(path)):
        kind = (format or Path(path).suffix or "toml").lstrip(".").lower()
        if kind not in _WRITERS:
            raise ModelError(f"cannot write {kind!r}; the formats are {listing(list(_WRITERS))}")
        if kind != "toml":
            _check_portable(net, kind.upper())
        text = _WRITERS[kind](net)
    write_whole(path, text)
    if idle := overridden_parameters(net):
        warn(
            f"{os.fspath(path)}: with_rates replaced the rates that used "
            f"{listing([repr(name) for name in idle])}, so setting that does nothing in this "
            "file; to keep a parameter's effect, change it by with_params"
        )


def _check_portable(net: Net, format: str) -> None:
    """Refuse what neither of the XML formats can hold."""
    if net.names.levels:
        what = f"fluid places and flows ({listing(net.names.levels)})"
        raise ModelError(f"{format} cannot hold {what}; save the net as TOML")
    if net.wiring.fractions:
        raise ModelError(f"{net.wiring.fractions}, as {format} needs; save the net as TOML")
    for each in net.declaration.transitions:
        if each.kind == "net_rate":
            raise ModelError(
                f"{format} cannot hold the net rate of {each.name!r}; save the net as TOML"
            )
    for name in net.wiring.slots:
        if name != name.strip():
            raise ModelError(f"{format} cannot hold the name {name!r}, with space at its ends")


def _net(
    text: str, path: Path | None, net_name: str | None, mass_action: Any, given: Mapping[str, Any]
) -> Net:
    if not isinstance(mass_action, bool):  # a number, for a parameter of that name
        mass_action, given = False, {**given, "mass_action": mass_action}
    params = {unicodedata.normalize("NFC", name): value for name, value in given.items()}
    if not text.strip():
        raise ModelError("the file is empty")
    if found := re.search("[\ud800-\udfff]", text):
        raise ModelError(f"the text holds {found[0]!r}, which is not a character")
    text = text if text.isascii() else unicodedata.normalize("NFC", text)
    net_name = net_name and unicodedata.normalize("NFC", net_name)
    draft = _foreign(text, path, net_name, mass_action, params)
    if mass_action and not (draft and draft.is_mass_action):
        raise ModelError(
            "the option of mass action is for GreatSPN's files; in TOML, give a transition "
            "mass_action in place of rate"
        )
    if draft is None:
        try:
            source = toml.read(text, params)
        except ModelError:
            unread.check_not_prism(text)
            raise
        choose([(str(source.tables.get("name", "")), None)], net_name)
    else:
        source = draft.finish(params)
    try:
        net = Net(**source.tables)
    except ModelError as error:
        raise ModelError(_with_line(str(error), source)) from None
    for name in params.keys() - net.declaration.parameters:
        raise ModelError(f"unknown parameter {name!r}; {suggest(name, net.declaration.parameters)}")
    for note in source.notes:
        warnings.warn(f"{path}: {note}" if path else note, stacklevel=3)
    return net


def _foreign(
    text: str, path: Path | None, net_name: str | None, mass_action: bool, params: Mapping[str, Any]
) -> Draft | None:
    """The net in another tool's format, or `None` if the text is in none of them."""
    if re.match(r"\s*{", text):
        raise ModelError(
            "this is JSON, not a model file. A saved fit opens with pj.fit.load, and in the "
            "commands steady, transient, sweep and calibrate"
        )
    if re.match(r"\s*<", text):
        root = markup.parse(text)
        if root.tag == "project":
            return pnpro.read(root, net_name, mass_action)
        if root.tag == "pnml":
            return (pipe if pipe.is_pipe(root) else pnml).read(root, net_name)
        if root.tag != "sbml":
            raise unread.unknown_xml(root)
        draft = sbml.read(text, root, params)
    elif andl.is_andl(text):
        draft = andl.read(text)
    elif netdef.is_net(text):
        draft = netdef.read(text, path.stem if path else "", lambda: _companion(path, ".def"))
        draft.is_mass_action = mass_action
    else:
        return None
    return choose([(draft.name, draft)], net_name)[1]


def _companion(path: Path | None, suffix: str) -> str:
    """The text of the other file of GreatSPN's pair."""
    if path is None:
        raise ModelError(f"this needs the net's {suffix} file, so open it with pj.load")
    spellings = [path.with_suffix(each) for each in (suffix, suffix.upper(), suffix.title())]
    other = next(filter(Path.exists, spellings), spellings[0])
    with located(f"it needs {other.name}"):
        return read_text(other)


def _with_line(message: str, source: Source) -> str:
    """A message of `Net`, with the line of the entry that it starts by naming."""
    for start, table, name in _entries(source.tables):
        if message.startswith(start) and (line := source.line_of(table, name)):
            return f"line {line}: {message}"
    return message


def _entries(tables: Mapping[str, Any]) -> Iterator[tuple[str, str, str]]:
    for table, entries in tables.items():
        yield f"unknown table {table!r}", table, ""
        if table in TABLES and isinstance(entries, dict):
            yield from ((f"{TABLES[table]} {name!r}", table, name) for name in entries)
