"""What the continuous net is to reach, and the speeds that would hold it there."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from petrijax import fluid
from petrijax.errors import AnalysisError, is_traced, warn
from petrijax.fit.quality import balanced_throughput, check_target, conservation_laws, miss
from petrijax.fluid.equation import ContinuousNet
from petrijax.fluid.questions import continuous_net
from petrijax.model import Net
from petrijax.results import Quantities, Result
from petrijax.support.arithmetic import rounding

POOR_SPEEDS = "The net with these speeds is"  # how the warning starts
LEARN_FLOWS = "pj.fit.flows (--method flows), whose speeds depend on the marking"


class Target(NamedTuple):
    """A net, and the mean marking and throughput that its continuous form should reach.

    A place that counts for ever is `is_endless`, and has 0 in `marking`.
    """

    net: Net
    equation: ContinuousNet
    given: Result
    marking: Float[np.ndarray, "*times places"]
    throughput: Float[np.ndarray, "*times transitions"]
    is_endless: Bool[np.ndarray, " places"]
    noise: float  # the loss that rounding and sampling alone could cause

    @property
    def times(self) -> Float[np.ndarray, " times"] | None:
        return None if self.marking.ndim == 1 else np.asarray(self.given.times, float)

    def loss(self, result: Quantities) -> Float[Array, ""]:
        marking, throughput = jax.device_get((result.marking, result.throughput))
        in_places = np.where(self.is_endless, 0, marking - self.marking)
        return jnp.asarray(np.sum(in_places**2) + np.sum((throughput - self.throughput) ** 2))

    def replay(self, speeds: Any, switch_times: Any = None, *, advice: str) -> dict[str, Any]:
        """The fields of a `Fit` with these speeds. If they are poor it warns, with `advice`."""
        if self.times is None:
            result = fluid.steady(self.net, speeds, switch_times=switch_times)
        else:
            result = fluid.transient(self.net, self.times, speeds, switch_times=switch_times)
        found = miss(self.net, result, self.given)
        doubts = (found.warning(POOR_SPEEDS, advice),) * found.is_poor
        for doubt in doubts:
            warn(doubt)
        return {
            "speeds": jnp.asarray(speeds),
            "result": result,
            "loss": self.loss(result),
            "rates": self.net.rates,
            "error": found.error,
            "net": self.net,
            "_doubts": doubts,
        }

    def balanced_throughput(self) -> Float[np.ndarray, " transitions"]:
        return balanced_throughput(self.net, self.given)

    def closed_form(self) -> Float[np.ndarray, " transitions"]:
        """The speeds that hold a steady state, or that give a transient's flows on average."""
        flows = self.balanced_throughput() if self.times is None else self.throughput.sum(axis=0)
        return self.speeds_for(self.marking, flows)

    def completed(
        self, marking: Float[np.ndarray, " places"], is_kept: Bool[np.ndarray, " places"]
    ) -> Float[np.ndarray, " places"]:
        """The nearest marking that the P-semiflows allow, changing only places not `is_kept`."""
        laws = conservation_laws(self.net, self.given.marking)
        excess = np.linalg.lstsq(laws * ~is_kept, laws @ (marking - self.net.marking), 1e-9)[0]
        return np.where(is_kept, marking, marking - excess)

    def speeds_for(
        self, marking: Float[np.ndarray, "*times places"], flows: Float[np.ndarray, " transitions"]
    ) -> Float[np.ndarray, " transitions"]:
        """The speeds that give these flows in this marking, or this sum of them in several.

        A transition that cannot flow there keeps its rate, and an immediate one its weight.
        """
        enabling = self.enabling(np.atleast_2d(marking).T).sum(axis=1)
        rates = np.array(self.equation.net.rates)
        return np.divide(flows, enabling, out=rates, where=enabling > 0)

    def enabling(self, markings: Float[np.ndarray, "places n"]) -> np.ndarray:
        """The timed flows at speeds of 1, with a column for each marking."""
        unit = self.equation.with_speeds(np.ones(len(self.net.transitions))).net.on_host()  # type: ignore[arg-type]
        return np.asarray(unit.at(markings, continuous=True).rates())


def read_target(net: Net, target: Result, *, may_be_transient: bool = False) -> Target:
    """Check that `target` is a steady state of `net`, or a transient where that is allowed."""
    equation = continuous_net(net)
    if is_traced((net, target)):
        raise AnalysisError("speeds cannot be fitted under jit, vmap or grad; use a Python loop")
    check_target(net, target, may_be_transient=may_be_transient)
    is_endless = np.isinf(np.atleast_2d(target.marking)).any(axis=0)
    # An estimate may dip below zero by its noise.
    marking = np.where(is_endless, 0, np.maximum(np.asarray(target.marking, float), 0))
    throughput = np.maximum(np.asarray(target.throughput, float), 0)
    noise = (16 * rounding()) ** 2 * (np.sum(marking**2) + np.sum(throughput**2))
    if (stderr := getattr(target, "stderr", None)) is not None:
        noise += np.nansum(np.where(is_endless, 0, stderr.marking) ** 2)
        noise += np.nansum(np.asarray(stderr.throughput) ** 2)
    return Target(net, equation, target, marking, throughput, is_endless, float(noise))
