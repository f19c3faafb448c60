"""The values that a net's numbers may take, and the nets that have a continuous meaning."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from petrijax.errors import AnalysisError, ModelError, fail_if, is_traced
from petrijax.model.compiled import CompiledNet
from petrijax.model.declaration import Declaration
from petrijax.model.distributions import signature
from petrijax.model.expressions import Name
from petrijax.model.parameters import as_vector
from petrijax.model.wiring import FractionError, Wiring


class TracedTokensError(AnalysisError, ModelError):
    """The engine must know the initial marking before it computes."""


class _Demand(NamedTuple):
    values: Any
    is_met: Any
    owners: list[str]
    wording: str

    def messages(self) -> list[str]:
        stated = [f"{owner} must be {self.wording}" for owner in self.owners]
        if self.values is None or is_traced(self.values):
            return stated
        return [f"{text}, got {value:g}" for text, value in zip(stated, self.values, strict=True)]


def check_values(net: CompiledNet, declaration: Declaration, *, throw: bool) -> CompiledNet:
    """Refuse a value that no engine could use, naming its owner."""
    # Only traced arrays pass through the checks, so that concrete ones stay concrete.
    traced, concrete = eqx.partition(net, is_traced)
    throw = throw or not is_traced(net)
    for demand in _demands(net, declaration):
        if is_traced(demand.is_met) or not demand.is_met.all():
            traced = fail_if(
                traced, ~demand.is_met, demand.messages(), throw=throw, error=ModelError
            )
    return eqx.combine(traced, concrete)


def _demands(net: CompiledNet, declaration: Declaration) -> Iterator[_Demand]:
    params: Any = as_vector(net.params) if is_traced(net.params) else np.array([*net.params], float)
    owners = [f"parameter {name!r}" for name in net.wiring.parameters]
    yield _Demand(params, abs(params) < np.inf, owners, "finite")

    if net.wiring.traced:
        owners = [f"place {name!r}: its tokens" for name in net.names.places]
        least = -np.inf if net.wiring.is_kinetic else 0
        is_amount = (net.marking >= least) & (abs(net.marking) < np.inf)
        wording = "finite" if net.wiring.is_kinetic else "finite and not negative"
        yield _Demand(net.marking, is_amount, owners, wording)

    for index, delay in zip(net.wiring.delayed, net.delays, strict=True):
        owner = f"transition {net.names.transitions[index]!r}: its delay"
        written = signature(str(net.wiring.rules[index].family))
        wording = f"finite and not negative: {written} needs {delay.demand}"
        yield _Demand(None, (delay.is_valid & (delay.mean < np.inf))[None], [owner], wording)

    owners = [f"transition {t.name!r}: its {t.kind}" for t in declaration.transitions]
    has_delay = np.array([t.kind == "delay" for t in declaration.transitions], bool)
    is_rate = (net.rates >= 0) & ((net.rates < np.inf) | has_delay)  # det(0) has an infinite one
    yield _Demand(net.rates, is_rate, owners, "finite and not negative")

    owners = [f"transition {name!r}: servers" for name in net.names.transitions]
    is_count = (net.servers >= 1) & (net.servers == net.servers.round())
    yield _Demand(net.servers, is_count, owners, "a whole number, 1 or more")

    owners = [f"fluid place {name!r}: its level" for name in net.names.levels]
    is_within = (net.low <= net.levels) & (net.levels <= net.high) & (abs(net.levels) < np.inf)
    yield _Demand(net.levels, is_within, owners, "finite and within its min and max")


def check_continuous(wiring: Wiring, *, in_time: bool = False) -> None:
    """Refuse a net that is no continuous net of tokens, or reads the time unless it may."""
    if wiring.is_kinetic:
        for name in wiring.names.levels:
            raise AnalysisError(
                f"{name!r} is a fluid place, which moments and fitted nets do not cover; use "
                "pj.fluid or pj.sim (--engine fluid or sim)"
            )
        check_stochastic(wiring, "a stochastic net")
    for name in wiring.names.levels:
        raise AnalysisError(
            f"the continuous net has no fluid places such as {name!r}; use pj.sim (--engine sim)"
        )
    known = "rate", "hazard", "weight", "delay", "time", "real amounts"
    check_kinds(wiring, known, "the continuous net")
    for owner in () if in_time else wiring.readers_of_time:
        raise AnalysisError(f"{owner} reads the time, which no fitted net can follow")


def check_stationary(wiring: Wiring) -> None:
    """Refuse a question about the long run of a net that reads the time."""
    for owner in wiring.readers_of_time:
        raise AnalysisError(
            f"{owner} reads the time, so the net has no steady state; ask for its transient"
        )


def check_stochastic(wiring: Wiring, engine: str) -> None:
    """Refuse a net that has only a continuous meaning."""
    if wiring.fractions:
        raise FractionError(wiring.fractions, engine)
    for name, rule in zip(wiring.names.transitions, wiring.rules, strict=True):
        if rule.kind == "net_rate":
            raise AnalysisError(
                f"transition {name!r} is reversible, and its net rate has no stochastic meaning "
                "until it is split; write a reaction for each direction, or use pj.fluid "
                "(--engine fluid)"
            )


def check_kinds(wiring: Wiring, known: Collection[str], engine: str) -> None:
    """Refuse what an engine does not list, lest it pass for something simpler.

    `known` has kinds of transition, and may have "time", "variable arcs", "traced tokens" and
    "real amounts", which may be traced too.
    """
    if "real amounts" not in known:
        check_stochastic(wiring, engine)
        for name in () if "traced tokens" in known else wiring.traced:
            raise TracedTokensError(
                f"parameter {name!r} sets an initial marking, so for {engine} it cannot be traced "
                "by jit, vmap or grad; loop over its values, or use pj.fluid or pj.moments"
            )
    for owner in () if "time" in known else wiring.readers_of_time:
        raise AnalysisError(f"{owner} reads the time, which {engine} does not cover")
    moving = {*wiring.names.levels, *(wiring.names.places if "real amounts" in known else ())}
    for name, cause in wiring.hidden_jumps:
        if not isinstance(cause, Name) or cause.name in moving:
            raise AnalysisError(
                f"the function of transition {name!r} may jump with "
                f"{repr(cause.name) if isinstance(cause, Name) else 'the time'}, by a comparison "
                f"or a rounding that {engine} cannot locate; write that with jnp.where or "
                "jnp.floor on single numbers, or as a guard"
            )
    for index in () if "variable arcs" in known else wiring.variable:
        raise AnalysisError(
            f"transition {wiring.names.transitions[index]!r} has an arc weight that reads the "
            f"marking, which {engine} does not cover"
        )
    for name, rule in zip(wiring.names.transitions, wiring.rules, strict=True):
        if rule.kind not in known:
            raise AnalysisError(
                f"transition {name!r} has a {rule.kind}, which {engine} does not cover"
            )
