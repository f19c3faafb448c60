"""Our own model format."""

import re
import tomllib
from typing import Any

from petrijax.errors import ModelError
from petrijax.model import Net


def read(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except ValueError as error:
        cause = str(error).replace("end of document", f"line {len(text.splitlines())}, the last")
        raise ModelError(f"not valid TOML: {cause}") from None
    except RecursionError:
        raise ModelError("not valid TOML: its brackets are nested too deeply") from None


def write(net: Net) -> str:
    """One entry a line, as people write it; TOML libraries give each transition its own table."""
    document = net.to_dict()
    blocks = [_pairs({key: text for key, text in document.items() if isinstance(text, str)})]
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
    return repr(value)
