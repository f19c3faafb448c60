"""From pre and post matrices to the tables of a model file."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from petrijax.errors import ModelError, is_traced
from petrijax.model.arguments import float_array
from petrijax.model.expressions import quote


def tables_from_matrices(
    pre: Any,
    post: Any,
    marking: Any,
    places: Sequence[str] | None,
    transitions: Sequence[str] | None,
) -> dict[str, Any]:
    """The places and transitions that the matrices describe, every rate being 1."""
    if is_traced((pre, post, marking)):
        raise ModelError("pre, post and marking cannot be traced; only the rates can")
    takes, gives = np.asarray(float_array(pre, "pre")), np.asarray(float_array(post, "post"))
    tokens = float_array(marking, "marking")
    if takes.ndim != 2 or gives.shape != takes.shape or tokens.shape != takes.shape[:1]:
        raise ModelError(
            "pre and post must both be places × transitions, and marking have one entry a place; "
            f"got the shapes {takes.shape}, {gives.shape} and {tokens.shape}"
        )
    places = _names(places, takes.shape[0], "places", "P")
    transitions = _names(transitions, takes.shape[1], "transitions", "T")
    for label, matrix in (("pre", takes), ("post", gives)):
        for row, column in np.argwhere(
            ~np.isfinite(matrix) | (matrix < 0) | (matrix != matrix.round())
        ):
            raise ModelError(
                f"{label}: the weight between place {places[row]!r} and transition "
                f"{transitions[column]!r} must be a whole number, 0 or more; "
                f"got {matrix[row, column]:g}"
            )

    def side(column: np.ndarray) -> str:
        return " + ".join(f"{column[i]:.0f} {quote(places[i])}" for i in np.flatnonzero(column))

    return {
        "places": dict(zip(places, tokens.tolist(), strict=True)),
        "transitions": {
            name: {"arcs": f"{side(taken)} -> {side(given)}", "rate": 1}
            for name, taken, given in zip(transitions, takes.T, gives.T, strict=True)
        },
    }


def _names(given: Sequence[str] | None, count: int, what: str, prefix: str) -> list[str]:
    names = [f"{prefix}{n + 1}" for n in range(count)] if given is None else list(map(str, given))
    if not len(names) == len(set(names)) == count:
        raise ModelError(f"{what} must be {count} different names, got {names!r:.80}")
    return names
