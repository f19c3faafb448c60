"""What the arcs alone say about a net: its semiflows, its classes and its regions."""

from petrijax.structure.partition import Region, region_count, region_of, regions
from petrijax.structure.report import Summary, summary
from petrijax.structure.semiflows import (
    conservation_laws,
    is_conservative,
    is_consistent,
    is_mono_t_semiflow,
    p_semiflows,
    t_semiflows,
)

__all__ = [
    "Region",
    "Summary",
    "conservation_laws",
    "is_conservative",
    "is_consistent",
    "is_mono_t_semiflow",
    "p_semiflows",
    "region_count",
    "region_of",
    "regions",
    "summary",
    "t_semiflows",
]
