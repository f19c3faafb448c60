"""The mean flow of each transition in a normally distributed marking."""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from petrijax.model import CompiledNet, Rule, Wiring
from petrijax.model.evaluation import Evaluator
from petrijax.model.expressions import TIME, Call, Expression, Name, Number, names_in, reads_time
from petrijax.moments import gates
from petrijax.moments.expectation import Expectation
from petrijax.moments.normal import Covariance, Normal, kept_positive, minimum, select
from petrijax.moments.routing import is_gated
from petrijax.support.arithmetic import rounding

# Below this share of its value with no variance, a flow is bent away from zero. It makes two tokens
# be taken from a nearly empty place about as often as Poisson's law has it.
_DEGREE_KNEE = 0.5


class _Limits(NamedTuple):
    """What each transition's busy servers are the minimum of: input arcs, then perhaps a cap."""

    place: Int[np.ndarray, "limits transitions"]
    weight: Int[np.ndarray, "limits transitions"]  # 0 for a cap
    stride: Int[np.ndarray, "limits transitions"]  # divides the weight and every change of tokens
    is_used: Bool[np.ndarray, "limits transitions"]


class Flows(NamedTuple):
    """The mean firing rates, and their covariances with the free places."""

    mean: Float[Array, " transitions"]
    covariance: Float[Array, "transitions free"]


def flows(net: CompiledNet, places: Normal, covariance: Covariance) -> Flows:
    """The flows of the timed transitions; those of immediate ones are 0.

    A gated flow is the share that its gate passes, times the flow in the markings that pass.
    """
    wiring = net.wiring
    gated = [rule for rule in wiring.rules if is_gated(rule) and rule.kind != "weight"]
    share, shift = (
        jnp.asarray(~wiring.is_immediate, float),
        jnp.zeros((len(wiring.rules), len(covariance))),
    )
    spreads = covariance
    if gated:
        gate = gates.passed(Expectation(net, places, covariance, is_rate=False), gated)
        rows = np.array([rule.position for rule in gated], np.int32)
        share, shift = share.at[rows].set(gate.share), shift.at[rows].set(gate.shift)
        spreads = jnp.tile(covariance, (len(share), 1, 1)).at[rows].set(gate.covariance)
    mean, slope, _ = busy = _busy_servers(net, places, shift, spreads)
    for rule in (rule for rule in wiring.rules if rule.kind == "hazard"):
        row, seen = rule.position, (places, covariance)
        if is_gated(rule):
            seen = places._replace(mean=places.mean + places.slope @ shift[row]), spreads[row]
        law = Expectation(net, *seen, is_rate=True).not_negative(rule.law)  # type: ignore[arg-type]
        mean = mean.at[row].set(busy.mean[row] * law.mean)
        slope = slope.at[row].set(busy.mean[row] * law.slope + law.mean * busy.slope[row])
    joint = Normal(mean, slope, busy.noise).covariance_with_free(spreads) + mean[:, None] * shift
    return Flows(net.rates * share * mean, (net.rates * share)[:, None] * joint)


def _busy_servers(
    net: CompiledNet,
    places: Normal,
    shift: Float[Array, "transitions free"],
    covariance: Covariance,
) -> Normal:
    """The mean of min(enabling degree, servers), with the free places moved by each row of `shift`.

    A hazard counts as one server.
    """
    limits = _limits(net.wiring)
    is_cap, scale = limits.weight == 0, np.where(limits.weight, 1 / np.maximum(limits.weight, 1), 0)
    has_servers = np.array([rule.has_servers for rule in net.wiring.rules], bool)
    # Rounding down loses what the stride always leaves over, and on average half of the rest.
    tokens = places.mean[limits.place] + (places.slope[limits.place] * shift).sum(axis=-1)
    usable = tokens - jnp.floor(net.marking)[limits.place] % np.array(limits.stride)
    whole = jnp.where(is_cap, jnp.where(has_servers, net.servers, 1), usable * scale)
    slope = places.slope[limits.place] * scale[..., None]
    ratios = Normal(whole - (limits.weight - limits.stride) * scale / 2, slope, 0 * whole)
    filled = select(whole >= 0, Normal(whole, slope, 0 * whole), Normal(*[jnp.zeros(())] * 3))

    def include(so_far: tuple[Normal, Normal], limit: tuple) -> tuple[tuple[Normal, Normal], None]:
        (least, soft), (ratio, tokens, is_used) = so_far, limit
        least = select(is_used, minimum(least, ratio, covariance), least)
        return (least, select(is_used, _in_series(soft, tokens), soft)), None

    first = jax.tree.map(lambda each: each[0], (ratios, filled))
    others = jax.tree.map(lambda each: each[1:], (ratios, filled, limits.is_used))
    (least, soft), _ = jax.lax.scan(include, first, others)
    busy = kept_positive(least, Normal(*(_DEGREE_KNEE * each for each in soft)))
    # A solver's step may overdraw a place. The flow then runs backwards, which mends the fault.
    is_overdrawn = limits.is_used & (whole < 0)
    return Normal(
        busy.mean + jnp.where(is_overdrawn, whole, 0).sum(axis=0),
        busy.slope + jnp.where(is_overdrawn[..., None], slope, 0).sum(axis=0),
        busy.noise,
    )


def _in_series(first: Normal, second: Normal) -> Normal:
    """1 / (1/first + 1/second): a smooth stand-in for the minimum, which vanishes with either."""
    total = first.mean + second.mean + rounding() ** 2
    by_first, by_second = second.mean / total, first.mean / total
    slope = by_first[:, None] ** 2 * first.slope + by_second[:, None] ** 2 * second.slope
    return Normal(first.mean * by_first, slope, first.noise)


@lru_cache(maxsize=64)
def _limits(wiring: Wiring) -> _Limits:
    steps = np.gcd.reduce(wiring.incidence, axis=1)
    columns = []
    for rule in wiring.rules:
        arcs = [arc for arc in rule.inputs if not _hazard_heeds(wiring, rule, arc[0])]
        column = [(place, weight, np.gcd(weight, steps[place]), 1) for place, weight in arcs]
        is_capped = rule.has_servers or rule.law or not arcs
        columns.append([*column, (0, 0, 1, 1)] if is_capped else column)
    table = np.tile([0, 0, 1, 0], (max(map(len, columns), default=1), len(columns), 1))
    for transition, column in enumerate(columns):
        table[: len(column), transition] = column
    place, weight, stride, is_used = np.moveaxis(table, -1, 0)
    # JAX remembers the type that it gave an array, even after `enable_x64` has changed.
    return _Limits(place.astype(np.int32), weight, stride, is_used > 0)


def _hazard_heeds(wiring: Wiring, rule: Rule, place: int) -> bool:
    """Whether a hazard vanishes by itself in an empty input place, as k*A*B does.

    It is tried there with the other names at scattered values.
    """
    if rule.law is None or rule.kind == "weight":
        return False
    rng = np.random.default_rng(0)
    names: list[Expression] = [*map(Name, names_in(rule.law)), TIME]
    values = {name: np.exp(rng.normal(0, 4, 64)) for name in names}
    full = Evaluator(values.__getitem__).number(rule.law)
    values[Name(wiring.names.places[place])] = np.zeros(64)
    tried = Evaluator(values.__getitem__).number(rule.law)
    if reads_time(rule.law) and not np.any(full > 0):  # every try fell outside some short window
        return _is_factor(Name(wiring.names.places[place]), rule.law)
    return bool(np.any(tried == 0) and not np.any(tried > 0))


def _is_factor(place: Name, law: Expression) -> bool:
    """Whether the text of a law shows that it is 0 wherever the place is."""
    match law:
        case Call("*" | "min", parts):
            return any(_is_factor(place, part) for part in parts)
        case Call("+", parts) | Call("if", (_, *parts)):
            return all(_is_factor(place, part) for part in parts)
        case Call("/" | "**", (first, _)):
            return _is_factor(place, first)
    return law in (place, Number(0))
