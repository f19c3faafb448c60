"""What the questions add up along the paths."""

from dataclasses import dataclass, field

import jax.numpy as jnp

from petrijax.model import CompiledNet, Wiring
from petrijax.sim.estimators import likelihood_ratio
from petrijax.sim.estimators.control_variates import Controls
from petrijax.sim.estimators.likelihood_ratio import Differentiated, partials, with_partials
from petrijax.sim.estimators.observations import observe
from petrijax.sim.kernels.interface import Histograms, Nudges, Step, Stretch, Tally
from petrijax.sim.kernels.selection import firings, has_fired, is_counted
from petrijax.sim.kernels.states import state_of
from petrijax.support.statistics import Fields


@dataclass(frozen=True)
class Sums(Tally):
    """The "scores" of the likelihood ratio if there are `parameters`, and whatever else is chosen.

    `averages` are the integrals of what `observe` gives, the "flows", and what the `controls` need.
    `counts` are the "firings". `lives` is the "life": the time up to the last firing.
    """

    parameters: Differentiated = None
    averages: bool = False
    histograms: Histograms = ()
    controls: Controls = field(default_factory=Controls)
    counts: bool = False
    lives: bool = False

    def nudges(self, wiring: Wiring) -> Nudges:
        return likelihood_ratio.nudges(wiring, self.parameters or ())

    def __call__(self, net: CompiledNet, step: Step) -> Fields:
        sums = likelihood_ratio.scores(net, step, self.parameters)
        if self.averages:
            sums |= with_partials(lambda net: self._integrands(net, step), net, self.parameters)
        if self.counts:
            sums["firings"] = firings(net.wiring, step)
        if self.lives:
            sums["life"] = jnp.where(has_fired(step.fired), step.time, 0)
        return sums

    def of_stretch(self, net: CompiledNet, stretch: Stretch) -> Fields:
        sums = likelihood_ratio.scores_of_stretch(net.wiring, stretch, self.parameters)
        if self.averages:
            flows = jnp.where(is_counted(net.wiring)[:, None], stretch.firings, stretch.expected[0])
            sums |= {"flows": flows, "measures": stretch.measures[0]}
            sums |= {"tokens": stretch.held[0], "squares": stretch.held[1]}
            for (place, _), bins in zip(self.histograms, stretch.histograms, strict=True):
                sums[f"histogram {place}"] = bins
            both = zip(stretch.expected[1:], stretch.measures[1:], strict=True)
            slopes = [{"flows": first, "measures": second} for first, second in both]
            sums |= partials(net.wiring, slopes, self.parameters)
        if self.counts:
            sums["firings"] = stretch.firings
        if self.lives:
            sums["life"] = stretch.time
        return sums

    def finish(self, net: CompiledNet, sums: Fields) -> Fields:
        return likelihood_ratio.by_parameter(net.wiring, sums, self.parameters)

    def _integrands(self, net: CompiledNet, step: Step) -> Fields:
        seen = observe(net, step.marking, self.histograms)
        # A measure need not be finite in a marking where no time passes.
        seen["measures"] = jnp.where(step.time > 0, seen["measures"], 0)
        # Expected firings vary less than counted ones, but not every transition has a rate.
        counted = is_counted(net.wiring)
        flows = jnp.where(counted[:, None], firings(net.wiring, step), 0)
        if not counted.any():
            flows = state_of(net, step.marking).intensities() * step.time
        elif not counted.all():
            flows += state_of(net, step.marking).intensities() * step.time
        timed = {name: values * step.time for name, values in seen.items()}
        return timed | {"flows": flows} | self.controls.integrands(net, step.marking, flows)
