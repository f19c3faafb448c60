"""Our own model format."""

import re
import tomllib
from collections.abc import Mapping
from functools import partial
from typing import Any

from petrijax.errors import ModelError
from petrijax.formats.source import Source, check_size
from petrijax.model import Net
from petrijax.model.schema import MAX_NAMES

_KEY = r"""(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')"""
_LINE = re.compile(rf"[ \t]*+(\[?)[ \t]*+({_KEY})(?:[ \t]*+\.[ \t]*+({_KEY}))?[ \t]*+[.=\]]")
_DEEP_KEY = re.compile(rf"\.(?:[ \t]*+{_KEY}[ \t]*+\.){{100}}")  # tomllib takes quadratic time

# What is most often wrong with a line that TOML refuses.
_HINTS = {
    r"^```": "remove the code fence",
    r"[“”‘’„]": "write plain quotes, not curly ones",
    r"[\u00a0\u200b\u202f\ufeff]": "replace its no-break or invisible space by a plain one",
    r"^[^\"'=#]*(?:\w +\w|[^\x00-\x7f])[^=]*=": "put a name with spaces or accents in quotes",
    r"=\s*-?[0-9]+,[0-9]": "write decimals with a point",
}


def read(text: str, params: Mapping[str, Any]) -> Source:
    """The tables of a model file, with `params` in place of its parameters' values."""
    tables = _parse(text)
    if isinstance(declared := tables.get("parameters"), dict):
        tables["parameters"] = {name: params.get(name, value) for name, value in declared.items()}
    return Source(tables, partial(_line_of, text))


def _parse(text: str) -> dict[str, Any]:
    if text.count("=") > MAX_NAMES:  # parsing so many entries only to refuse them would be slow
        check_size(len(set(re.findall(rf"^[ \t]*+({_KEY})[ \t]*+=", text, re.MULTILINE))))
    try:
        if _DEEP_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except ValueError as error:
        lines = text.removesuffix("\n").split("\n")
        cause = str(error).replace("end of document", f"line {len(lines)}, the last")
        found = re.search(r"at line ([0-9]+)", cause)
        line = lines[min(int(found[1]), len(lines)) - 1][:500] if found else ""
        hint = next((f"; {hint}" for sign, hint in _HINTS.items() if re.search(sign, line)), "")
        raise ModelError(f"not valid TOML: {cause}{hint}") from None
    except RecursionError:
        raise ModelError("not valid TOML: its brackets or keys are nested too deeply") from None


def _line_of(text: str, table: str, name: str) -> int | None:
    """Where an entry is stated, or the table itself if `name` is empty. tomllib does not tell."""
    header: list[str] = []
    for number, line in enumerate(text.split("\n"), 1):
        if found := _LINE.match(line):
            keys = [key.strip("\"'") for key in found.groups()[1:] if key]
            header = keys if found[1] else header
            path = keys if found[1] else header + keys
            if path[0] == table and (not name or path[1:2] == [name]):
                return number
    return None


def write(net: Net) -> str:
    return dumps(net.to_dict())


def dumps(document: Mapping[str, Any]) -> str:
    """One entry a line, as people write it; TOML libraries give each transition its own table."""
    blocks = [_pairs({key: text for key, text in document.items() if not isinstance(text, dict)})]
    blocks += [
        [f"[{key}]", *_pairs(table)] for key, table in document.items() if isinstance(table, dict)
    ]
    return "\n\n".join("\n".join(block) for block in blocks if block) + "\n"


def _pairs(table: dict[str, Any]) -> list[str]:
    return [
        f"{key if re.fullmatch('[A-Za-z0-9_-]+', key) else _value(key)} = {_value(value)}"
        for key, value in table.items()
    ]


def _value(value: Any) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(_pairs(value))} }}"
    if isinstance(value, str):
        escaped = re.sub(r'["\\]', r"\\\g<0>", value)
        return '"' + re.sub(r"[\x00-\x1f\x7f]", lambda c: f"\\u{ord(c[0]):04x}", escaped) + '"'
    return str(value).lower() if isinstance(value, bool) else repr(value)
