"""Choosing between linear and quadratic control variates, on a trial of the first replicas.

Linear ones cost nothing. Quadratic ones cost a product for each place and transition in every
step, and a compilation, so they are tried only where linear ones leave much to gain.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax.model import CompiledNet
from petrijax.sim.estimators.control_variates import Controls
from petrijax.sim.kernels.states import origin
from petrijax.sim.run_length.precision import NEGLIGIBLE, Goal
from petrijax.support.statistics import RunningMoments

_TRIAL = 128  # replicas, which give a variance to about an eighth
# With no precision to reach, linear controls will do if they divide the variance by this. It is
# tenfold, and two standard errors of the trial.
_ENOUGH_GAIN = 14


@dataclass(frozen=True)
class ControlChoice:
    net: CompiledNet
    quadratic: Controls
    replicas: int
    goal: Goal | None
    xp: Any

    def trial_size(self, is_quadratic: bool) -> int:
        return min(max(_TRIAL, 3 * self.quadratic.count * is_quadratic), self.replicas // 2)

    def is_worth_trying(self, linear: RunningMoments) -> Bool[Array, ""]:
        work = self._work(linear, replace(self.quadratic, is_quadratic=False).count)
        return work > (self.quadratic.cost(self.net.wiring) if self.goal else 1 / _ENOUGH_GAIN)

    def pays(self, quadratic: RunningMoments) -> Bool[Array, ""]:
        """Whether they reach a precision sooner than linear ones."""
        counts = len(self.quadratic.places), self.quadratic.count
        fewer, more = (self._work(quadratic, count) for count in counts)
        return more * self.quadratic.cost(self.net.wiring) < fewer

    def _work(self, sample: RunningMoments, controls: int) -> Float[Array, ""]:
        """In proportion to the replicas that are needed with so many of the controls.

        It is a multiple of those asked for if there is a goal, and else of those needed with none.
        """
        xp, names = self.xp, ("tokens", "flows", "measures")
        left = sample.split(_residual_variances(sample, controls, xp))
        if self.goal is None:
            plain = sample.split(sample.square / (sample.count - 1))
            return xp.fmax(*(left[name].sum() / plain[name].sum() for name in names[:2]))
        means = sample.split(sample.mean)
        means["tokens"] = means["tokens"] + xp.append(origin(self.net), 0 * self.net.levels)
        sizes = {name: abs(means[name]) for name in names}
        shares = [
            xp.where(size > NEGLIGIBLE * size.max(initial=0), left[name] / size**2, 0)
            for name, size in sizes.items()
        ]
        needed = xp.concatenate(shares).max() * (1.96 / self.goal.precision) ** 2
        return xp.maximum(needed / self.replicas, 1)


def _residual_variances(sample: RunningMoments, count: int, xp: Any) -> Float[Array, " columns"]:
    """What each column's variance would be, corrected by the first `count` controls."""
    first = sample.columns("controls").start
    cross = sample.cross[first : first + count]
    variance = xp.diag(cross[:, first : first + count])
    scale = xp.where(variance > 0, variance, np.inf) ** -0.5
    cross = cross * scale[:, None]
    ridge = xp.finfo(cross.dtype).eps ** 0.6 * np.eye(count)
    slopes = xp.linalg.solve(cross[:, first : first + count] * scale + ridge, cross)
    return xp.maximum(sample.square - (slopes * cross).sum(axis=0), 0) / (sample.count - 1 - count)
