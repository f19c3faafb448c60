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

    Rows are sorted and in lowest terms. They are `int64`, or Python's integers if one is too
    large. There may be exponentially many: a search past `limit` vectors raises `AnalysisError`.
    """
    return _minimal(place_cone(net.wiring), limit, "P")


def t_semiflows(net: Net, *, limit: int = _LIMIT) -> Int[np.ndarray, "semiflows transitions"]:
    """The minimal firing counts x ≥ 0 that restore a marking: incidence @ x = 0.

    The rows and `limit` are as in `p_semiflows`.
    """
    return _minimal(transition_cone(net.wiring), limit, "T")


def conservation_laws(net: Net) -> Int[np.ndarray, "laws places"]:
    """Independent rows that span the P-semiflows, found without listing those.

    There is at most one for each place, and their entries may be negative.
    """
    return as_integers(place_cone(net.wiring).span)


def is_conservative(net: Net) -> bool:
    """Whether the P-semiflows cover every place, which bounds the net from any marking."""
    return bool(place_cone(net.wiring).support.all())


def is_consistent(net: Net) -> bool:
    """Whether the T-semiflows cover every transition."""
    return bool(transition_cone(net.wiring).support.all())


def is_mono_t_semiflow(net: Net) -> bool:
    """Whether the net is conservative and its only minimal T-semiflow covers every transition."""
    # A positive solution could be moved to a second minimal one along any other solution.
    is_single = len(transition_cone(net.wiring).kernel) == 1
    return is_single and is_consistent(net) and is_conservative(net)


@lru_cache(maxsize=16)
def place_cone(wiring: Wiring) -> Cone:
    return Cone(wiring.incidence)


@lru_cache(maxsize=16)
def transition_cone(wiring: Wiring) -> Cone:
    return Cone(wiring.incidence.T)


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
