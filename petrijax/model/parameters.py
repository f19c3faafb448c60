"""Parameters' values where some are the entries of arrays, such as a neural network's weights.

Engines index them as one sequence of numbers. But JAX must see those entries as one vector, since
hundreds of scalars would take minutes to compile.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


@dataclass(frozen=True, slots=True)
class Entry:
    """Stands for `vector[index]` on its way to an `Opaque` operator, which takes whole slices."""

    vector: Float[Array, " entries"]
    index: int


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Parameters(Sequence[Any]):
    """The `scalars`, and then the `size` entries of `vector`.

    In a tree of tangents `vector` may be a mark for zero, which then stands for each entry.
    """

    scalars: tuple[Float[Array, ""], ...]
    vector: Float[Array, " entries"]
    size: int = field(metadata={"static": True})

    def __len__(self) -> int:
        return len(self.scalars) + self.size

    def __iter__(self) -> Iterator[Any]:
        yield from self.scalars
        yield from self.vector if eqx.is_array(self.vector) else [self.vector] * self.size

    def __getitem__(self, index: Any) -> Any:
        found = self.lazily(index)
        if not isinstance(found, Entry):
            return found
        return self.vector[found.index] if eqx.is_array(self.vector) else self.vector

    def lazily(self, index: int) -> Float[Array, ""] | Entry:
        count = len(self.scalars)
        return self.scalars[index] if index < count else Entry(self.vector, index - count)

    def plus(self, changes: Float[Array, " parameters"]) -> "Parameters":
        scalars = tuple(each + changes[index] for index, each in enumerate(self.scalars))
        return replace(self, scalars=scalars, vector=self.vector + changes[len(scalars) :])


def as_vector(params: Any) -> Float[Array, " parameters"]:
    """A compiled net's parameters in one array of JAX's."""
    if isinstance(params, Parameters):
        return jnp.append(jnp.array(params.scalars, float), params.vector)
    return jnp.array(params)
