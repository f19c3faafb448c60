"""The steady state, as time averages of many replicas."""

from typing import Any

import numpy as np

from petrijax.errors import is_traced, warn
from petrijax.model import Net, check_stationary
from petrijax.model.arguments import check_amount, check_count
from petrijax.sim.estimators.control_variates import Controls
from petrijax.sim.estimators.driver import answer
from petrijax.sim.estimators.histograms import Requested, with_distributions
from petrijax.sim.estimators.time_average import TimeAverage
from petrijax.sim.kernels import check_method, choose_kernel
from petrijax.sim.kernels.interface import Histograms
from petrijax.sim.kernels.loop import MAX_EVENTS
from petrijax.sim.results import Estimate
from petrijax.sim.run_length.pilot_runs import Inputs
from petrijax.sim.run_length.precision import Goal
from petrijax.sim.run_length.rounds import SteadyState
from petrijax.sim.runtime.blocks import check_tiling
from petrijax.sim.runtime.philox import seed_from


def steady(
    net: Net,
    *,
    key: Any,
    replicas: int = 1024,
    horizon: float | None = None,
    warmup: float | None = None,
    precision: float | None = None,
    budget: float = 2e9,
    controls: str = "auto",
    distribution: Requested = (),
    method: str = "direct",
    tolerance: float | None = None,
    max_events: int = MAX_EVENTS,
    devices: Any = None,
    block: int | None = None,
    throw: bool = True,
) -> Estimate:
    """The long-run means from the initial marking, with standard errors.

    Each replica runs for `warmup` and is then measured for `horizon`. Left out, they are chosen
    by pilot runs, and a net that does not settle is an error. A `warmup` that you give is trusted.

    Args:
        net: Any net that does not read the time.
        key: A JAX key or an integer. The same key gives the same answer.
        replicas: How many independent runs to average. Memory does not grow with them.
        horizon, warmup: The time for which each is measured, and the time before that.
        precision: Add replicas until each 95% half-width is within this share of its value.
        budget: The most events, of all replicas together, to spend on that precision.
        controls: The control variates, "none", "linear" or "quadratic". "auto" chooses by a
            trial on the first replicas. Few replicas, wide nets and leaping get fewer.
        distribution: Places whose distribution of tokens is wanted. Under `jit`, `vmap` and
            `grad`, a mapping from each to its last bin, which holds that many tokens or more.
        method: "direct" fires one transition at a time, and is exact. "leap" is tau-leaping, an
            approximation that is far quicker where places hold thousands of tokens.
        tolerance: The share of its tokens by which a place may move in one leap; by default 0.01.
        max_events: The most firings of one replica in one stretch of time.
        devices: JAX devices to spread the replicas over. By default the CPU's cores share them.
        block: How many replicas to simulate together. It affects only speed and memory.
        throw: Whether a failure raises `AnalysisError`, or else gives NaN.

    Returns:
        Mean markings, levels, throughputs and measures, with their `stderr`.

    Example:
        >>> estimate = pj.sim.steady(pj.example("workshop", k=5), key=0)
        >>> print(f"{estimate['T5']:.2f}", estimate.stderr["T5"] < 0.002)
        1.54 True
    """
    check_stationary(net.wiring)
    replicas = check_count(replicas, "replicas", least=2)
    events = float(check_count(budget, "budget", most=2**53))
    goal = Goal(check_amount(precision, "precision", throw), events)
    inputs = Inputs(
        seed=seed_from(key),
        warmup=check_amount(warmup, "warmup", throw, may_be_zero=True),
        horizon=check_amount(horizon, "horizon", throw),
        goal=None if precision is None else goal,
        max_events=np.int32(check_count(max_events, "max_events")),
    )
    tiling = check_tiling(replicas, block, devices)
    tolerance = check_method(method, tolerance)
    kernel = choose_kernel(net.wiring, averages_measures=True, tolerance=tolerance)
    chosen = Controls.best(net.wiring, replicas, controls, kernel.fires_singly)
    chooses = controls == "auto" and chosen.is_quadratic

    def run(histograms: Histograms) -> Estimate:
        averages = TimeAverage(kernel, chosen, histograms)
        return answer(
            SteadyState(net.wiring, replicas, averages, tiling, chooses), net, inputs, throw
        )

    estimate = with_distributions(run, net, distribution)
    reached: Any = estimate.precision
    if precision is not None and not is_traced(reached) and reached > precision:
        found = f"the budget of {budget:.3g} events gave a precision of {reached:.2g}"
        warn(f"{found}, not {precision:.2g}; raise budget= to go on")
    return estimate
