"""Training the law by regression.

A simulated transient gives the mean marking M and the mean throughput X together, and
dM/dt = W X holds exactly. So flows can be fitted to X as a function of M, with no ODE in the loop.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int

from petrijax.errors import AnalysisError
from petrijax.fit.learned.examples import Examples, tabulate
from petrijax.fit.learned.law import FlowLaw, Perceptron, measure_kinds
from petrijax.fit.learned.ranges import Ranges, named
from petrijax.fit.learned.runs import Run
from petrijax.model import Net
from petrijax.model.tunables import with_real_tokens
from petrijax.support.compiling import jit_with_options

_FLOW_WIDTH, _MEASURE_WIDTH = 48, 16
_STEADY_ROWS, _TRANSIENT_ROWS = 96, 160  # in each batch
_STEADY_WEIGHT = 4  # a steady state has far less noise than one time of a transient
_STEPS_A_CALL = 250  # between two looks at progress and interrupts
_QUICK = 1e7  # an immediate transition that was never enabled flows this much faster than any other

Networks = tuple[Perceptron, Perceptron]


class _Rows(NamedTuple):
    """The examples in the networks' own units, where flows are shares of their usual sizes."""

    features: Float[Array, "rows features"]
    uncorrected: Float[Array, "rows transitions"]
    throughput: Float[Array, "rows transitions"]
    measures: Float[Array, "rows measures"]
    is_learned: Float[Array, "rows measures"]


class _Loss(NamedTuple):
    rows: _Rows
    is_condition: Float[Array, " measures"]
    log_odds: Float[Array, " measures"]
    decay: Float[Array, ""]

    def of_batch(self, chosen: Int[Array, " batch"], networks: Networks) -> Float[Array, ""]:
        rows = jax.tree.map(lambda column: column[chosen], self.rows)
        correction, measures = (network(rows.features) for network in networks)
        # Poisson's deviance: its minimum is at the mean, however the noise is distributed.
        flows = rows.uncorrected * jnp.exp(correction) - rows.throughput * (1 + correction)
        measures = rows.is_learned * jnp.where(
            self.is_condition > 0,
            optax.sigmoid_binary_cross_entropy(self.log_odds + measures, rows.measures),
            optax.l2_loss(measures, rows.measures),
        )
        weights = np.repeat(
            np.array([_STEADY_WEIGHT, 1], np.float32), [_STEADY_ROWS, _TRANSIENT_ROWS]
        )
        misfit = (weights * (flows.sum(axis=1) + measures.sum(axis=1))).mean()
        # Small weights keep the law near its stable baseline, off the paths that were simulated.
        size = sum((each**2).sum() for each in (*networks[0].weights, networks[0].linear))
        return (misfit + self.decay * size) / flows.shape[1]


def train(
    net: Net,
    ranges: Ranges,
    runs: list[Run],
    optimizer: Any,
    steps: int,
    decay: float,
    generator: np.random.Generator,
    report: Callable[..., None],
) -> FlowLaw:
    """The law that fits the runs. `decay` is the penalty on the squares of its weights."""
    table, scales = tabulate(net, ranges, runs)
    inputs = 2 * len(net.places) + len(ranges)
    outputs = (_FLOW_WIDTH, len(net.transitions)), (_MEASURE_WIDTH, len(net.names.measures))
    networks = tuple(Perceptron.zero([inputs, n, n, count], generator) for n, count in outputs)
    law = FlowLaw(scales, *networks)

    features, plain, _, _ = _read(net, ranges, law, table)
    total = plain.mean(axis=0)
    unknown = np.where(net.wiring.is_immediate, _QUICK * np.max(scales.usual), 1)
    factor = np.divide(scales.usual, total, out=unknown, where=total > 0)
    law = replace(law, scales=scales._replace(factor=factor))

    loss = _loss(net, law, table, features, plain * factor, decay)
    networks = _descend(loss, networks, table, optimizer or _adam(steps), steps, generator, report)
    law = FlowLaw(law.scales, *networks)
    return law if ranges or not table.is_steady.any() else _anchored(net, law, table)


def _loss(net: Net, law: FlowLaw, table: Examples, features: Any, plain: Any, decay: float) -> Any:
    scales, (is_linear, is_condition) = law.scales, measure_kinds(net.wiring)
    usual = np.where(scales.usual > 0, scales.usual, np.inf)
    is_learned = np.isfinite(table.measures) & ~is_linear
    size = np.where(scales.measure_size > 0, scales.measure_size, 1)
    measures = np.where(
        is_condition, table.measures, (table.measures - scales.measure_centre) / size
    )
    throughput = np.where(plain > 0, table.throughput / usual, 0)
    rows = features, plain / usual, throughput, np.where(is_learned, measures, 0), is_learned
    return _Loss(_Rows(*rows), is_condition, scales.measure_centre, decay)  # type: ignore[arg-type]


def _descend(
    loss: _Loss,
    networks: Any,
    table: Examples,
    optimizer: Any,
    steps: int,
    generator: Any,
    report: Callable[..., None],
) -> Networks:
    # Single precision is twice as fast, and far finer than the simulations.
    loss, networks = jax.device_put(jax.tree.map(np.float32, (loss, networks)))
    state = optimizer.init(networks)
    steady, transient = np.flatnonzero(table.is_steady), np.flatnonzero(~table.is_steady)
    parts = (steady if len(steady) else transient, _STEADY_ROWS), (transient, _TRANSIENT_ROWS)
    for done in range(0, steps, _STEPS_A_CALL):
        report(note=f"step {done:,} of {steps:,}")
        batches = np.hstack([generator.choice(rows, (_STEPS_A_CALL, n)) for rows, n in parts])
        count = min(_STEPS_A_CALL, steps - done)
        taken = _take_steps(optimizer, loss, networks, state, batches, count)
        networks, state = jax.block_until_ready(taken)
    networks = jax.tree.map(lambda leaf: np.asarray(leaf, float), networks)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(networks)):
        raise AnalysisError("the training of the flows diverged; give optimizer= a smaller step")
    return networks


@partial(jit_with_options, static_argnums=0)
def _take_steps(
    optimizer: Any, loss: _Loss, networks: Networks, state: Any, batches: Any, count: int
) -> tuple[Networks, Any]:
    def step(index: Array, carry: tuple[Networks, Any]) -> tuple[Networks, Any]:
        (networks, state), of_batch = carry, partial(loss.of_batch, batches[index])
        value, gradient = jax.value_and_grad(of_batch)(networks)
        # Optimisers that search along a line also take the loss as a function.
        updates, after = optax.with_extra_args_support(optimizer).update(
            gradient, state, networks, value=value, grad=gradient, value_fn=of_batch
        )
        after = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), after, state)
        return optax.apply_updates(networks, updates), after

    return jax.lax.fori_loop(0, count, step, (networks, state))


@lru_cache(maxsize=8)  # the same object, so that its compiled steps are found again
def _adam(steps: int) -> optax.GradientTransformation:
    rate = optax.warmup_cosine_decay_schedule(0, 1e-2, steps // 20, steps + 1, 1e-5)
    return optax.chain(optax.clip_by_global_norm(1), optax.adam(rate, b2=0.99))


def _anchored(net: Net, law: FlowLaw, table: Examples) -> FlowLaw:
    """The law rescaled so that it gives the one steady state exactly, where regression is near."""
    _, _, flows, measures = (each[-1] for each in _read(net, (), law, table))
    scales, wanted, means = law.scales, table.throughput[-1], table.measures[-1]
    ratio = np.divide(wanted, flows, out=np.ones_like(flows), where=(flows > 0) & (wanted > 0))
    with np.errstate(all="ignore"):
        odds = np.log(means / (1 - means) * (1 - measures) / measures)
        shift = np.where(measure_kinds(net.wiring)[1], odds, means - measures)
    centre = scales.measure_centre + np.where(np.isfinite(shift), shift, 0)
    return replace(law, scales=scales._replace(factor=scales.factor * ratio, measure_centre=centre))


def _read(net: Net, ranges: Ranges, law: FlowLaw, table: Examples) -> list[np.ndarray]:
    """In each row: the features, the flows before and after correction, and the measures."""
    columns = _read_rows(ranges, net, law, table.values, table.shares, table.marking)
    return [np.asarray(each, float) for each in columns]


@partial(jit_with_options, static_argnums=0)
def _read_rows(ranges: Ranges, net: Net, law: FlowLaw, *columns: Any) -> tuple[Array, ...]:
    def row(values: Array, shares: Array, marking: Array) -> tuple[Array, ...]:
        point = with_real_tokens(net, named(ranges, values)), marking, shares
        features = law.features(marking, shares)
        return features, law.uncorrected(*point), law.flows(*point), law.measures(*point)

    return jax.vmap(row)(*columns)
