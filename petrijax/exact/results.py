"""What the exact engine adds to totals, reliability and passages: the edge of an open net."""

from typing import Any

import numpy as np
from jaxtyping import Array, Float

from petrijax.results import Passage, Reliability, Result


def note_on_edge(edge: Any) -> list[str]:
    note = (
        f"The net is open, and was truncated with a probability of {np.max(edge):.2g} at the edge."
    )
    return [note] * bool(np.max(edge) > 0)


def plain_edge(edge: Any) -> dict[str, Any]:
    return {"edge": np.asarray(edge).tolist()} if np.max(edge) > 0 else {}


class ExactTotals(Result):
    """Exact totals. `edge` is as in `ExactResult`; for an infinite time, a share of the time."""

    edge: Float[Array, " times"] = None  # type: ignore[assignment]

    def notes(self) -> list[str]:
        return super().notes() + note_on_edge(self.edge)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | plain_edge(self.edge)


class ExactReliability(Reliability):
    """Exact figures. `edge` is the most probability at the edge of an open net's truncation."""

    edge: Float[Array, ""] = None  # type: ignore[assignment]

    def notes(self) -> list[str]:
        return super().notes() + note_on_edge(self.edge)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | plain_edge(self.edge)


class ExactPassage(Passage):
    """An exact passage. `edge` is the chance of leaving an open net's truncation before its end."""

    edge: Float[Array, ""] = None  # type: ignore[assignment]

    def notes(self) -> list[str]:
        return super().notes() + note_on_edge(self.edge)

    def to_dict(self) -> dict[str, Any]:
        return super().to_dict() | plain_edge(self.edge)
