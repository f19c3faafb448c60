"""Semiflows, and the classes of nets that they define."""

from functools import lru_cache

import numpy as np
from jaxtyping import Int

from petrijax.errors import AnalysisError
from petrijax.model import Net, Wiring
from petrijax.structure.cone import Cone, Rows

_LIMIT = 20_000


def p_semiflows(net: Net, *, limit: int = _LIMIT) -> Int[np.ndarray, "semiflows places"]:
    """The minimal weightings y ≥ 0 of the places that no firing changes: y @ incidence = 0.

    Where arc weights read the marking, these are the ones that hold whatever values they take.

    Args:
        net: The net, of which only the input and output arcs count.
        limit: The most vectors that the search may hold. There can be exponentially many semiflows,
            and past it `AnalysisError` is raised.

    Returns:
        A row for each, sorted and in lowest terms: `int64`, or Python's integers if one is too
        large.

    Example:
        >>> pj.structure.p_semiflows(pj.example("julvez")).tolist()
        [[0, 0, 0, 1, 1], [1, 1, 2, 1, 0]]
    """
    return _minimal(place_cone(net.wiring), limit, "P")


def t_semiflows(net: Net, *, limit: int = _LIMIT) -> Int[np.ndarray, "semiflows transitions"]:
    """The minimal firing counts x ≥ 0 that restore a marking: incidence @ x = 0.

    Args:
        net: The net, of which only the input and output arcs count.
        limit: The most vectors that the search may hold. There can be exponentially many semiflows,
            and past it `AnalysisError` is raised.

    Returns:
        A row for each, sorted and in lowest terms: `int64`, or Python's integers if one is too
        large.

    Example:
        >>> pj.structure.t_semiflows(pj.example("julvez")).tolist()
        [[1, 1, 1, 1]]
    """
    return _minimal(transition_cone(net.wiring), limit, "T")


def conservation_laws(net: Net) -> Int[np.ndarray, "laws places"]:
    """A basis of the space that the P-semiflows span, found without listing those.

    Args:
        net: The net, of which only the input and output arcs count.

    Returns:
        Independent rows, at most one for each place. Their entries may be negative.

    Example:
        >>> pj.structure.conservation_laws(pj.example("redundancy")).tolist()
        [[1, 1]]
    """
    return as_integers(place_cone(net.wiring).span)


def is_conservative(net: Net) -> bool:
    """Whether the net is conservative, which bounds it from any marking.

    Args:
        net: The net, of which only the input and output arcs count.

    Returns:
        Whether the P-semiflows cover every place.

    Example:
        >>> pj.structure.is_conservative(pj.example("jackson"))
        False
    """
    return bool(place_cone(net.wiring).support.all())


def is_consistent(net: Net) -> bool:
    """Whether the net is consistent, as it must be to be both live and bounded.

    Args:
        net: The net, of which only the input and output arcs count.

    Returns:
        Whether the T-semiflows cover every transition.

    Example:
        >>> pj.structure.is_consistent(pj.example("sir"))
        False
    """
    return bool(transition_cone(net.wiring).support.all())


def is_mono_t_semiflow(net: Net) -> bool:
    """Whether the arcs alone fix the ratios of the net's long-run throughputs.

    Args:
        net: The net, of which only the input and output arcs count.

    Returns:
        Whether it is conservative, and its only minimal T-semiflow covers every transition.

    Example:
        >>> pj.structure.is_mono_t_semiflow(pj.example("julvez"))
        True
    """
    # A positive solution could be moved to a second minimal one along any other solution.
    is_single = len(transition_cone(net.wiring).kernel) == 1
    return is_single and is_consistent(net) and is_conservative(net)


@lru_cache(maxsize=16)
def place_cone(wiring: Wiring) -> Cone:
    return Cone(wiring.directions)


@lru_cache(maxsize=16)
def transition_cone(wiring: Wiring) -> Cone:
    check_fixed_weights(wiring, "T-semiflows")
    return Cone(wiring.incidence.T)


def check_fixed_weights(wiring: Wiring, lacking: str) -> None:
    for index in wiring.variable:
        raise AnalysisError(
            f"transition {wiring.names.transitions[index]!r} has an arc weight that reads the "
            f"marking, so the net has no {lacking}"
        )


def as_integers(rows: Rows) -> Int[np.ndarray, "rows entries"]:
    """The rows in order, as `int64` if they fit."""
    ordered = np.array(sorted(rows.tolist()), object).reshape(rows.shape)
    return ordered.astype(np.int64) if np.abs(ordered).max(initial=0) < 2**63 else ordered


def _minimal(cone: Cone, limit: int, kind: str) -> Int[np.ndarray, "semiflows entries"]:
    rays = cone.rays(limit)
    if rays is None:
        raise AnalysisError(
            f"the search for the minimal {kind}-semiflows outgrew its limit of {limit:,} vectors; "
            "raise limit=, or use is_conservative, is_consistent and conservation_laws, "
            "which need no list"
        )
    return as_integers(rays)
