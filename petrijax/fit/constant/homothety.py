"""Lefebvre's homothety: aim at a scaled copy of a target that lies in a critical region."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import fluid, structure
from petrijax.errors import AnalysisError, ModelError, listing, suggest
from petrijax.fit.constant.result import Fit
from petrijax.fit.constant.target import LEARN_FLOWS, Target, read_target
from petrijax.model import Net, one_number
from petrijax.results import Result

# Both the ties between regions and the choices of free places can be exponentially many.
_MOST_REGIONS = 64
_MOST_SPLITS = 500
_SLACK = 1e-9


class HomothetyFit(Fit):
    """Speeds that lead to the target with its `free` places scaled by `alpha`.

    `recovered` is the marking reached, scaled back. Any α within `interval` would do.
    """

    alpha: float
    interval: tuple[float, float]
    recovered: Float[Array, " places"]
    free: tuple[str, ...] = eqx.field(static=True)

    def notes(self) -> list[str]:
        low, high = self.interval
        tokens = ", ".join(f"{name} = {value:.5g}" for name, value in self._recovered().items())
        return [
            *super().notes(),
            f"{listing(self.free)} scaled by {self.alpha:.5g}, from {low:.5g} to {high:.5g}.",
            f"Recovered marking: {tokens}",
        ]

    def to_dict(self) -> dict[str, Any]:
        scaling = {"alpha": self.alpha, "interval": list(self.interval), "free": list(self.free)}
        return super().to_dict() | scaling | {"recovered": self._recovered()}

    def _recovered(self) -> dict[str, float]:
        return dict(zip(self.result.names.places, self.recovered.tolist(), strict=True))


class _Scaling(NamedTuple):
    is_free: Bool[np.ndarray, " places"]
    low: float
    high: float


def homothety(
    net: Net, target: Result, alpha: float | None = None, *, free: Sequence[str] | None = None
) -> HomothetyFit:
    """Speeds from which `target` can be recovered, though no constant speeds may reach it.

    The target must lie in a critical region and the initial marking in one that is not. The `free`
    places, from which the P-semiflows give the others, are scaled by `alpha` into the initial
    region. By default they are the first that allow it, and `alpha` is the middle of its interval.
    Of the speeds that hold the scaled marking, those with the target's throughput are returned.

    Args:
        net: the stochastic net, of infinite-server rates alone.
        target: its steady state, from `pj.exact` or `pj.sim`.
        alpha: the scale.
        free: the names of the places to scale.

    Returns:
        The fit. Its `result` is the scaled marking, so `error` is not small, and it warns.

    Example:
        >>> net = pj.example("julvez")
        >>> mean = pj.exact.steady(net)
        >>> np.allclose(pj.fit.homothety(net, mean).recovered, mean.marking)
        True
    """
    aim = read_target(net, target)
    _check_conditions(aim)
    is_free, low, high = _choose_scaling(aim, free)
    middle = (low + high) / 2 if high < np.inf else 2 * low or 1.0
    alpha = middle if alpha is None else float(one_number(alpha, "alpha"))
    if not (low * (1 - _SLACK) <= alpha <= high * (1 + _SLACK) and 0 < alpha < np.inf):
        raise ModelError(
            f"alpha must lie between {low:.6g} and {high:.6g} to put the target in the initial "
            f"marking's region, got {alpha:.6g}"
        )

    scaled = aim.completed(alpha * aim.marking, is_free)
    for place in np.flatnonzero(net.pre.any(axis=1) & (scaled <= _SLACK * scaled.max())):
        raise AnalysisError(
            f"alpha = {alpha:.6g} empties place {net.places[place]!r}, so no finite speeds hold "
            f"the scaled marking; choose one strictly between {low:.6g} and {high:.6g}"
        )
    speeds = aim.speeds_for(scaled, aim.balanced_throughput())
    reached = np.asarray(fluid.steady(net, speeds).marking, float)
    if not np.allclose(reached, scaled, rtol=1e-3, atol=1e-4):
        raise AnalysisError(
            f"with alpha = {alpha:.6g} the continuous net comes to rest before the scaled target; "
            f"try another between {low:.6g} and {high:.6g}, or pj.fit.speeds with phases=2"
        )
    advice = f"Homothety scales the marking on purpose: read `recovered`, or try {LEARN_FLOWS}."
    return HomothetyFit(
        **aim.replay(speeds, advice=advice),
        alpha=alpha,
        interval=(low, high),
        recovered=jnp.asarray(aim.completed(reached / alpha, is_free)),
        free=tuple(itertools.compress(net.places, is_free)),
    )


def _check_conditions(aim: Target) -> None:
    net = aim.net
    flows = aim.balanced_throughput()
    for name, rule, flow in zip(net.transitions, net.wiring.rules, flows, strict=True):
        features = {
            "has a hazard": rule.kind == "hazard",
            "is immediate": rule.kind == "weight",
            "has servers": rule.has_servers,
            "has an inhibitor, a guard or a capacity": rule.inhibitors or rule.guard,
        }
        for feature in filter(features.get, features):
            raise AnalysisError(
                f"homothety needs infinite-server rates, but transition {name!r} {feature}; "
                "use pj.fit.speeds"
            )
        if flow <= 0:
            raise AnalysisError(
                f"homothety needs every transition to flow, but {name!r} does not in the target; "
                "use pj.fit.speeds"
            )
    if _plain_regions(net, aim.completed(aim.marking, np.zeros(len(net.places), bool))):
        raise AnalysisError(
            "homothety needs a target in a critical region, and this one's is not critical; "
            "use pj.fit.closed_form"
        )


def _plain_regions(net: Net, marking: Any) -> list[structure.Region]:
    """The regions of a marking that are not critical."""
    regions = itertools.islice(structure.regions(net, containing=marking), _MOST_REGIONS)
    return [region for region in regions if not region.critical]


def _choose_scaling(aim: Target, free: Sequence[str] | None) -> _Scaling:
    regions = _plain_regions(aim.net, aim.net.marking)
    if not regions:
        raise AnalysisError(
            "homothety needs an initial marking in a region that is not critical, but there two "
            "transitions are limited by one place; use pj.fit.speeds with phases=2"
        )
    for is_free in _splits(aim.net) if free is None else [_read_split(aim.net, free)]:
        for region in regions:
            scaling = _interval(aim, is_free, region)
            if scaling.high > scaling.low * (1 + 1e-6):
                return scaling
    raise AnalysisError(
        "homothety needs an alpha that scales the target into the initial marking's region, and "
        "none was found; use pj.fit.speeds with phases=2"
    )


def _splits(net: Net) -> Iterator[Bool[np.ndarray, " places"]]:
    """Choices of free places, starting with the earliest that will do."""
    rows, rank = net.incidence, np.linalg.matrix_rank
    ranks = [rank(rows[: count + 1]) for count in range(len(rows))]
    yield np.diff(ranks, prepend=0) > 0
    for places in itertools.islice(
        itertools.combinations(range(len(rows)), ranks[-1]), _MOST_SPLITS
    ):
        if places and rank(rows[list(places)]) == len(places):
            yield np.isin(np.arange(len(rows)), places)


def _read_split(net: Net, free: Sequence[str]) -> Bool[np.ndarray, " places"]:
    for name in set(free) - set(net.places):
        raise ModelError(f"free: unknown place {name!r}; {suggest(name, net.places)}")
    is_free, rank = np.isin(net.places, list(free)), np.linalg.matrix_rank(net.incidence)
    if is_free.sum() != rank or np.linalg.matrix_rank(net.incidence[is_free]) != rank:
        raise ModelError(f"free must name {rank} places, none of which follows from the others")
    return is_free


def _interval(
    aim: Target, is_free: Bool[np.ndarray, " places"], region: structure.Region
) -> _Scaling:
    """The α for which the scaled marking, a straight line in α, lies in `region`."""
    origin = aim.completed(0 * aim.marking, is_free)
    borders = np.vstack([region.inequalities, -np.eye(len(origin))])
    slack = _SLACK * (1 + aim.marking.max())
    rooms, slopes = -borders @ origin, borders @ (aim.completed(aim.marking, is_free) - origin)
    if np.any((np.abs(slopes) <= slack) & (rooms < -slack)):
        return _Scaling(is_free, 0.0, 0.0)
    rising, falling = slopes > slack, slopes < -slack
    low = np.max(rooms[falling] / slopes[falling], initial=0)
    high = np.min(rooms[rising] / slopes[rising], initial=np.inf)
    return _Scaling(is_free, float(low), float(high))
