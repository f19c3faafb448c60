"""What every reader hands over, and the messages that they share."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

from petrijax.errors import ModelError, listing, suggest
from petrijax.model.schema import MAX_NAMES

Page = TypeVar("Page")

COLOURS = "colours (a coloured or high-level net)"
CONTINUOUS = "continuous places or transitions"
INTERVALS = "the firing intervals of time Petri nets"


class Source(NamedTuple):
    """The keywords of `Net`, and what the user should know of how they were read.

    `line_of` takes a table and a name in it, and gives the line of the file that states it.
    """

    tables: dict[str, Any]
    line_of: Callable[[str, str], int | None]
    notes: Sequence[str] = ()


def unsupported(feature: str, detail: str = "") -> ModelError:
    """The refusal of something that other tools have and petrijax lacks."""
    return ModelError(f"petrijax does not support {feature}" + (f": {detail}" if detail else ""))


def check_size(names: int) -> None:
    """Refuse a net that `Net` would refuse, before the work of reading it."""
    if names > MAX_NAMES:
        raise ModelError(f"the net has more names than the limit of {MAX_NAMES:,}")


def choose(nets: Sequence[tuple[str, Page]], wanted: str | None) -> tuple[str, Page]:
    """The net of a file that the user asked for, with its name."""
    if not nets:
        raise ModelError("the file holds no net")
    names = [name for name, _ in nets]
    if len(set(names)) < len(names):
        names = [f"{name} #{number}" for number, name in enumerate(names, 1)]
    choices = listing([repr(name) for name in names], most=100)
    if wanted is None and len(nets) > 1:
        raise ModelError(
            f"the file holds {len(nets)} nets: {choices}. "
            "Choose one with --net NAME, or with pj.load(path, NAME)"
        )
    if wanted is not None and wanted not in names:
        raise ModelError(f"there is no net {wanted!r}; the file holds {choices}")
    return nets[0 if wanted is None else names.index(wanted)]


def one_of(word: str, known: Sequence[str], what: str) -> str:
    """The known word that a file's `word` spells, in any case."""
    for choice in known:
        if choice.lower() == word.strip().lower():
            return choice
    raise ModelError(f"unknown {what} {word!r:.60}; {suggest(word, known)}")
