"""A net's structure in one table, in a time that does not depend on how many regions it has."""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
from jaxtyping import Int

from petrijax.errors import listing
from petrijax.model import Net
from petrijax.model.expressions import quote
from petrijax.structure.cone import Cone
from petrijax.structure.partition import Region, region_count, region_of, regions
from petrijax.structure.semiflows import (
    as_integers,
    is_conservative,
    is_consistent,
    is_mono_t_semiflow,
    place_cone,
    transition_cone,
)
from petrijax.support.tables import Table

_MOST_REGIONS = 256  # each costs a linear program
_MOST_PRINTED = 20


@dataclass(frozen=True, eq=False, repr=False)
class Summary:
    """A net's classes, semiflows and regions. A list that would be too long is `None`.

    So is all but `conservative` and `p_semiflows`, if an arc weight reads the marking.
    """

    net: Net
    conservative: bool
    consistent: bool | None
    mono_t_semiflow: bool | None
    p_semiflows: Int[np.ndarray, "semiflows places"] | None
    t_semiflows: Int[np.ndarray, "semiflows transitions"] | None
    region_count: int | None
    regions: tuple[Region, ...] | None
    initial_region: Region | None

    def to_dict(self) -> dict[str, Any]:
        """Plain values, ready for JSON.

        Returns:
            The fields by name. Semiflows are rows over `places` or `transitions`.

        Example:
            >>> found = pj.structure.summary(pj.example("julvez"))
            >>> found.to_dict()["t_semiflows"]
            [[1, 1, 1, 1]]
        """
        return {
            "places": list(self.net.places),
            "transitions": list(self.net.transitions),
            "conservative": self.conservative,
            "consistent": self.consistent,
            "mono_t_semiflow": self.mono_t_semiflow,
            "p_semiflows": None if self.p_semiflows is None else self.p_semiflows.tolist(),
            "t_semiflows": None if self.t_semiflows is None else self.t_semiflows.tolist(),
            "region_count": self.region_count,
            "regions": self.regions and [_plain(region) for region in self.regions],
            "initial_region": self.initial_region and _plain(self.initial_region),
        }

    def table(self) -> Table:
        """The summary as it is printed.

        Returns:
            A row for each property, and for each of the first semiflows and regions.

        Example:
            >>> found = pj.structure.summary(pj.example("julvez"))
            >>> found.table().rows[0]
            ['places', '5']
        """
        net = self.net
        classes = {
            "conservative": self.conservative,
            "consistent": self.consistent,
            "mono-T-semiflow": self.mono_t_semiflow,
        }
        rows = [
            ["places", str(len(net.places))],
            ["transitions", str(len(net.transitions))],
            *([name, "yes" if is_ else "no"] for name, is_ in classes.items() if is_ is not None),
            *_semiflow_rows("P-semiflows", self.p_semiflows, net.places, net.marking),
        ]
        if self.region_count and self.initial_region:
            rows += [
                *_semiflow_rows("T-semiflows", self.t_semiflows, net.transitions),
                *self._region_rows(self.region_count),
                ["initial region", _described(self.initial_region, net)],
            ]
        return Table("Structure", ["property", "value"], rows, self._notes())

    def __repr__(self) -> str:
        return repr(self.table())

    def _repr_html_(self) -> str:
        return self.table()._repr_html_()

    def _region_rows(self, count: int) -> list[list[str]]:
        total = f"{count:,}" if count < 10**12 else f"{Decimal(count):.3g}"
        if self.regions is None:
            return [["regions", f"{total} (too many to examine)"]]
        critical = sum(region.critical for region in self.regions)
        empty = sum(region.empty for region in self.regions)
        heading = f"{total} ({critical} critical, {empty} empty)"
        return _listed("regions", heading, [_described(each, self.net) for each in self.regions])

    def _notes(self) -> list[str]:
        if variable := [repr(self.net.transitions[index]) for index in self.net.wiring.variable]:
            return [
                f"Arc weights of {listing(variable)} read the marking. So the net has no "
                "T-semiflows or regions, and its P-semiflows are those that hold for any weights."
            ]
        if self.region_count == 1:
            return []
        return ["A region is shown by the critical place of each transition with several inputs."]


def summary(net: Net) -> Summary:
    """The net's structure, in seconds even where its semiflows or regions are too many to list.

    Args:
        net: The net.

    Returns:
        Its classes, semiflows and regions, which print as a table.

    Example:
        >>> found = pj.structure.summary(pj.example("julvez"))
        >>> found.conservative, found.region_count
        (True, 4)
    """
    conservative, p_semiflows = is_conservative(net), _if_few(place_cone(net.wiring))
    if net.wiring.variable:
        return Summary(net, conservative, None, None, p_semiflows, None, None, None, None)
    count = region_count(net)
    return Summary(
        net=net,
        conservative=conservative,
        consistent=is_consistent(net),
        mono_t_semiflow=is_mono_t_semiflow(net),
        p_semiflows=p_semiflows,
        t_semiflows=_if_few(transition_cone(net.wiring)),
        region_count=count,
        regions=tuple(regions(net)) if count <= _MOST_REGIONS else None,
        initial_region=region_of(net),
    )


def _if_few(cone: Cone) -> Int[np.ndarray, "semiflows entries"] | None:
    return None if cone.few_rays is None else as_integers(cone.few_rays)


def _plain(region: Region) -> dict[str, Any]:
    pairs = [list(pair) for pair in region.pt_set]
    return {"pt_set": pairs, "critical": region.critical, "empty": region.empty}


def _described(region: Region, net: Net) -> str:
    joins = {net.transitions[rule.position] for rule in net.wiring.rules if len(rule.inputs) > 1}
    pairs = ", ".join(f"{place} -> {join}" for place, join in region.pt_set if join in joins)
    kinds = [kind for kind in ("critical", "empty") if getattr(region, kind)]
    return (pairs or "the only one") + (f" ({', '.join(kinds)})" if kinds else "")


def _semiflow_rows(
    label: str,
    semiflows: Int[np.ndarray, "semiflows entries"] | None,
    names: Sequence[str],
    marking: Int[np.ndarray, " entries"] | None = None,
) -> list[list[str]]:
    if semiflows is None:
        return [[label, "left out: the search for the minimal ones is too long"]]

    def written(row: Int[np.ndarray, " entries"]) -> str:
        terms = (
            f"{n} " * bool(n != 1) + quote(name) for n, name in zip(row, names, strict=True) if n
        )
        total = "" if marking is None else f" = {row.astype(object) @ marking.astype(object)}"
        return " + ".join(terms) + total

    return _listed(label, f"{len(semiflows):,}", [written(row) for row in semiflows])


def _listed(label: str, heading: str, lines: list[str]) -> list[list[str]]:
    if len(lines) > _MOST_PRINTED:
        lines = [*lines[:_MOST_PRINTED], f"and {len(lines) - _MOST_PRINTED:,} more"]
    return [[label, heading], *(["", line] for line in lines)]
