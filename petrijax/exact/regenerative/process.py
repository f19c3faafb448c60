"""The marking process of a net with delays, and the causes for which it is refused."""

from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from petrijax.errors import AnalysisError
from petrijax.exact import distributions
from petrijax.exact.faults import INVALID_LAW, TIMELESS, Cause, Fault, fault
from petrijax.exact.process import MarkingProcess, invalid_laws
from petrijax.exact.regenerative import clocks
from petrijax.exact.regenerative.chain import Regenerative
from petrijax.exact.regenerative.graph import Outcome
from petrijax.exact.traced import Mask, Path
from petrijax.model import State

_INSTEAD = (
    "the exact engine follows one general clock at a time, so use simulation (pj.sim, --engine sim)"
)
OVERLAP: Cause = (f"the delays of {{}} overlap in a reachable marking; {_INSTEAD}", AnalysisError)
SEVERAL_CLOCKS: Cause = (
    f"transition {{}} runs two clocks at once in a reachable marking, which servers = 1 would "
    f"prevent; {_INSTEAD}",
    AnalysisError,
)
PAUSED: Cause = (
    f"transition {{}} has age memory, and its clock can be paused and resumed; {_INSTEAD}",
    AnalysisError,
)
ZERO_CYCLE: Cause = (
    "time cannot pass: the net is trapped in a cycle of zero delays ({}); lengthen one of them",
    AnalysisError,
)


class RegenerativeProcess(MarkingProcess):
    """Its long run has a second row: how often a clock runs out in each marking."""

    def _build(self, throw: bool) -> None:
        net, xp, (_, source, target, transition) = self.net, self.xp, self.graph
        rules = [net.wiring.rules[index] for index in net.wiring.delayed]
        names = tuple(net.names.transitions[rule.position] for rule in rules)
        clock = np.full(len(net.wiring.rules) + 1, -1, np.int32)
        clock[list(net.wiring.delayed)] = range(len(rules))
        tangible, running = ~self.values(State.vanishing), self.values(clocks.running)
        is_crowded = tangible & (running.sum(axis=0) > 1)
        rates = self.edge_rates()
        process = Regenerative(
            source,  # type: ignore[arg-type]
            target,  # type: ignore[arg-type]
            xp.where((rates < 0) | is_crowded[source], 0, rates),
            xp.asarray(clock)[transition],
            (running > 0) & ~is_crowded,
            tangible,
            is_crowded,
            xp.array([[delay.a, delay.b, delay.shift] for delay in net.delays]),
            tuple(str(rule.family) for rule in rules),
            names,
            throw,
        )
        reached, trapped = process.classify()
        # A timeless trap is refused if it is reached. Otherwise it must only not be singular.
        self.regenerative = replace(
            process,
            rates=process.rates * ~trapped[source],
            enabled=process.enabled & ~trapped,
            timed=tangible | trapped,
        )
        self.ctmc, self.timed = self.regenerative.ctmc, self.regenerative.timed
        self.reached, self.counted = reached, reached & tangible

        overlapping, (first, second) = (running > 0) & self.counted, np.triu_indices(len(names), 1)
        pairs = tuple(f"{names[i]!r} and {names[j]!r}" for i, j in zip(first, second, strict=True))
        has_age = np.array([rule.memory == "age" for rule in rules])
        self.faults = [
            *self._invalid_arcs(reached),
            self._fault(reached, invalid_laws, INVALID_LAW),
            Fault((overlapping @ overlapping.T)[first, second], pairs, OVERLAP),
            fault(((running > 1) & self.counted).any(axis=1), names, SEVERAL_CLOCKS),
            fault(has_age & process.resumed() if has_age.any() else has_age, names, PAUSED),
            self._fault(reached & trapped, clocks.expiring, ZERO_CYCLE),
            self._fault(reached & trapped, lambda state: state.intensities() > 0, TIMELESS),
        ]

    def _long_run(self, ends: Mask | None) -> Outcome:
        process = self.regenerative
        return distributions.limit(process if ends is None else process.restarted(ends))

    def firings(self, visits: Outcome) -> Float[Array, " edges"]:
        return self.regenerative.flows(visits)

    def throughputs(self, visits: Outcome) -> Float[Array, "1 transitions"]:
        return super().throughputs(visits[:1]) + self._mean(visits[1:], clocks.expiring)

    def inflow(self, visits: Outcome) -> Path:
        return self.ctmc.total(self.regenerative.flows(visits), self.graph.target)[None]

    def edge_rates(self) -> Float[Array, " edges"]:
        """A clock's edge has 1."""
        rates: Any = self.values(lambda state: self._activity(state) + clocks.expiring(state))
        return self.on_edges(rates)
