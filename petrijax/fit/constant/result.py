"""What every fit of constant speeds returns."""

from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from petrijax import fluid
from petrijax.fit.quality import percent
from petrijax.model.tunables import with_values
from petrijax.results import Result
from petrijax.support.tables import Table
from petrijax.surrogate import Surrogate


class Fit(Surrogate):
    """Maximal speeds, with the continuous net's `result` when they are replayed.

    Between that and the target, `loss` is |m − M|² + |x − X|², and `error` the larger of
    Σ|m − M| / ΣM and Σ|x − X| / ΣX. The speeds hold at the net's own parameters only. At others,
    `steady` and `transient` scale each by the change in its rate, and warn.
    """

    _engine: ClassVar[str] = "fluid"

    speeds: Float[Array, "*phases transitions"]
    result: fluid.FluidResult
    loss: Float[Array, ""]
    rates: Float[Array, " transitions"]
    error: float = eqx.field(kw_only=True, default=np.nan)
    _doubts: tuple[str, ...] = eqx.field(kw_only=True, static=True, default=())

    def notes(self) -> list[str]:
        return [f"Loss: {self.loss:.4g}", *self._verdict()]

    def to_dict(self) -> dict[str, Any]:
        quality = {"error": float(self.error), "warnings": list(self._doubts)}
        return {"speeds": self._by_transition(self.speeds), "loss": float(self.loss)} | quality

    def table(self) -> Table:
        phases = np.atleast_2d(self.speeds)
        labels = [f"phase {n + 1}" for n in range(len(phases))] if len(phases) > 1 else ["speed"]
        columns = self.result.names.transitions, self.rates.tolist(), *phases.tolist()
        rows = list(zip(*columns, strict=True))
        return Table("Maximal speeds", ["transition", "rate", *labels], rows, self.notes())

    def _verdict(self) -> tuple[str, ...]:
        return self._doubts or (f"Error: {percent(self.error)}",)

    def _predict(self, values: dict[str, Any], times: Any, throw: bool) -> Result:
        net, has_rate = with_values(self.net, values), self.rates > 0
        scaled = self.speeds * net.compile(throw=throw).rates / jnp.where(has_rate, self.rates, 1)
        speeds = jnp.where(has_rate, scaled, self.speeds) if values else self.speeds
        options = {"switch_times": getattr(self, "switch_times", None), "throw": throw}
        if times is None:
            return fluid.steady(net, speeds, **options)  # type: ignore[arg-type]
        return fluid.transient(net, times, speeds, **options)  # type: ignore[arg-type]

    def _by_transition(self, values: Float[Array, "*rows transitions"]) -> dict[str, Any]:
        return dict(zip(self.result.names.transitions, np.transpose(values).tolist(), strict=True))
