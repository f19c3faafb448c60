"""Redundancy blocks: nets of components that fail and are repaired, alone or in a larger net."""

import numbers
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

from petrijax.errors import ModelError, suggest
from petrijax.model import Net
from petrijax.model.expressions import Call, Expression, Name, Number, names_in, quote
from petrijax.model.parser import Arc, parse_arcs, side_text

__all__ = ["active", "passive", "serve"]

Counts = int | Mapping[str, int]

_ONLY_CLASS = ""


def active(
    n: Counts,
    k: Counts = 1,
    *,
    failure: Any,
    repair: Any = None,
    crews: Counts | None = None,
    priority: bool = False,
    name: str = "",
    rename: Mapping[str, str] | None = None,
) -> Net:
    """`n` components that all run and may fail, of which `k` must be up.

    Args:
        n: The number of components; or of each class, as in `{"old": 2, "new": 1}`.
        k: How many must be up: in all, or by class.
        failure: The failure rate of one component: for every class, or by class.
        repair: Its repair rate, likewise. A class with none stays down.
        crews: How many repairs can go on at once: in all, or by class. By default there is no
            limit. Shared crews divide their effort evenly among the failed components.
        priority: Whether shared crews instead drop everything for the earliest class in `n`.
        name: A prefix for every name, as in `pumps_up_old`.
        rename: Other names for any of the resulting ones.

    Returns:
        A net with the places `up` and `down`, the transitions `fail` and `mend`, the parameters
        `failure` and `repair`, and the measure `available`. A class adds its name at the end, as in
        `up_old`.

    Example:
        >>> pair = pj.blocks.active(2, failure=1, repair=9)
        >>> round(float(pj.exact.steady(pair)["available"]), 4)
        0.99
    """
    return _Block(n, name, rename).net("Active", k, failure, repair, crews, priority, in_use=None)


def passive(
    n: Counts,
    k: Counts = 1,
    *,
    failure: Any,
    repair: Any = None,
    crews: Counts | None = None,
    priority: bool = False,
    name: str = "",
    rename: Mapping[str, str] | None = None,
) -> Net:
    """`n` components of which only the `k` in use can fail, while the spares wait.

    Switching is instant and never fails. Among several classes, the earliest in `n` that are up are
    the ones in use.

    Args:
        n: The number of components; or of each class, as in `{"old": 2, "new": 1}`.
        k: How many must be up: in all, or by class.
        failure: The failure rate of one component: for every class, or by class.
        repair: Its repair rate, likewise. A class with none stays down.
        crews: How many repairs can go on at once: in all, or by class. By default there is no
            limit. Shared crews divide their effort evenly among the failed components.
        priority: Whether shared crews instead drop everything for the earliest class in `n`.
        name: A prefix for every name, as in `pumps_up_old`.
        rename: Other names for any of the resulting ones.

    Returns:
        A net with the places `up` and `down`, the transitions `fail` and `mend`, the parameters
        `failure` and `repair`, and the measure `available`. A class adds its name at the end, as in
        `up_old`.

    Example:
        >>> pair = pj.blocks.passive(2, failure=1, repair=9)
        >>> round(float(pj.exact.steady(pair)["available"]), 4)
        0.9945
    """
    return _Block(n, name, rename).net("Passive", k, failure, repair, crews, priority, in_use=k)


def serve(net: Net, transition: str | Sequence[str], block: Net) -> Net:
    """The net and the block together, with the transition (or several) needing the block.

    The transition gets a self-loop of weight k on the block's `up`, so every k components that are
    up make one server. Where k counts several classes, a new place holds their total.

    Args:
        net: The larger net.
        transition: The name of a transition of `net`, or several.
        block: A net from `active` or `passive`, whose names are not in `net`.

    Returns:
        A new net that holds both.

    Example:
        >>> shop = pj.Net(places={"jobs": 5}, transitions={"work": {"arcs": "jobs ->", "rate": 1}})
        >>> served = pj.blocks.serve(shop, "work", pj.blocks.active(3, 2, failure=0.1))
        >>> served.to_dict()["transitions"]["work"]["arcs"]
        'jobs + 2 up -> 2 up'
    """
    tables, parts = net.to_dict(), block.to_dict()
    measure, needs = _needs(block)
    loops = [
        Arc(places[0] if len(places) == 1 else _pool(block, parts, places, f"{measure}_up"), weight)
        for places, weight in needs
    ]
    for written in [transition] if isinstance(transition, str) else dict.fromkeys(transition):
        name = unicodedata.normalize("NFC", str(written))
        if name not in net.transitions:
            raise ModelError(f"unknown transition {name!r}; {suggest(name, net.transitions)}")
        _add_arcs(tables["transitions"][name], loops, loops)
    for key, entries in parts.items():
        if isinstance(entries, dict):
            for name, entry in entries.items():
                is_shared = key == "parameters" and net.params.get(name) == entry
                if name in net.wiring.slots and not is_shared:
                    raise ModelError(
                        f"both the net and the block use the name {name!r}; "
                        "build the block with name= or rename="
                    )
            tables[key] = tables.get(key, {}) | entries
    return Net(**tables)


class _Block:
    """The classes of one block, and the names of their parts."""

    def __init__(self, n: Counts, prefix: str, rename: Mapping[str, str] | None) -> None:
        counts = n if isinstance(n, Mapping) else {_ONLY_CLASS: n}
        if not counts:
            raise ModelError("n must name at least one class of components")
        self.counts = {kind: _whole(count, "n", kind) for kind, count in counts.items()}
        self.prefix, self.rename = prefix, dict(rename or {})
        self.defaults: list[str] = []

    def net(
        self,
        title: str,
        k: Counts,
        failure: Any,
        repair: Any,
        crews: Counts | None,
        priority: bool,
        *,
        in_use: Counts | None,
    ) -> Net:
        measures = {self._name("available"): self._available(k)}
        failures = self._by_class(failure, "failure", is_optional=False)
        repairs = self._by_class(repair, "repair", is_optional=True)
        if crews is not None and not repairs:
            raise ModelError("crews have nothing to do without a repair rate; give repair=")
        fails = self._laws("failure", "up", list(failures), in_use, "k", in_order=True)
        mends = self._laws("repair", "down", list(repairs), crews, "crews", in_order=priority)
        parameters, places, transitions = [], [], []
        for kind, count in self.counts.items():
            up, down = self._name("up", kind), self._name("down", kind)
            places += [(up, count), (down, 0)]
            parameters.append((self._name("failure", kind), failures[kind]))
            arcs = f"{quote(up)} -> {quote(down)}"
            transitions.append((self._name("fail", kind), {"arcs": arcs, **fails[kind]}))
            if kind in repairs:
                parameters.append((self._name("repair", kind), repairs[kind]))
                arcs = f"{quote(down)} -> {quote(up)}"
                transitions.append((self._name("mend", kind), {"arcs": arcs, **mends[kind]}))
        for name in self.rename.keys() - set(self.defaults):
            raise ModelError(f"rename: the block has no {name!r}; {suggest(name, self.defaults)}")
        return Net(
            name=self.prefix or f"{title} redundancy",
            parameters=_table(parameters),
            places=_table(places),
            transitions=_table(transitions),
            measures=measures,
        )

    def _name(self, part: str, kind: str = _ONLY_CLASS) -> str:
        name = "_".join(filter(None, [self.prefix, part, str(kind)]))
        self.defaults.append(name)
        return self.rename.get(name, name)

    def _sum(self, part: str, kinds: Sequence[str]) -> str:
        return " + ".join(quote(self._name(part, kind)) for kind in kinds)

    def _by_class(self, given: Any, what: str, *, is_optional: bool) -> dict[str, Any]:
        values = given if isinstance(given, Mapping) else dict.fromkeys(self.counts, given)
        for kind in values.keys() - self.counts.keys():
            known = [str(each) for each in self.counts if each != _ONLY_CLASS]
            raise ModelError(f"{what}: n has no class {kind!r}; {suggest(kind, known)}")
        for kind in self.counts:
            if values.get(kind) is None and not is_optional:
                raise ModelError(f"{what}{_of(kind)} is missing")
        return {kind: values[kind] for kind in self.counts if values.get(kind) is not None}

    def _available(self, k: Counts) -> str:
        if not isinstance(k, Mapping):
            need = _whole(k, "k", most=sum(self.counts.values()))
            return f"{self._sum('up', list(self.counts))} >= {need}"
        return " and ".join(
            f"{self._sum('up', [kind])} >= {_whole(need, 'k', kind, self.counts[kind])}"
            for kind, need in self._by_class(k, "k", is_optional=False).items()
        )

    def _laws(
        self,
        rate: str,
        place: str,
        kinds: list[str],
        limit: Counts | None,
        what: str,
        *,
        in_order: bool,
    ) -> dict[str, dict[str, Any]]:
        """How fast each class leaves `place`, when at most `limit` components can at a time."""
        limits = self._by_class(limit, what, is_optional=True)
        laws: dict[str, dict[str, Any]] = {}
        for index, kind in enumerate(kinds):
            speed, own = quote(self._name(rate, kind)), self._sum(place, [kind])
            if kind not in limits:
                laws[kind] = {"rate": speed}
                continue
            most = _whole(limits[kind], what)
            if isinstance(limit, Mapping) or len(kinds) == 1 or (in_order and index == 0):
                laws[kind] = {"rate": speed, "servers": most}
            elif in_order:
                left = f"max(0, {most} - ({self._sum(place, kinds[:index])}))"
                laws[kind] = {"hazard": f"{speed} * min({own}, {left})"}
            else:
                share = f"{most} / max({most}, {self._sum(place, kinds)})"
                laws[kind] = {"hazard": f"{speed} * {own} * {share}"}
        return laws


def _of(kind: str) -> str:
    return "" if kind == _ONLY_CLASS else f" of class {kind!r}"


def _whole(value: Any, what: str, kind: str = _ONLY_CLASS, most: int | None = None) -> int:
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    if not (is_number and 1 <= value <= (most or 2**53) and value == int(value)):
        bounds = "1 or more" if most is None else f"from 1 to n = {most}"
        raise ModelError(f"{what}{_of(kind)} must be a whole number, {bounds}; got {value!r:.60}")
    return int(value)


def _table(entries: list[tuple[str, Any]]) -> dict[str, Any]:
    names = [name for name, _ in entries]
    for name in names:
        if names.count(name) > 1:
            raise ModelError(f"two parts of the block would be named {name!r}")
    return dict(entries)


def _needs(block: Net) -> tuple[str, list[tuple[tuple[str, ...], Expression]]]:
    """The block's measure, and the groups of places with the tokens that it asks of each."""
    measures = block.names.measures
    name = measures[0] if len(measures) == 1 else "available"
    body = block.wiring.expression(name) if name in measures else Number(0)
    needs = []
    for demand in _operands(body, "and"):
        total, *weight = _operands(demand, ">=")
        places = tuple(place for place in names_in(total) if place in block.places)
        if not weight or _operands(total, "+") != tuple(map(Name, places)):
            raise ModelError(
                "a block needs a measure `available` of the form up >= k, as those of "
                "pj.blocks.active and pj.blocks.passive have"
            )
        needs.append((places, weight[0]))
    return name, needs


def _operands(expression: Expression, op: str) -> tuple[Expression, ...]:
    return (
        expression.args if isinstance(expression, Call) and expression.op == op else (expression,)
    )


def _pool(block: Net, parts: dict[str, Any], places: Sequence[str], name: str) -> str:
    """Add to the block's tables a place that always holds the total of `places`."""
    while name in parts["places"] or name in block.wiring.slots:
        name += "_"
    parts["places"][name] = " + ".join(f"({parts['places'][place]})" for place in places)
    changes = block.incidence[[block.places.index(place) for place in places]].sum(axis=0)
    for transition, change in zip(block.transitions, changes.tolist(), strict=True):
        arc = [Arc(name, Number(abs(change)))]
        _add_arcs(parts["transitions"][transition], arc * (change < 0), arc * (change > 0))
    return name


def _add_arcs(entry: dict[str, Any], inputs: Sequence[Arc], outputs: Sequence[Arc]) -> None:
    takes, gives = parse_arcs(entry["arcs"])
    entry["arcs"] = f"{side_text((*takes, *inputs))} -> {side_text((*gives, *outputs))}"
