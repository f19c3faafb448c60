"""Time averages of a block of replicas: a warm-up, and a horizon measured in two halves."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from petrijax.model import CompiledNet
from petrijax.sim.controls import Controls
from petrijax.sim.draws import Block
from petrijax.sim.faults import any_fault, first_faults
from petrijax.sim.firing import Marking, initial_marking, intensities, state_of
from petrijax.sim.observations import Histograms, measure_faults, observe
from petrijax.sim.samples import Fields, Outcome, Sample
from petrijax.sim.scores import Differentiated, scores, with_partials
from petrijax.sim.staging import tuned_jit
from petrijax.sim.walk import Step, walk

WATCHED = ("tokens", "squares", "flows", "measures")  # the fields whose drift is recorded


@dataclass(frozen=True)
class Averages:
    """What is summed over the steps."""

    controls: Controls
    histograms: Histograms
    parameters: Differentiated = None

    def __call__(self, net: CompiledNet, step: Step) -> Fields:
        def integrands(net: CompiledNet) -> Fields:
            seen = observe(net, step.marking, self.histograms)
            # A measure need not be finite in a marking where no time passes.
            seen["measures"] = jnp.where(step.time > 0, seen["measures"], 0)
            # Expected firings vary less than counted ones.
            flows = intensities(state_of(net, step.marking)) * step.exposure
            timed = {name: values * step.time for name, values in seen.items()}
            return timed | {"flows": flows} | self.controls.integrands(net, step.marking, flows)

        return with_partials(integrands, net, self.parameters) | scores(net, step, self.parameters)


@tuned_jit
def run_windows(
    averages: Averages,
    net: CompiledNet,
    block: Block,
    warmup: Float[Array, ""],
    horizon: Float[Array, ""],
    max_events: Int[Array, ""],
) -> Outcome:
    """The sample of the averages over the horizon, and of signs that the net has not settled.

    "drift NAME" is a field's change from the first half of the horizon to the second. "enabled"
    marks the transitions that could fire at the end, and "died" a deadlock within the horizon.
    """

    def run_window(carry: tuple[Marking, Array], window: tuple[Array, Array]) -> tuple[Any, Any]:
        (marking, allowed), (label, duration) = carry, window
        end = walk(net, marking, block.fork(label), duration, allowed, averages)
        return (end.marking, jnp.where(any_fault(end.faults), -1, allowed)), end

    start = initial_marking(net, len(block.numbers))
    windows = np.arange(3), jnp.stack([warmup, horizon / 2, horizon / 2])
    _, ends = jax.lax.scan(run_window, (start, jnp.int32(max_events)), windows)

    per_time = 1 / jnp.where(horizon > 0, horizon, 1)
    sums, controls = dict(ends.sums), averages.controls
    covariates = {"scores": sums.pop("scores").sum(axis=0)} if "scores" in sums else {}
    values = {name: (each[1] + each[2]) * per_time for name, each in sums.items()}
    values |= {f"drift {name}": (sums[name][2] - sums[name][1]) * per_time for name in WATCHED}
    first, last = ends.marking[0], ends.marking[2]
    values["gains"] = (controls.functions(net, last) - controls.functions(net, first)) * per_time
    covariates["controls"] = controls.martingales(net.wiring, values)

    rates = state_of(net, last).rates()
    values["rates"], values["enabled"] = rates, (rates > 0).astype(float)
    values["died"] = (~(rates > 0).any(axis=0) & (ends.events[1:] > 0).any(axis=0)).astype(float)

    faults = first_faults(ends.faults) | measure_faults(values["measures"], block.is_real)
    sample = Sample.of(values, block.is_real, covariates)
    return Outcome.of(sample, ends.events.sum(axis=0, dtype=np.int32), faults)
