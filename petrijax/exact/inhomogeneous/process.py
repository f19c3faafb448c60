"""The marking process of a net whose transitions read the time, concrete or traced."""

from dataclasses import replace
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax.exact.callbacks import first_derivatives_only, on_host
from petrijax.exact.faults import INVALID_ARC, INVALID_LAW, TIMELESS, fault
from petrijax.exact.inhomogeneous.integration import Course, Wanted, follow
from petrijax.exact.process import MarkingProcess
from petrijax.exact.traced import Mask, Path, Times
from petrijax.model import State
from petrijax.model.expressions import names_in


class InhomogeneousProcess(MarkingProcess):
    """It has no `ctmc`. What is `counted`, and its faults, show only in a `transient`."""

    def _build(self, throw: bool) -> None:
        self.throw, self.faults = throw, []
        self.timed = ~self.values(State.vanishing)
        self.reached = self.counted = self.timed & False

    def transient(
        self, times: Times, gains: Float[Array, "counters edges"] | None = None
    ) -> tuple[Path, Float[Array, "times counters"]]:
        states = self._follow(times, gains, None)
        return states[:, : len(self.timed)], states[:, len(self.timed) :]

    def absorbed(self, times: Times, ends: Mask) -> Path:
        return self._follow(times, None, ends) * self.timed

    def _follow(self, times: Times, gains: Any, ends: Mask | None) -> Path:
        gains = self.xp.zeros((0, len(self.graph.source))) if gains is None else gains
        inputs: Any = replace(self.net, time=None), self.graph, times, gains, ends
        course: Any = (
            follow(*inputs, wanted=Wanted()) if self.xp is np else _traced(inputs, throw=self.throw)
        )
        self.reached = self.reached | course.reached
        self.counted = self.reached & self.timed
        causes = zip(course.faults, (INVALID_ARC, INVALID_LAW, TIMELESS), strict=True)
        self.faults += [fault(flags, self.net.names.transitions, cause) for flags, cause in causes]
        return course.states[..., 0]


@partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def _on_host(inputs: Any, wanted: Wanted, throw: bool) -> Course:
    net, graph, times, gains, _ = inputs
    size, count = graph.markings.shape[1], len(net.rates)
    columns = 1 + len(wanted.parameters) + wanted.rates * count + wanted.times
    states = jax.ShapeDtypeStruct((len(times), size + len(gains), columns), float)
    like = Course(states, np.zeros(size, bool), np.zeros((3, count), bool))  # type: ignore[arg-type]
    return on_host(
        lambda net, *rest: follow(net.on_host(), *rest, wanted=wanted), like, *inputs, throw=throw
    )


@_on_host.defjvp
def _on_host_jvp(*_: Any) -> Any:
    raise first_derivatives_only()


@eqx.filter_custom_jvp
def _traced(inputs: Any, *, throw: bool) -> Course:
    return _on_host(inputs, Wanted(), throw)


@_traced.def_jvp
def _traced_jvp(primals: Any, tangents: Any, *, throw: bool) -> tuple[Course, Any]:
    (inputs,), ((net, _, times, _, _),) = primals, tangents
    wiring = inputs[0].wiring
    read = names_in(*(part for rule in wiring.rules for part in (rule.guard, rule.law)))
    pairs = zip(wiring.parameters, net.params, strict=True)
    params = {name: change for name, change in pairs if name in read and change is not None}
    course = _on_host(
        inputs, Wanted(tuple(params), net.rates is not None, times is not None), throw
    )
    values, slopes = course.states[..., :1], course.states[..., 1:]
    change = jnp.zeros_like(values)
    if changes := [*params.values(), *([] if net.rates is None else [net.rates])]:
        flat = jnp.hstack(changes)
        change += (slopes[..., : len(flat)] * flat).sum(axis=-1, keepdims=True)
    if times is not None:
        change += slopes[..., -1:] * times[:, None, None]
    return course._replace(states=values), Course(change, None, None)  # type: ignore[arg-type]
