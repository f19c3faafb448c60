"""What a net is and means. Everything else in petrijax builds on this package."""

from petrijax.model.arguments import (
    check_devices,
    check_times,
    checked_names,
    float_array,
    one_number,
    vector_by_name,
)
from petrijax.model.checks import check_continuous, check_kinds, check_stationary
from petrijax.model.compiled import CompiledNet, State
from petrijax.model.declaration import Names
from petrijax.model.markovian import with_mean_rates
from petrijax.model.net import Net
from petrijax.model.wiring import Rule, Wiring

__all__ = [
    "CompiledNet",
    "Names",
    "Net",
    "Rule",
    "State",
    "Wiring",
    "check_continuous",
    "check_devices",
    "check_kinds",
    "check_stationary",
    "check_times",
    "checked_names",
    "float_array",
    "one_number",
    "vector_by_name",
    "with_mean_rates",
]
