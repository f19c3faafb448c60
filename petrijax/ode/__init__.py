"""Stiff differential equations with conservation laws, solved through diffrax.

The deterministic engines describe their equation as a `System` and ask for its `trajectory` or its
`limit`. Both work under `jit`, `vmap` and `grad`, in either mode, and hold no host callback.
"""

from petrijax.ode.clock import at_time, trajectory_in_time
from petrijax.ode.derivatives import limit, trajectory, value_first
from petrijax.ode.integration import Outcome, Status
from petrijax.ode.seeds import find_seeds
from petrijax.ode.switches import Switches, find_switches
from petrijax.ode.system import System, first_units, flow_sizes, flows_and_slopes, local_slopes

__all__ = [
    "Outcome",
    "Status",
    "Switches",
    "System",
    "at_time",
    "find_seeds",
    "find_switches",
    "first_units",
    "flow_sizes",
    "flows_and_slopes",
    "limit",
    "local_slopes",
    "trajectory",
    "trajectory_in_time",
    "value_first",
]
