"""Random numbers, the choice of a transition, and numbers at the ends of their range."""

import jax
import jax.extend
import numpy as np
import pytest

import petrijax as pj
from petrijax.sim.kernels.selection import choose
from petrijax.sim.runtime.philox import exponential, philox, uniform
from tests.sim.nets import MODES, QUEUE, assert_agrees

BULK = pj.loads("""
parameters = { stock = 0 }
places = { A = "stock", B = 0 }
measures = { square = "A * A" }
[transitions]
deliver = { arcs = "-> 5000 A", rate = 1 }
pack = { arcs = "3000 A -> B", hazard = "1e-14 * A * A" }
""")


@pytest.mark.parametrize("has_x64", [True, False])
@pytest.mark.parametrize(
    ("key", "counter", "expected"),
    [  # the known answers of Random123, by D. E. Shaw Research
        (0, (0, 0), 0xFF1DAE59_6CD10DF2),
        (0xFFFFFFFF, (0xFFFFFFFF, 0xFFFFFFFF), 0x2C3F628B_AB4FD7AD),
        (0x13198A2E, (0x243F6A88, 0x85A308D3), 0xDD7CE038_F62A4C12),
    ],
)
def test_the_generator_is_philox(has_x64, key, counter, expected):
    with jax.enable_x64(has_x64):
        bits = philox(np.array([key, 0], np.uint32), *np.array(counter, np.uint32))
    assert (int(bits) if has_x64 else int(bits[0]) << 32 | int(bits[1])) == expected


def test_exponentials_have_single_precision_at_every_size():
    counts = np.unique(np.geomspace(1, 2**31 - 2**24, 1000).astype(np.uint64))
    bits = counts >> np.uint64(8) | (counts & np.uint64(255)) << np.uint64(24)
    expected = -np.log1p(-(counts + 0.5) / 2**31)
    np.testing.assert_allclose(jax.jit(exponential)(bits), expected, rtol=3e-7)


def test_exponentials_are_finite_and_reach_below_a_billionth():
    shortest, longest = jax.jit(exponential)(np.array([0, 2**64 - 1], np.uint64))
    assert 0 < shortest < 1e-9
    assert 17 < longest < 18


@pytest.mark.parametrize("transitions", [7, 150])
def test_each_transition_is_chosen_in_proportion(transitions):
    shares = np.random.default_rng(0).integers(0, 4, transitions).astype(float)
    shares[[0, -1]] = 0
    count = 10 * int(shares.sum())
    ends = uniform(np.array([0, 2**64 - 1], np.uint64))
    draws = np.concatenate([(np.arange(count) + 0.5) / count, ends])
    fired = jax.jit(choose)(np.tile(shares[:, None], len(draws)), draws, np.ones(len(draws), bool))
    fired = np.asarray(fired, int)
    np.testing.assert_array_equal(np.bincount(fired[:-2], minlength=transitions), 10 * shares)
    assert (shares[fired[-2:]] > 0).all()


def test_a_share_of_a_trillionth_can_be_chosen():
    shares = np.tile([[0.5], [1e-12], [0.5]], 3)
    draws = uniform(np.uint64(2**63) + np.array([-(2**25), 0, 2**25]).astype(np.uint64))
    assert choose(shares, draws, np.ones(3, bool)).tolist() == [0, 1, 2]


@pytest.mark.parametrize("rates", [(1e-6, 1e6), (1e6, 1e-6)])
def test_a_short_stay_after_a_long_wait(rates):
    there, back = rates
    estimate = pj.sim.steady(MODES.with_rates({"ab": there, "ba": back}), key=0)
    expected = {"A": back / (there + back), "B": there / (there + back), "ab": 1e-6, "ba": 1e-6}
    for name, value in expected.items():
        assert estimate[name] == pytest.approx(value, rel=3e-3, abs=0)


def test_millions_of_tokens_and_their_products():
    estimate = pj.sim.steady(BULK.with_params(stock=30_000_000), key=0, warmup=0, horizon=0.01)
    assert_agrees(estimate, {"A": 3e7 - 0.005 * 22_000}, slack=0.01)
    assert estimate["square"] == pytest.approx(9e14, rel=1e-4)
    assert estimate["pack"] == pytest.approx(9, rel=1e-4)
    assert estimate.std["A"] == pytest.approx((0.005 * (5000**2 + 9 * 3000**2)) ** 0.5, rel=0.4)


def test_tokens_pass_32_bits():
    net = BULK.with_params(stock=2**31 - 1).with_rates({"pack": 0})
    assert_agrees(pj.sim.steady(net, key=0, warmup=0, horizon=100), {"A": 2**31 - 1 + 250_000})


@pytest.mark.filterwarnings("ignore:JAX is in 32 bits")
def test_single_precision():
    with jax.enable_x64(False):
        estimate = pj.sim.steady(QUEUE, key=0)
        assert estimate.marking.dtype == np.float32
        assert_agrees(estimate, {"Q": 1, "busy": 0.5, "arrive": 1}, slack=1e-4)
        filling = BULK.with_params(stock=2**30 - 1).with_rates({"pack": 0})
        with pytest.raises(pj.AnalysisError, match="'A' outgrow"):
            pj.sim.paths(filling, [1e6], key=0)
        with pytest.raises(pj.ModelError, match="too many for 32 bits"):
            pj.sim.steady(BULK.with_params(stock=2**32), key=0)
