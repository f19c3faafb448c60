"""The rate equation of a kinetic net: every law as it is written, in any units and of any sign."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import ode
from petrijax.errors import AnalysisError, is_traced
from petrijax.fluid.equation import ContinuousNet, Marking
from petrijax.fluid.parameters import packed
from petrijax.model import CompiledNet, Names, Net, Rule, Wiring, check_kinds, with_mean_rates
from petrijax.model.declaration import Flow
from petrijax.model.expressions import DEADLOCK, Call, Expression, Number, names_in, walk
from petrijax.model.wiring import Arcs


@dataclass(frozen=True, eq=False)
class KineticWiring(Wiring):
    """The last of its places and transitions stand for fluid places and flows."""

    species: int  # how many are places proper

    def _matrix(self, columns: Iterable[Arcs]) -> Float[np.ndarray, "places transitions"]:
        matrix = np.zeros((len(self.names.places), len(self.rules)))
        for transition, arcs in enumerate(columns):
            for place, weight in arcs:
                matrix[place, transition] = weight
        return matrix


class RateEquation(ContinuousNet):
    """dm/dt = W x(m), where nothing keeps x or m from turning negative."""

    @property
    def counts_tokens(self) -> bool:
        return False

    @property
    def accuracy(self) -> float:
        """It leaves about seven digits, in a third of the steps that 1e-10 takes on a stiff net."""
        return 1e-8

    @property
    def amounts(self) -> Bool[np.ndarray, " places"]:
        return np.arange(len(self.directions)) < self.net.wiring.species  # type: ignore[attr-defined]

    @property
    def seeds(self) -> Bool[np.ndarray, " places"]:
        return super().seeds & self.amounts

    def timed_flows(self, y: Marking) -> Float[Array, " transitions"]:
        return _rates(self.net, y)

    def flows(self, y: Marking) -> Float[Array, " transitions"]:
        return _mended_rates(self.net, y)

    def project(self, y: Marking) -> Marking:
        return y

    def admits(self, y: Marking) -> Bool[Array, ""]:
        state = self.net.at(y, continuous=True)
        each = [jnp.isfinite(state.rate(rule)).all() for rule in _with_roots(self.net.wiring)]
        return jnp.array(each, bool).all()

    def _starting_from(self, marking: Marking) -> "RateEquation":
        return self  # The solver itself keeps empty what nothing fills.


# A solve asks for the flows in many places, and under `jit` their laws are traced only once.
@jax.jit
def _rates(net: CompiledNet, y: Marking) -> Float[Array, " transitions"]:
    return net.at(y, continuous=True).rates()


@jax.jit
def _mended_rates(net: CompiledNet, y: Marking) -> Float[Array, " transitions"]:
    """Inside a step an amount may dip below zero, where a root or a Hill term has no value."""
    flows, clipped = _rates(net, y), net.at(jnp.where(y < 0, 0, y), continuous=True)
    for rule in _with_roots(net.wiring):
        own = flows[rule.position]
        flows = flows.at[rule.position].set(jnp.where(jnp.isnan(own), clipped.rate(rule), own))
    return flows


def rate_equation(net: Net, *, throw: bool) -> RateEquation:
    """The equation of a kinetic net, unless it has a feature that none can have."""
    _check(net)
    own = with_mean_rates(net.compile(throw=throw), throw=throw)
    wiring, flows = _as_places(replace(own.wiring, fractions="")), len(own.wiring.flows)
    nothing: Any = np.zeros(0)
    compiled = CompiledNet(
        wiring,
        params=own.params,
        rates=joined(own.rates, np.ones(flows)),
        servers=joined(own.servers, np.ones(flows)),
        marking=joined(own.marking, own.levels),
        levels=nothing,
        low=nothing,
        high=nothing,
    )
    return ode.at_time(RateEquation(packed(compiled), may_start_vanishing=False), np.zeros(()))


def joined(first: Any, second: Any) -> Any:
    """Floats side by side, which stay concrete if they are."""
    xp: Any = jnp if is_traced((first, second)) else np
    return xp.concatenate([xp.asarray(first, float), xp.asarray(second, float)], axis=-1)


def _check(net: Net) -> None:
    wiring = net.wiring
    known = "rate", "hazard", "net_rate", "delay", "time", "real amounts"
    check_kinds(wiring, known, "the rate equation of a kinetic net")
    for level in net.declaration.levels:
        if (level.low, level.high) != (Number(-np.inf), Number(np.inf)):
            raise AnalysisError(
                f"fluid place {level.name!r} has a bound, which a rate equation cannot keep; give "
                "it min = -inf and no max, or use pj.sim (--engine sim)"
            )
    for name, rule in zip(net.transitions, wiring.rules, strict=True):
        if not set(names_in(rule.guard)).isdisjoint(net.names.levels):
            raise AnalysisError(
                f"the guard of transition {name!r} reads a fluid place, and so is no ramp; write "
                "the condition in its hazard, or use pj.sim (--engine sim)"
            )
    laws = [*wiring.measures, *map(_law, wiring.flows)]
    if wiring.flows and any(DEADLOCK in walk(law) for law in laws):
        raise AnalysisError("a rate equation with flows has no deadlock; use pj.sim (--engine sim)")


@lru_cache(maxsize=64)
def _as_places(wiring: Wiring) -> KineticWiring:
    """The wiring with a place for each fluid place, and a net rate for each hazard and flow."""
    names = wiring.names
    places = (*names.places, *names.levels)

    def arc(level: str | None) -> Arcs:
        return ((places.index(level), 1),) if level else ()

    rules = [r._replace(kind="net_rate") if r.kind == "hazard" else r for r in wiring.rules]
    for flow in wiring.flows:
        inputs, outputs = arc(flow.source), arc(flow.target)
        rules.append(Rule(len(rules), "net_rate", inputs, outputs, (), None, _law(flow), False, 1))
    transitions = (*names.transitions, *(flow.name for flow in wiring.flows))
    parts = wiring.parameters, tuple(rules), (), wiring.measures, len(names.places)
    return KineticWiring(Names(places, transitions, names.measures), *parts)


def _law(flow: Flow) -> Expression:
    return Call("if", (flow.guard, flow.rate, Number(0.0))) if flow.guard else flow.rate


@lru_cache(maxsize=64)
def _with_roots(wiring: Wiring) -> list[Rule]:
    """The batches of rules whose laws may have no value where a place is negative."""

    def is_root(part: Expression) -> bool:
        match part:
            case Call("**", (_, Number(power))) if power % 1 == 0:
                return False
            case Call("**" | "sqrt" | "log", (base, *_)):
                return bool(wiring.places_in(base))
        return False

    laws = (rule.law or Number(1.0) for rule in wiring.rules)
    has_root = np.array([any(map(is_root, walk(law))) for law in laws], bool)
    return [rule for rule in wiring.continuous_templates if has_root[rule.position].any()]
