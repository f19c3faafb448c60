"""What the methods that fit speeds share: their target, and the form of their answer."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.linalg import null_space

from petrijax import fluid
from petrijax.errors import AnalysisError, ModelError, is_traced
from petrijax.fluid.equation import ContinuousNet
from petrijax.fluid.questions import continuous_net
from petrijax.model import Net
from petrijax.results import Quantities, Result
from petrijax.support.arithmetic import rounding
from petrijax.support.tables import Table, Tabular


class Target(NamedTuple):
    """A net, and the mean marking and throughput that its continuous form should reach."""

    net: Net
    equation: ContinuousNet
    marking: Float[np.ndarray, " places"]
    throughput: Float[np.ndarray, " transitions"]
    noise: float  # the loss that rounding and sampling alone could cause

    def loss(self, result: Quantities) -> Float[Array, ""]:
        errors = result.marking - self.marking, result.throughput - self.throughput
        return jnp.sum(jnp.concatenate(errors) ** 2)

    def replay(self, speeds: Any, switch_times: Any = None) -> dict[str, Any]:
        """The fields of a `Fit` with these speeds."""
        result = fluid.steady(self.net, speeds, switch_times=switch_times)
        return {
            "speeds": jnp.asarray(speeds),
            "result": result,
            "loss": self.loss(result),
            "rates": self.net.rates,
        }

    def balanced_throughput(self) -> Float[np.ndarray, " transitions"]:
        """The nearest throughputs with W X = 0, which an estimate misses by its noise."""
        incidence, throughput = self.net.incidence, self.throughput
        spread = np.sqrt(throughput)  # as a count's; it also keeps a zero at zero
        for _ in range(2):  # the second pass balances small throughputs to their own last digit
            excess = np.linalg.lstsq(incidence * spread, incidence @ throughput)[0]
            throughput = throughput - spread * excess
        return np.maximum(throughput, 0)

    def closed_form(self) -> Float[np.ndarray, " transitions"]:
        return self.speeds_for(self.marking, self.balanced_throughput())

    def completed(
        self, marking: Float[np.ndarray, " places"], is_kept: Bool[np.ndarray, " places"]
    ) -> Float[np.ndarray, " places"]:
        """The nearest marking that the P-semiflows allow, changing only places not `is_kept`."""
        laws = null_space(self.net.incidence.T).T
        excess = np.linalg.lstsq(laws * ~is_kept, laws @ (marking - self.net.marking), 1e-9)[0]
        return np.where(is_kept, marking, marking - excess)

    def speeds_for(
        self, marking: Float[np.ndarray, " places"], flows: Float[np.ndarray, " transitions"]
    ) -> Float[np.ndarray, " transitions"]:
        """The speeds that give these flows in this marking.

        A transition that cannot flow there keeps its rate.
        """
        at_unit_speed = self.equation.with_speeds(np.ones(len(flows))).net.on_host()  # type: ignore[arg-type]
        enabling = np.asarray(at_unit_speed.at(marking, continuous=True).rates())
        rates = np.array(self.equation.net.rates)
        return np.divide(flows, enabling, out=rates, where=enabling > 0)


def read_target(net: Net, target: Result) -> Target:
    """Check that `target` is a steady state of `net`."""
    equation = continuous_net(net)
    if is_traced((net, target)):
        raise AnalysisError("speeds cannot be fitted under jit, vmap or grad; use a Python loop")
    if not isinstance(target, Quantities) or target.throughput is None:
        raise ModelError(
            "the target must be a steady-state result, such as pj.exact.steady(net) or "
            f"pj.sim.steady(net); got {type(target).__name__}"
        )
    if (target.names.places, target.names.transitions) != (net.places, net.transitions):
        raise ModelError("the target is a result of another net: its places or transitions differ")
    if np.ndim(target.marking) != 1:
        raise ModelError("the target must be one steady state, not a transient or a batch")
    marking, throughput = np.asarray(target.marking, float), np.asarray(target.throughput, float)
    values = np.concatenate([marking, throughput])
    for name in np.array(net.places + net.transitions)[~np.isfinite(values)]:
        raise ModelError(f"the target's value for {str(name)!r} is not a finite number")

    noise = np.sum((16 * rounding() * values) ** 2)
    if (stderr := getattr(target, "stderr", None)) is not None:
        noise += np.nansum(np.concatenate([stderr.marking, stderr.throughput]) ** 2)
    aim = Target(net, equation, marking, np.maximum(throughput, 0), float(noise))
    # An estimate may miss a conservation law, or dip below zero, by its noise.
    allowed = aim.completed(marking, np.zeros(len(marking), bool))
    gaps = np.abs(allowed - marking)
    if np.linalg.norm(gaps) > 0.02 + 1e-3 * np.linalg.norm(marking):
        raise ModelError(
            "the target is a result of another net or initial marking: it breaks a conservation "
            f"law that covers place {net.places[np.argmax(gaps)]!r}"
        )
    return aim._replace(marking=np.maximum(marking, 0))


class Fit(Tabular):
    """Maximal speeds, with the continuous net's steady state and loss when they are replayed.

    The loss is |m − M|² + |x − X|², over the markings and throughputs of `result` and the target.
    """

    speeds: Float[Array, "*phases transitions"]
    result: fluid.FluidResult
    loss: Float[Array, ""]
    rates: Float[Array, " transitions"]

    def notes(self) -> list[str]:
        """Sentences printed under the table."""
        return [f"Loss: {self.loss:.4g}"]

    def to_dict(self) -> dict[str, Any]:
        """Plain numbers, ready for JSON. With phases, each transition has a list of speeds."""
        return {"speeds": self._by_transition(self.speeds), "loss": float(self.loss)}

    def table(self) -> Table:
        phases = np.atleast_2d(self.speeds)
        labels = [f"phase {n + 1}" for n in range(len(phases))] if len(phases) > 1 else ["speed"]
        columns = self.result.names.transitions, self.rates.tolist(), *phases.tolist()
        rows = list(zip(*columns, strict=True))
        return Table("Maximal speeds", ["transition", "rate", *labels], rows, self.notes())

    def _by_transition(self, values: Float[Array, "*rows transitions"]) -> dict[str, Any]:
        return dict(zip(self.result.names.transitions, np.transpose(values).tolist(), strict=True))
