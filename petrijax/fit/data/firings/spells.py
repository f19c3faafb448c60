"""The time that a net spends in each marking, in a form over which a hazard can be summed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from petrijax.errors import AnalysisError
from petrijax.model import CompiledNet, Rule, State, Wiring
from petrijax.model.expressions import TIME, Call, Number, reads_time
from petrijax.model.intervals import Interval, enclose

_TOLERANCE = 1e-7  # firings that one panel of a quadrature may miss, or that share of its own
_MOST_HALVINGS, _MOST_PANELS = 60, 3_000_000
_FINE, _COARSE = (np.polynomial.legendre.leggauss(count) for count in (3, 2))


class Points(NamedTuple):
    """Weighted states. They hold only the `places` that matter, and the time if it does."""

    places: list[int]
    tokens: Int[np.ndarray, "read points"]
    times: Float[np.ndarray, " points"] | None
    weights: Float[np.ndarray, "*kinds points"]

    def state(self, net: CompiledNet) -> State:
        rows = [np.broadcast_to(0, self.weights.shape[-1:])] * len(net.marking)
        for place, tokens in zip(self.places, self.tokens, strict=True):
            rows[place] = tokens
        return replace(net, time=self.times).at(rows)  # type: ignore[arg-type]

    def merged(self) -> "Points":
        """With one point for each different state."""
        if self.times is not None or not self.weights.size:
            return self
        order = np.lexsort(self.tokens) if self.places else np.arange(self.weights.shape[-1])
        tokens = self.tokens[:, order]
        firsts = np.flatnonzero(np.append(True, np.diff(tokens, axis=1).any(axis=0)))
        weights = np.add.reduceat(self.weights[..., order], firsts, axis=-1)
        return self._replace(tokens=tokens[:, firsts], weights=weights)


def joined(parts: Sequence[Points]) -> Points:
    columns = list(zip(*parts, strict=True))[1:]
    arrays: Any = (None if each[0] is None else np.concatenate(each, axis=-1) for each in columns)
    return Points(parts[0].places, *arrays).merged()


def places_read(wiring: Wiring, rules: Sequence[Rule]) -> list[int]:
    """The places on which the transitions' rates or weights depend."""
    read = set()
    for rule in rules:
        arcs = [*rule.inputs, *rule.inhibitors, *sum(rule.variable or (), ())]
        weights = rule.variable.weights if rule.variable else ()
        read |= {place for place, _ in arcs} | wiring.places_in(rule.guard, rule.law, *weights)
    return sorted(read)


def waits(
    net: CompiledNet,
    rule: Rule,
    markings: Int[np.ndarray, "places rows"],
    begins: Float[np.ndarray, " rows"],
    ends: Float[np.ndarray, " rows"],
) -> Points:
    """Points whose weighted sum of a transition's rate is its integral over these spells."""
    places, lasts = places_read(net.wiring, [rule]), ends > begins
    tokens, begins, ends = markings[places][:, lasts], begins[lasts], ends[lasts]
    if not reads_time(rule.law, rule.guard):
        return Points(places, tokens, None, ends - begins).merged()
    # Firings that leave the rate alone do not end a spell.
    is_break = np.diff(tokens, axis=1).any(axis=0) | (begins[1:] != ends[:-1])
    firsts, finals = (np.r_[each][: len(ends)] for each in [(True, is_break), (is_break, True)])
    return _quadrature(
        net, rule, Points(places, tokens[:, firsts], begins[firsts], ends[finals] - begins[firsts])
    )


def _quadrature(net: CompiledNet, rule: Rule, panels: Points) -> Points:
    """Gauss's rule, on panels that are halved until it is accurate and no jump or pulse can hide.

    A panel starts at its time, and its weight is its length.
    """
    done = []
    for halvings in range(_MOST_HALVINGS + 1):
        fine, coarse = _nodes(panels, *_FINE), _nodes(panels, *_COARSE)
        exact, rough = (
            (each.weights * each.state(net).rate(rule)).reshape(count, -1).sum(axis=0)
            for each, count in [(fine, len(_FINE[0])), (coarse, len(_COARSE[0]))]
        )
        error = np.abs(exact - rough) + _hidden(net, rule, panels) * panels.weights
        is_open = (error > _TOLERANCE * (1 + exact)) & (halvings < _MOST_HALVINGS)
        done.append(_nodes(_chosen(panels, ~is_open), *_FINE))
        if not is_open.any():
            break
        if is_open.sum() > _MOST_PANELS:
            raise AnalysisError(
                f"the rate of transition {net.names.transitions[rule.position]!r} changes too "
                "often with the time to be integrated; check the log's unit of time"
            )
        panels = _nodes(_chosen(panels, is_open), np.array([-1, 0]), np.ones(2))
    return joined(done)


def _chosen(points: Points, mask: Any) -> Points:
    return Points(points.places, *(each[..., mask] for each in points[1:]))  # type: ignore[index]


def _nodes(panels: Points, nodes: Any, weights: Any) -> Points:
    """A rule on [−1, 1], moved to each panel."""
    times = panels.times + np.outer((nodes + 1) / 2, panels.weights)
    lengths = np.outer(weights / 2, panels.weights)
    return Points(panels.places, np.tile(panels.tokens, len(nodes)), times.ravel(), lengths.ravel())


def _hidden(net: CompiledNet, rule: Rule, panels: Points) -> Float[np.ndarray, " panels"]:
    """How high a change of the rate could be that the nodes of each panel do not show."""
    state, span = panels.state(net), Interval(panels.times, panels.times + panels.weights)
    law = rule.law or Number(1.0)
    gated = Call("if", (rule.guard, law, Number(0.0))) if rule.guard else law
    hidden = enclose(gated, lambda name: span if name == TIME else state.lookup(name)).hidden
    return np.nan_to_num(hidden * state.rate(rule._replace(guard=None, law=None)))
