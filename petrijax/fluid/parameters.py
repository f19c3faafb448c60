"""Thousands of parameters as one array, so that compiled code need not gather them one by one."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import is_traced
from petrijax.model import CompiledNet
from petrijax.model.parameters import Parameters

_MOST_APART = 32


class Packed(eqx.Module):
    """A few traced ones stay apart, since a derivative costs a solve for each traced number."""

    values: Float[Array, " parameters"]
    apart: dict[int, Float[Array, ""]]

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, index: Any) -> Float[Array, "..."]:
        if not np.ndim(index):
            return self.apart.get(index, self.values[index])
        found = self.values[index]
        for own in self.apart.keys() & set(index.tolist()):
            found = jnp.where(index == own, self.apart[own], found)
        return found


def packed(net: CompiledNet) -> CompiledNet:
    params: Sequence[Any] = net.params
    if len(params) <= _MOST_APART or isinstance(params, Parameters):
        return net
    apart = {index: value for index, value in enumerate(params) if is_traced(value)}
    if len(apart) > _MOST_APART:
        return replace(net, params=Packed(jnp.stack(params), {}))  # type: ignore[arg-type]
    values: Any = np.array([0.0 if index in apart else each for index, each in enumerate(params)])
    return replace(net, params=Packed(values, apart))  # type: ignore[arg-type]
