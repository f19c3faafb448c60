"""What a step's samples could miss: pulses in hazards, flows, measures and comparisons.

Error control sees an expression only at the stages of a step. Interval arithmetic over the levels
that the step sweeps bounds the rest, and the step is refused until that is negligible.
"""

from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp

from petrijax.model.expressions import Call, Expression, Name, Number
from petrijax.model.intervals import LOW_DEGREE, Interval, enclose
from petrijax.sim.kernels.fluid.modes import Mode, Rows, highest, lowest
from petrijax.sim.kernels.interface import PerReplica
from petrijax.support.compiling import barrier


class Pulses:
    """The heights that may hide in a step. `probes` are the levels at even times across it."""

    def __init__(self, mode: Mode, probes: Rows) -> None:
        self.mode, self.probes, self.state = mode, probes, mode.at(mode.fluid.levels)
        self.ranges: dict[str, Any] = {}

    def in_total_rate(self) -> PerReplica | float:
        hazards = [rule for rule in self.mode.wiring.rules if rule.kind == "hazard"]
        factors = self.mode.net.rates
        return sum(
            jnp.where(self.state.enabled(rule), factors[rule.position] * self.in_(rule.law), 0)
            for rule in hazards
            if self.may_hide(rule.law)
        )

    def in_flows(self) -> list[PerReplica | float]:
        """Levels that slide along a switch follow the flows on both its sides."""
        mode, views = self.mode, [self]
        for edge in mode.wiring.valve_edges:
            own = mode.fluid.sides[edge]
            either = (mode.with_side(edge, jnp.where(own == 0, side, own)) for side in (-1, 1))
            views += [Pulses(each, self.probes) for each in either]
        rates = [
            Call("if", (flow.guard, flow.rate, Number(0.0))) if flow.guard else flow.rate
            for flow in mode.wiring.flows
        ]
        return [reduce(jnp.fmax, [view.in_(rate) for view in views]) for rate in rates]

    def in_(self, expression: Any) -> PerReplica | float:
        if not self.may_hide(expression):
            return 0.0
        bounds = enclose(self._with_ranges(expression), lambda name: self.ranges[name.name], jnp)  # type: ignore[union-attr]
        return jnp.fmax(bounds.hidden, 0)  # an undefined value is the fault of a stage

    def may_hide(self, expression: Expression | None) -> bool:
        return self.mode.wiring.degree([expression]) > LOW_DEGREE

    def _with_ranges(self, part: Expression) -> Expression:
        """Each part that is linear in the levels becomes a name, with its range along the step.

        From the ranges of A and B alone, A - B would seem to vary when both rise together.
        """
        degree, name = self.mode.wiring.degree([part]), repr(part)
        if isinstance(part, Number):
            return part
        if isinstance(part, Call) and degree > 1:
            return Call(part.op, tuple(map(self._with_ranges, part.args)))
        if name not in self.ranges and degree == 0:
            self.ranges[name] = self.state.evaluator.number(part)
        elif name not in self.ranges:
            values = jax.vmap(lambda levels: self.mode.at(levels).value(part))(self.probes)
            # Between two probes a parabola strays by an eighth of its second difference.
            bulge = highest(abs(values[2:] - 2 * values[1:-1] + values[:-2])) / 4
            self.ranges[name] = Interval(
                *barrier((lowest(values) - bulge, highest(values) + bulge))
            )
        return Name(name)
