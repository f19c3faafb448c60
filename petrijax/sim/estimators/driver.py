"""What every simulated question goes through: staging, differentiation and errors."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from petrijax.errors import AnalysisError, is_traced, listing
from petrijax.model import CompiledNet, Net
from petrijax.model.expressions import names_in
from petrijax.model.tokens import with_whole_tokens
from petrijax.model.tunables import given_rates, rate_parameters, stepwise
from petrijax.sim.estimators.delay_scores import has_ends, scored_arguments, with_scored_arguments
from petrijax.sim.estimators.likelihood_ratio import Differentiated, mean_slopes, score_faults
from petrijax.sim.estimators.pooling import Statistics
from petrijax.sim.faults import Faults, check_faults
from petrijax.sim.kernels.clocks.capacity import with_bounds, with_enough_clocks
from petrijax.sim.kernels.interface import Kernel
from petrijax.sim.kernels.states import packed, token_type
from petrijax.sim.results import Estimate
from petrijax.support.compiling import jit_with_options
from petrijax.support.staging import staged


class Estimator(Protocol):
    """How a question is answered. It is static; its `inputs` are the arguments that are not."""

    @property
    def kernel(self) -> Kernel: ...

    def simulate(
        self, net: CompiledNet, inputs: Any, parameters: Differentiated
    ) -> tuple[Statistics, Any]:
        """The replicas' statistics, and whatever else `conclude` needs."""

    def conclude(
        self, net: CompiledNet, inputs: Any, statistics: Statistics, details: Any
    ) -> Estimate:
        """The result, which must be differentiable in the sample's means."""


class _Task(NamedTuple):
    estimator: Estimator
    parameters: Differentiated = None


def prepare(kernel: Kernel, net: Net, throw: bool) -> CompiledNet:
    compiled = kernel.prepare(with_bounds(with_whole_tokens(net, throw=throw)))
    return replace(
        compiled, marking=compiled.marking.astype(token_type(compiled, kernel.method == "leap"))
    )


def answer(estimator: Estimator, net: Net, inputs: Any, throw: bool) -> Estimate:
    return check_faults(*attempt(estimator, net, inputs, throw), net.wiring, throw=throw)


def attempt(estimator: Estimator, net: Net, inputs: Any, throw: bool) -> tuple[Estimate, Faults]:
    """Simulate, with the likelihood ratio's derivative if the caller differentiates."""

    @jax.custom_jvp
    def run(compiled: CompiledNet, inputs: Any, given: Any) -> tuple[Estimate, Faults]:
        estimate, _, faults = _run(_Task(estimator), compiled, inputs)
        return estimate, faults | _gradient_faults(compiled)

    def differentiate(primals: Any, tangents: Any) -> tuple[Any, Any]:
        (compiled, inputs, (_, is_given)), (change, input_change, (given, _)) = primals, tangents
        if any(_moves(leaf) for leaf in jax.tree.leaves(input_change)):
            raise AnalysisError("a simulation has no gradient with respect to its times or horizon")
        moved = list(itertools.compress(net.wiring.parameters, map(_moves, change.params)))
        compiled, stretches = with_scored_arguments(net, compiled, moved, _moves(given))
        _refuse_jumps(net, moved)
        estimator.kernel.refuse_gradients(net, moved)
        parameters = _read_along_paths(net, moved)
        task = _Task(estimator, parameters)
        estimate, slopes, faults = without_gradient(
            lambda *args: _run(task, *args), "a simulation has first derivatives only"
        )(compiled, inputs)
        is_zero = (compiled.rates == 0) & _moves(change.rates) & _may_move(net, moved)
        faults = _gradient_faults(compiled) | faults | {"zero rate": jnp.asarray(is_zero)}
        if stretches.any():
            faults["stretched"] = stretches & (is_given != 0) & has_ends(compiled)
        relative = _dense(change.rates) / jnp.where(compiled.rates > 0, compiled.rates, 1)
        others = [change.params[index] for index in parameters]
        others += [getattr(change.delays[which], key) for which, key in scored_arguments(compiled)]
        steps = jnp.concatenate([relative, *(_dense(each)[None] for each in others)])
        tangent = jax.tree.map(
            lambda value, slope: _zero(value) if slope is None else jnp.tensordot(steps, slope, 1),
            estimate,
            slopes,
        )
        return (estimate, faults), (tangent, jax.tree.map(_zero, faults))

    run.defjvp(differentiate, symbolic_zeros=True)
    compiled = prepare(estimator.kernel, net, throw)
    return (run if is_traced((compiled, inputs)) else run.fun)(compiled, inputs, given_rates(net))


def without_gradient(function: Any, message: str) -> Any:
    """`function`, raising when differentiated where JAX would give a wrong number."""
    guarded = jax.custom_jvp(function)

    @guarded.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise AnalysisError(message)

    return lambda *args: (guarded if is_traced(args) else function)(*args)


@staged
def _run(task: _Task, net: CompiledNet, inputs: Any) -> tuple[Estimate, Any, Faults]:
    def simulate(net: CompiledNet) -> tuple[Any, Faults]:
        statistics, details = task.estimator.simulate(net, inputs, task.parameters)
        return (statistics, details), statistics.faults

    net = packed(net)
    return _conclude(task, net, inputs, *with_enough_clocks(simulate, net)[0])


@partial(jit_with_options, static_argnums=0, light_below=10**6)
def _conclude(
    task: _Task, net: CompiledNet, inputs: Any, statistics: Statistics, details: Any
) -> tuple[Estimate, Any, Faults]:
    """The estimate, the slopes of its floats in each direction, and the faults."""

    def conclude(mean: Any) -> Estimate:
        sample = replace(statistics.sample, mean=mean)
        return task.estimator.conclude(net, inputs, statistics._replace(sample=sample), details)

    if task.parameters is None:
        return conclude(statistics.sample.mean), None, statistics.faults
    estimate, linear = jax.linearize(conclude, statistics.sample.mean)
    of_means = mean_slopes(net.wiring, statistics.sample, task.parameters)

    def floats(direction: Any) -> Any:
        return jax.tree.map(lambda t: None if t.dtype == jax.float0 else t, linear(direction))

    faults = statistics.faults | score_faults(net, of_means, task.parameters)
    return estimate, jax.vmap(floats)(of_means), faults


def _gradient_faults(net: CompiledNet) -> dict[str, Any]:
    """None flagged, so that a value and its gradient have faults of the same kinds."""
    kinds = ["zero rate", "stretched"] if net.wiring.delayed else ["zero rate"]
    by_transition = dict.fromkeys(kinds, np.zeros(len(net.rates), bool))
    return by_transition | {"zero law": np.zeros(len(net.params), bool)}


def _read_along_paths(net: Net, moved: list[str]) -> tuple[int, ...]:
    """The parameters that act other than through the rates."""
    wiring = net.wiring
    read = names_in(*(rule.law for rule in wiring.rules), *wiring.measures)
    return tuple(wiring.parameters.index(name) for name in moved if name in read)


def _may_move(net: Net, moved: list[str]) -> np.ndarray:
    """Which rates a gradient is about: those of the parameters moved, or all if there is none."""
    sources = rate_parameters(net).values()
    return np.array([not moved or not set(moved).isdisjoint(names) for names in sources], bool)


def _refuse_jumps(net: Net, moved: list[str]) -> None:
    # The gradient of a whole net touches its structural parameters, which nothing can move.
    jumpy = stepwise(net).difference(net.declaration.structural)
    if refused := [repr(name) for name in moved if name in jumpy]:
        raise AnalysisError(
            f"simulation has no gradient for the parameter {listing(refused)}: it stands in a "
            "guard, a condition, a rounding or a number of servers, where results move in jumps. "
            "Compare its values with one key instead"
        )


def _moves(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero)


def _dense(tangent: Any) -> Any:
    return tangent if _moves(tangent) else jnp.zeros(tangent.shape, tangent.dtype)


def _zero(primal: Any) -> Any:
    return zero_from_primal(primal, symbolic_zeros=True)
