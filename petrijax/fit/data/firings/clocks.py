"""How long the clocks of a delay ran, by a log of firings."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from petrijax.errors import ModelError
from petrijax.fit.data.firings.log import END, Log
from petrijax.model import CompiledNet, Rule

_BINS = 500  # of each kind; the information that they lose is under a percent


class Clocks(NamedTuple):
    """The age at which each clock of one transition fired, or was last seen running."""

    position: int
    ages: Float[np.ndarray, " clocks"]
    has_fired: Bool[np.ndarray, " clocks"]
    lines: Int[np.ndarray, " clocks"]
    edges: Float[np.ndarray, " bins+1"]  # of age
    at_risk: Float[np.ndarray, " bins"]  # how many clocks ran through each bin

    def evaluate(self, net: CompiledNet) -> tuple[float, Float[np.ndarray, " bins"]]:
        """A clock counts by its density where it fired, and by its survival where it was cut."""
        delay = net.delays[net.wiring.delayed.index(self.position)]
        value = delay.log_density(self.ages[self.has_fired]).sum()
        value += delay.log_survival(self.ages[~self.has_fired]).sum()
        hazards = -np.diff(delay.log_survival(self.edges))  # type: ignore[arg-type]
        return float(value), self.at_risk * np.nan_to_num(hazards, posinf=0)


def clocks_of(rule: Rule, log: Log, is_running: Bool[np.ndarray, " rows"]) -> Clocks:
    """For a transition that has one clock at most, which runs before the rows that are flagged."""
    is_last = (log.fired == rule.position) | (log.fired == END)
    if rule.memory == "enabling":
        is_last |= ~is_running
    lasts = np.flatnonzero(is_last)
    firsts = np.append(0, lasts[:-1] + 1)
    ages = np.add.reduceat((log.times - log.begins) * is_running, firsts)
    has_fired = log.fired[lasts] == rule.position
    is_known = has_fired | (ages > 0)
    if not log.knows_start:  # a clock that ran before the first firing has an unknown age
        is_known &= ~(log.is_first & is_running)[firsts]
    ages, has_fired, lines = ages[is_known], has_fired[is_known], log.lines[lasts][is_known]
    ordered = np.sort(ages[ages > 0])
    edges = np.zeros(1)
    if len(ordered):
        even = ordered[np.linspace(0, len(ordered) - 1, _BINS).astype(int)]
        edges = np.unique([0, *even, *np.geomspace(ordered[0] / 1000, ordered[-1], _BINS)])
    at_risk = len(ordered) - np.searchsorted(ordered, (edges[1:] + edges[:-1]) / 2)
    return Clocks(rule.position, ages, has_fired, lines, edges, at_risk)


def check_ages(net: CompiledNet, clocks: Clocks, resolution: float, is_fitted: bool) -> None:
    """Refuse a clock that fired too early, or ran on too long, for its delay."""
    low, high = net.delays[net.wiring.delayed.index(clocks.position)].support
    # Both ends of a spell are rounded, and a clock that pauses has several.
    slack = 0 if is_fitted else 2 * resolution + 1e-9 * clocks.ages
    if net.wiring.rules[clocks.position].memory == "age":
        slack *= 10
    is_early = clocks.has_fired & (clocks.ages <= low if is_fitted else clocks.ages < low - slack)
    for index in np.flatnonzero(is_early | (clocks.ages > high + slack)):
        limit = f"more than {low:.6g}" if is_fitted else f"at least {low:.6g}"
        raise ModelError(
            f"row {clocks.lines[index]}: the clock of {net.names.transitions[clocks.position]!r} "
            f"has run for {clocks.ages[index]:.6g}, but its delay is "
            f"{limit if is_early[index] else f'at most {high:.6g}'}"
        )
