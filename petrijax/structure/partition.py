"""The regions of the marking space, in each of which the continuous net is linear."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float
from scipy.optimize import linprog

from petrijax.errors import AnalysisError, ModelError, is_traced
from petrijax.model import Net, Wiring, vector_by_name
from petrijax.results import Quantities
from petrijax.structure.semiflows import check_fixed_weights, place_cone

_TIE = 1e-9  # enabling degrees this close, relatively, are equal
_LEAK = 1e-4  # a marking may miss a conservation law by this share, as a mean in 32 bits does
_INFEASIBLE = 2  # linprog's status


@dataclass(frozen=True, repr=False)
class Region:
    """The markings in which each transition's enabling degree is set by one chosen input place.

    It is a closed polytope, so neighbouring regions share their borders. `pt_set` holds the
    chosen (place, transition) pairs by name; a transition with no input place has none.
    """

    pt_set: tuple[tuple[str, str], ...]
    _net: Net = field(compare=False)

    @cached_property
    def matrix(self) -> Float[np.ndarray, "transitions places"]:
        """A, such that the enabling degrees here are A @ marking."""
        pre = self._net.pre.T
        return np.divide(1, pre, out=np.zeros(pre.shape), where=self._is_chosen)

    @property
    def critical(self) -> bool:
        """Whether two transitions share their critical place."""
        return len({place for place, _ in self.pt_set}) < len(self.pt_set)

    @cached_property
    def inequalities(self) -> Float[np.ndarray, "borders places"]:
        """G, such that G @ marking ≤ 0 says that the chosen places give the minima."""
        pre = self._net.pre.T
        transitions, places = np.nonzero((pre > 0) & ~self._is_chosen)
        rows = self.matrix[transitions]
        rows[np.arange(len(rows)), places] = -1 / pre[transitions, places]
        return rows

    @cached_property
    def empty(self) -> bool:
        """Whether no marking that the P-semiflows allow lies here."""
        laws, borders = _laws(self._net.wiring), self.inequalities
        if not len(borders):
            return False
        solution = linprog(
            np.zeros(laws.shape[1]),
            A_ub=borders / np.abs(borders).max(axis=1, keepdims=True),
            b_ub=np.zeros(len(borders)),
            A_eq=laws,
            b_eq=laws @ self._net.marking,
        )
        if not solution.success and solution.status != _INFEASIBLE:
            raise AnalysisError(f"the linear program for a region failed: {solution.message}")
        return not solution.success

    def contains(self, marking: Any) -> bool:
        """Whether a marking lies in this region, or on its border.

        Args:
            marking: A vector, tokens by name, or a steady-state result.

        Returns:
            False also if it is negative, or its P-semiflows differ from the initial marking's.

        Example:
            >>> net = pj.example("julvez")
            >>> pj.structure.region_of(net).contains(net.marking)
            True
        """
        tokens = _read_marking(self._net, marking)
        is_least = _least_inputs(self._net, tokens)
        return bool(is_least[self._is_chosen].all()) and _is_allowed(self._net, tokens)

    def __repr__(self) -> str:
        pairs = ", ".join(f"{place} -> {transition}" for place, transition in self.pt_set)
        return f"Region({pairs}{'; critical' if self.critical else ''})"

    @cached_property
    def _is_chosen(self) -> Bool[np.ndarray, "transitions places"]:
        slots, is_chosen = self._net.wiring.slots, np.zeros(self._net.pre.T.shape, bool)
        for place, transition in self.pt_set:
            is_chosen[slots[transition][1], slots[place][1]] = True
        return is_chosen


def regions(net: Net, *, containing: Any = None) -> Iterator[Region]:
    """The regions of the marking space, in each of which the continuous net is linear.

    Args:
        net: The net.
        containing: A marking, for just the regions that hold it. A vector, tokens by name, or a
            steady-state result.

    Returns:
        The regions one at a time, since they may be exponentially many. Empty ones are included.

    Example:
        >>> [region.critical for region in pj.structure.regions(pj.example("julvez"))]
        [True, False, False, False]
    """
    check_fixed_weights(net.wiring, "regions")
    is_open = net.pre.T > 0
    if containing is not None:
        tokens = _read_marking(net, containing)
        if not _is_allowed(net, tokens):
            return iter(())
        is_open = _least_inputs(net, tokens)
    choices = [
        [(net.places[place], transition) for place in np.flatnonzero(row)]
        for transition, row in zip(net.transitions, is_open, strict=True)
        if row.any()
    ]
    return (Region(pairs, net) for pairs in itertools.product(*choices))


def region_count(net: Net) -> int:
    """The number of regions, found without listing them.

    Args:
        net: The net.

    Returns:
        The product of the transitions' numbers of input places. Empty regions are counted.

    Example:
        >>> pj.structure.region_count(pj.example("julvez"))
        4
    """
    check_fixed_weights(net.wiring, "regions")
    return math.prod(len(rule.inputs) or 1 for rule in net.wiring.rules)


def region_of(net: Net, marking: Any = None) -> Region:
    """The region in which a marking lies.

    Args:
        net: The net.
        marking: A vector, tokens by name, or a steady-state result. By default the initial marking.

    Returns:
        The region; on a border, the one with the earlier place. A marking in none raises
        `ModelError`.

    Example:
        >>> pj.structure.region_of(pj.example("julvez"))
        Region(P1 -> T1, P4 -> T2, P2 -> T3, P3 -> T4)
    """
    for region in regions(net, containing=net.marking if marking is None else marking):
        return region
    raise ModelError(
        "the marking lies in no region of this net: it is negative, or its P-semiflows do not "
        "hold the tokens that they hold in the initial marking"
    )


def _read_marking(net: Net, marking: Any) -> Float[np.ndarray, " places"]:
    if isinstance(marking, Quantities):
        if marking.names.places != net.places:
            raise ModelError("the result is of another net: its places differ")
        marking = marking.marking
    if is_traced(marking):
        raise ModelError("a marking's region cannot be found under jit, vmap or grad")
    tokens = np.asarray(vector_by_name(marking, net.places, np.zeros(len(net.places)), "marking"))
    for place in np.flatnonzero(~np.isfinite(tokens)):
        raise ModelError(f"marking: place {net.places[place]!r} holds {tokens[place]}")
    return tokens


def _least_inputs(
    net: Net, tokens: Float[np.ndarray, " places"]
) -> Bool[np.ndarray, "transitions places"]:
    """Which input places give each transition's enabling degree."""
    pre = net.pre.T
    ratios = np.divide(np.maximum(tokens, 0), pre, out=np.full(pre.shape, np.inf), where=pre > 0)
    least = ratios.min(axis=1, keepdims=True, initial=np.inf)
    return (pre > 0) & (ratios <= least + _TIE * (least + 1e-3))


def _is_allowed(net: Net, tokens: Float[np.ndarray, " places"]) -> bool:
    laws = _laws(net.wiring)
    leaks = np.abs(laws @ (tokens - net.marking)) > _LEAK * np.abs(laws) @ (net.marking + _LEAK)
    return not (leaks.any() or (tokens < -_TIE).any())


def _laws(wiring: Wiring) -> Float[np.ndarray, "laws places"]:
    span = place_cone(wiring).span
    return (span / np.abs(span).max(axis=1, keepdims=True, initial=1)).astype(float)
