"""What programs and scripts are written against. A line of the list may gain, but never lose.

After adding a name or an option, rewrite the list with `python -m tests.test_public_names`.
"""

import dataclasses
import inspect

import typer

import petrijax as pj
from petrijax.cli.app import app
from tests.support import DATA

PINNED = DATA / "public-names.txt"


def signature(function):
    found = inspect.signature(function)
    bare = [each.replace(annotation=each.empty) for each in found.parameters.values()]
    return found.replace(parameters=bare, return_annotation=found.empty)


def members(kind):
    own = [base for base in kind.__mro__ if base.__module__.startswith("petrijax")]
    names = {name for base in own for name in vars(base)}
    if dataclasses.is_dataclass(kind):
        names |= {field.name for field in dataclasses.fields(kind)}
    return sorted(name for name in names if not name.startswith("_"))


def described(name, thing):
    if callable(thing) and not inspect.isclass(thing):
        yield f"{name}{signature(thing)}"
    elif inspect.ismodule(thing) or inspect.isclass(thing):
        yield name
        for part in thing.__all__ if inspect.ismodule(thing) else members(thing):
            yield from described(f"{name}.{part}", getattr(thing, part, None))
    else:
        yield name


def public_names():
    yield from described("pj", pj)
    for name, command in typer.main.get_command(app).commands.items():
        flags = (flag for option in command.params for flag in option.opts)
        yield f"petrijax {name} {' '.join(flags)}"


def test_public_names_and_signatures_are_as_pinned():
    assert list(public_names()) == PINNED.read_text(encoding="utf-8").splitlines()


if __name__ == "__main__":
    PINNED.write_text("".join(f"{line}\n" for line in public_names()), encoding="utf-8")
