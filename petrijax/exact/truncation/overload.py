"""A proof that an open net is unstable, from the balance of its flows alone."""

from typing import Any

import numpy as np

from petrijax.model import CompiledNet
from petrijax.model.boundedness import may_grow

_IDLE = 1e-6  # a stable queue's server idles at least this much, or no truncation would hold it


def is_overloaded(net: CompiledNet) -> bool:
    """Whether no throughputs within the servers' reach can take away what the sources bring.

    These are the traffic equations, with bounds, as a linear programme. Transitions that are
    enabled alike share one unknown: their mean number of busy servers.
    """
    from scipy.optimize import linprog  # slow to import, and most questions never get here

    wiring, is_open = net.wiring, may_grow(net.wiring)
    columns: dict[Any, Any] = {}
    for rule, rate, servers in zip(wiring.rules, net.rates, net.servers, strict=True):
        is_plain = rule.kind in ("rate", "weight") and not (rule.law or rule.variable)
        least, most = 0.0, np.inf
        if is_plain and rule.kind == "rate":
            most = float(servers if rule.inputs else min(servers, 1))
            least = 0.0 if rule.inputs or rule.inhibitors or rule.guard else most
        change = wiring.fixed_incidence[:, rule.position]
        most *= 1 - _IDLE * (change[is_open] < 0).any()
        alike = rule._replace(position=0, outputs=()) if is_plain else rule.position
        key = alike, least, most
        columns[key] = columns.get(key, 0) + change * (rate if is_plain else 1.0)
    is_fixed = ~np.any([np.zeros(len(is_open)), *wiring.variable_changes.values()], axis=0)
    balance = np.column_stack([*columns.values()])[is_fixed]
    sizes = abs(balance).max(axis=1, keepdims=True)
    # The solver takes very small entries for zero, and would then prove too much.
    if (abs(balance) < _IDLE * sizes)[balance != 0].any():
        return False
    balance /= np.where(sizes > 0, sizes, 1)
    bounds, nothing = [key[1:] for key in columns], np.zeros(len(columns))
    return linprog(nothing, A_eq=balance, b_eq=np.zeros(len(balance)), bounds=bounds).status == 2
