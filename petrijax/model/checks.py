"""The values that a net's numbers may take."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from petrijax.errors import ModelError, fail_if, is_traced
from petrijax.model.arguments import float_array
from petrijax.model.compiled import CompiledNet
from petrijax.model.declaration import Declaration


def check_values(net: CompiledNet, declaration: Declaration, *, throw: bool) -> CompiledNet:
    """Refuse a value that no engine could use, naming its owner."""
    for values, is_valid, subjects, demand in _demands(net, declaration):
        if not is_traced(is_valid) and is_valid.all():
            continue
        found = [""] * len(subjects) if is_traced(values) else [f", got {v:g}" for v in values]
        messages = [
            f"{who} must be {demand}{got}" for who, got in zip(subjects, found, strict=True)
        ]
        # Only traced arrays pass through the check, so that concrete ones stay concrete.
        leaves, structure = jax.tree.flatten(net)
        traced = [leaf if is_traced(leaf) else None for leaf in leaves]
        traced = fail_if(
            traced, ~is_valid, messages, throw=throw or not is_traced(net), error=ModelError
        )
        net = structure.unflatten(
            old if new is None else new for old, new in zip(leaves, traced, strict=True)
        )
    return net


def _demands(
    net: CompiledNet, declaration: Declaration
) -> Iterator[tuple[Any, Any, list[str], str]]:
    params, rates, servers, levels = (
        float_array(net.params, "params"),
        net.rates,
        net.servers,
        net.levels,
    )
    owners = [f"parameter {name!r}" for name in declaration.parameters]
    yield params, abs(params) < np.inf, owners, "finite"
    owners = [f"transition {t.name!r}: its {t.kind}" for t in declaration.transitions]
    yield rates, (rates >= 0) & (rates < np.inf), owners, "finite and not negative"
    owners = [f"transition {t.name!r}: servers" for t in declaration.transitions]
    yield (
        servers,
        (servers >= 1) & (servers == servers.round()),
        owners,
        "a whole number, 1 or more",
    )
    owners = [f"fluid place {name!r}: its level" for name in net.names.levels]
    within = (net.low <= levels) & (levels <= net.high) & (abs(levels) < np.inf)
    yield levels, within, owners, "finite and within its min and max"
