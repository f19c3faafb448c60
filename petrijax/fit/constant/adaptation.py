"""The adaptation law: speeds that correct themselves while the continuous net runs."""

import itertools
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import block_diag

from petrijax import fluid, ode
from petrijax.errors import AnalysisError, ModelError
from petrijax.fit.constant.result import Fit
from petrijax.fit.constant.target import LEARN_FLOWS, read_target
from petrijax.fluid.equation import ContinuousNet
from petrijax.fluid.questions import result_at
from petrijax.model import Net, check_times, one_number
from petrijax.results import Result
from petrijax.support.compiling import jit_with_options

_PATH_POINTS = 201
_BRAKING = 1e-5  # the share of its rate within which a falling speed slows to a stop


class AdaptiveFit(Fit):
    """The law's final speeds, and the way to them.

    `path` is the continuous net at `path.times` while its speeds follow `speed_path`, and
    `path_loss` is the loss where that ends. `result` and `loss` are those of the final speeds held
    from the start, which in a critical region can be far worse.
    """

    path: fluid.FluidResult
    speed_path: Float[Array, "times transitions"]
    path_loss: Float[Array, ""]

    def notes(self) -> list[str]:
        return [
            f"Loss with these speeds held from the start: {self.loss:.4g}",
            f"Loss at the end of the adaptation: {self.path_loss:.4g}",
            *self._verdict(),
        ]

    def to_dict(self) -> dict[str, Any]:
        path = self.path.to_dict() | {"speeds": self._by_transition(self.speed_path)}
        return super().to_dict() | {"path_loss": float(self.path_loss), "path": path}


def adapt(net: Net, target: Result, eta: float = 0.1, *, times: Any = None) -> AdaptiveFit:
    """Speeds from dv/dt = η diag(μ) (Wᵀ(M − m) + X − x), with v ≥ 0 and v(0) = μ, the rates.

    The law, Lefebvre's, runs with the marking until both rest.

    Args:
        net: the stochastic net.
        target: its steady state, from `pj.exact` or `pj.sim`.
        eta: the gain η, in the net's own unit of time.
        times: when to report the path; by default evenly, up to about when it rests.

    Returns:
        The final speeds and the way to them, with a warning if their `error` is over 1%.

    Example:
        >>> net = pj.example("julvez")
        >>> fit = pj.fit.adapt(net, pj.exact.steady(net))
        >>> round(float(fit.path_loss), 6), round(float(fit.loss), 2)
        (0.0, 5.27)
    """
    aim = read_target(net, target)
    for name in itertools.compress(net.places, aim.is_endless):
        raise AnalysisError(
            f"the adaptation law cannot rest while place {name!r} counts on; use pj.fit.speeds"
        )
    if not 0 < (gain := one_number(eta, "eta")) < np.inf:
        raise ModelError(f"eta must be a positive number, got {eta}")
    law = _Law(aim.equation, aim.marking, aim.balanced_throughput(), np.asarray(gain))  # type: ignore[arg-type]
    outcome, final_speeds, end = _rest(law)
    _check(outcome)
    times = np.linspace(0, float(outcome.time), _PATH_POINTS) if times is None else times
    outcome, speed_path, path = _follow(law, check_times(times))
    _check(outcome)
    advice = f"That is with the final speeds held from the start. Try {LEARN_FLOWS}."
    fields = aim.replay(np.asarray(final_speeds), advice=advice)
    return AdaptiveFit(**fields, path=path, speed_path=speed_path, path_loss=aim.loss(end))


class _Law(ode.System):
    """The state is the marking, then each speed as a multiple of its rate, which has no unit."""

    equation: ContinuousNet
    marking: Float[Array, " places"]
    throughput: Float[Array, " transitions"]
    gain: Float[Array, ""]

    @property
    def directions(self) -> Float[np.ndarray, "state flows"]:
        return block_diag(self.equation.directions, np.eye(len(self.throughput)))

    @property
    def start(self) -> Float[Array, " state"]:
        return jnp.concatenate(
            [self.equation.tangible(self.equation.start), jnp.ones(len(self.throughput))]
        )

    def flows(self, y: Float[Array, " state"]) -> Float[Array, " flows"]:
        equation, marking = self._split(y)
        flows = equation.flows(marking)
        incidence = jnp.asarray(equation.directions, float)
        drive = (self.marking - marking) @ incidence + self.throughput - flows
        # A speed that stopped dead at zero would make the solver chatter there.
        braking = jnp.where(drive < 0, jnp.minimum(y[len(marking) :] / _BRAKING, 1), 1)
        changes = jnp.where(self.equation.net.rates > 0, self.gain * braking * drive, 0)
        return jnp.concatenate([flows, changes])

    def admits(self, y: Float[Array, " state"]) -> Bool[Array, ""]:
        equation, marking = self._split(y)
        return equation.admits(marking)

    def project(self, y: Float[Array, " state"]) -> Float[Array, " state"]:
        return jnp.maximum(y, 0)

    def read(self, y: Float[Array, " state"]) -> tuple[Array, fluid.FluidResult]:
        """The speeds in a state, and what the net shows there."""
        equation, marking = self._split(y)
        return equation.net.rates, result_at(equation, marking)

    def _split(self, y: Float[Array, " state"]) -> tuple[ContinuousNet, Float[Array, " places"]]:
        marking, multiples = jnp.split(y, [len(self.marking)])
        return self.equation.with_speeds(self.equation.net.rates * multiples), marking


@jit_with_options
def _rest(law: _Law) -> tuple[ode.Outcome, Array, fluid.FluidResult]:
    outcome = ode.limit(law, law.start)
    return outcome, *law.read(outcome.state)


@jit_with_options
def _follow(law: _Law, times: Array) -> tuple[ode.Outcome, Array, fluid.FluidResult]:
    states, outcome = ode.trajectory(law, law.start, times)
    speeds, path = jax.vmap(law.read)(states)
    return outcome, speeds, replace(path, times=times)


def _check(outcome: ode.Outcome) -> None:
    if outcome.status == ode.Status.REFUSED:
        raise AnalysisError(
            "the adaptation law leads to a marking where a hazard is negative, is not a number or "
            "takes from an empty place; use pj.fit.speeds"
        )
    if outcome.status != ode.Status.SOLVED:
        raise AnalysisError(
            "the adaptation law does not come to rest on this net; try a smaller eta, since it is "
            "measured in the net's time unit, or use pj.fit.speeds"
        )
