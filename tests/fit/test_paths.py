import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm

import petrijax as pj
from petrijax.fit.data import autocorrelation, paths

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

SIR, BOTH = pj.example("sir"), ["beta", "gamma"]
TIMES = np.linspace(5, 80, 16)
SOURCE = pj.Net(places={"N": 0}, transitions={"come": {"arcs": "-> N", "rate": 20}})
CHAIN = pj.loads("""
parameters = { first = 400, a = 0.5, b = 0.2, seen = 0.25 }
places = { A = "first", B = 0, C = 0 }
measures = { reported = "seen*B" }
[transitions]
ab = { arcs = "A -> B", rate = "a" }
bc = { arcs = "B -> C", rate = "b" }
""")


def outbreak(rng):
    """The infected at `TIMES`, by Gillespie's method."""
    susceptible, infected, time, seen = 995, 5, 0.0, []
    while len(seen) < len(TIMES):
        rates = 0.3 * susceptible * infected / 1000, 0.1 * infected
        time += rng.exponential(1 / sum(rates)) if infected else np.inf
        seen += [infected] * (np.searchsorted(TIMES, time) - len(seen))
        infects = rng.uniform(0, sum(rates)) < rates[0]
        susceptible, infected = susceptible - infects, infected + 2 * infects - 1
    return np.array(seen, float)


def chain_likelihood(times, values, error, a=0.5, b=0.2):
    """Of B, by Kalman's filter with the multinomial moves of independent tokens."""
    mean, covariance, total = np.array([400.0, 0]), np.zeros((2, 2)), 0
    for span, value in zip(np.diff(times, prepend=0), values, strict=True):
        moves = expm(span * np.array([[-a, a], [0, -b]]))
        covariance = moves.T @ (covariance - np.diag(mean)) @ moves + np.diag(mean @ moves)
        mean, variance = mean @ moves, covariance[1, 1] + error**2
        total += norm(mean[1], variance**0.5).logpdf(value)
        gain = covariance[1] / variance
        mean = mean + gain * (value - mean[1])
        covariance = covariance - variance * np.outer(gain, gain)
    return total


def test_a_poisson_process_in_any_order_with_gaps_noise_and_certain_values():
    def value(counts, times, **options):
        return pj.fit.log_likelihood(SOURCE, {"N": counts}, times, **options)

    assert value([44, 18], [2, 1]) == approx(norm(20, 20**0.5).logpdf([18, 26]).sum())
    assert value([np.nan, 44], [1, 2]) == approx(norm(40, 40**0.5).logpdf(44))
    assert value([0, 44], [0, 2]) == approx(norm(40, 40**0.5).logpdf(44))
    joint = multivariate_normal([20, 40], [[29, 20], [20, 49]])
    assert value([18, 44], [1, 2], errors=3) == approx(joint.logpdf([18, 44]))


def test_intervals_cover_and_other_data_compile_nothing(tmp_path, monkeypatch):
    rng, scores = np.random.default_rng(0), []
    for run in range(12):
        seen = outbreak(rng)[: 16 - run % 3]
        seen[run] = np.nan
        noise = 5 * (run % 2)
        seen += noise * rng.normal(size=len(seen))
        fit = pj.fit.path(SIR, {"I": seen}, {"beta": 0.6, "gamma": 0.05}, TIMES[: len(seen)], noise)
        scores.append([(fit.params[name] - SIR.params[name]) / fit.stderr[name] for name in BOTH])
        if run == 0:
            first = fit
            monkeypatch.delattr(paths, "filter_runs")  # which tracing again would call
    assert np.abs(np.mean(scores, axis=0)).max() < 4.5 / 12**0.5
    assert abs(np.std(scores) - 1) < 4.5 / 48**0.5
    assert first.result["I"][1:] == approx(first.observed.values["I"][1:])
    assert np.sum(first.result.marking, axis=1) == approx(1000)
    pj.save(first, tmp_path / "outbreak.fit")
    loaded = pj.fit.load(tmp_path / "outbreak.fit")
    assert (repr(loaded), loaded.log_likelihood) == (repr(first), first.log_likelihood)


def test_data_that_the_net_cannot_have_given():
    rng = np.random.default_rng(1)
    seen = outbreak(rng)
    with pytest.warns(UserWarning, match="'I' is 9 at time 0, where the net expects 5 for certain"):
        pj.fit.path(SIR, {"I": [9, *seen]}, BOTH, [0, *TIMES])
    with pytest.warns(UserWarning, match="scatter more than"):
        pj.fit.path(SIR, {"I": np.round(seen * rng.lognormal(0, 0.5, 16))}, BOTH, TIMES)
    with pytest.warns(UserWarning, match="count as exact"):
        pj.fit.path(SIR, {"I": seen + 0.25}, BOTH, TIMES)


@pytest.mark.parametrize(
    ("net", "observed", "options", "message"),
    [
        (SIR, {"I": [1, 2]}, {"times": None}, "need their times"),
        (SIR, {"I": [1, 2, 3]}, {}, "each of 2 times"),
        (SIR, {"J": [1, 2]}, {}, "unknown observed quantity"),
        (SIR, {"infect": [1, 2]}, {}, "'infect' is a transition"),
        (SIR, {"I": [1, -2]}, {}, "negative.*errors="),
        (SIR, {"I": [1, 2]}, {"errors": -1}, "needs a finite error"),
        (SIR, {"I": [1, 2]}, {"errors": {"S": 1}}, "'I' needs a finite error"),
        (SIR, [{"I": [1, 2]}, {"I": [1]}], {}, "run 2: "),
        (pj.example("redundancy"), {"available": [1, 1]}, {}, "'available' has a condition"),
        (pj.example("maintenance"), {}, {}, "has a delay"),
    ],
)
def test_refusals(net, observed, options, message):
    with pytest.raises((pj.ModelError, pj.AnalysisError), match=message):
        pj.fit.path(net, observed, net.transitions[0], **{"times": [1, 2]} | options)


@pytest.mark.slow
def test_least_squares_warns_of_correlated_residuals_only():
    net, times = pj.example("redundancy", failure=1, repair=1), np.linspace(0.1, 3, 30)
    mean, noise = 1.5 + 1.5 * np.exp(-2 * times), np.random.default_rng(0).normal(0, 0.02, 30)
    pj.fit.params(net, {"up": mean + noise}, "repair", times, errors=0.02)
    with pytest.warns(UserWarning, match=r"'up' are correlated in time.*pj\.fit\.path"):
        pj.fit.params(net, {"up": mean + noise.cumsum()}, "repair", times, errors=0.06)


def test_independent_residuals_have_uniform_chances():
    rng, jacobian = np.random.default_rng(0), np.vander(TIMES, 3)
    chances = np.array([autocorrelation._chance(e, jacobian) for e in rng.normal(size=(2000, 16))])
    for level in (0.02, 0.5):
        assert np.mean(chances < level) == approx(level, abs=4.5 * (level / 2000) ** 0.5)


@pytest.mark.slow
@pytest.mark.parametrize("stiff", [False, True])
def test_a_hidden_place_under_jit_vmap_and_grad(stiff):
    times, seen = np.array([0.5, 2, 3, 7]), np.array([80.0, 210, 205, 140])

    def value(a, error):
        net = CHAIN.with_params(a=a)
        return pj.fit.log_likelihood(net, {"B": seen}, times, error, stiff=stiff, throw=False)

    both = jax.jit(jax.vmap(jax.value_and_grad(value, (0, 1)), (0, None)))
    values, slopes = both(jnp.array([0.5, -1]), 4.0)
    assert values.tolist() == approx([chain_likelihood(times, seen, 4), -np.inf])
    for slope, (da, de) in zip(slopes, 1e-5 * np.eye(2), strict=True):
        high, low = (chain_likelihood(times, seen, 4 + s * de, 0.5 + s * da) for s in (1, -1))
        assert slope[0] == approx((high - low) / 2e-5, rel=1e-4)


@pytest.mark.slow
def test_initial_tokens_and_a_measure_from_runs_of_different_lengths(tmp_path):
    times = np.array([0.5, 1, 2, 3, 5, 8, 12])
    runs = pj.sim.paths(CHAIN, times, key=0, replicas=20)
    rows = [
        f"{run},{time},{runs['reported'][run, i]},{runs['C'][run, i]}\n"
        for run in range(20)
        for i, time in enumerate(times[: 7 - run % 3])
    ]
    (tmp_path / "runs.csv").write_text("".join(["run,time,reported,C\n", *rows]))
    fit = pj.fit.path(CHAIN, tmp_path / "runs.csv", {"first": 300, "a": 1, "b": 0.1, "seen": 0.4})
    for name, value in CHAIN.params.items():
        assert abs(fit.params[name] - value) < 4.5 * fit.stderr[name] < 0.2 * value
    assert fit.net.marking[0] == fit.params["first"]
    assert fit.result["A"].shape == (20, 7)
    pj.save(fit, tmp_path / "runs.fit")
    assert pj.fit.load(tmp_path / "runs.fit").params == fit.params


@pytest.mark.slow
def test_a_window_in_time_and_a_random_routing():
    net = pj.loads("""
    places = { Door = 0, N = 0 }
    [transitions]
    come = { arcs = "-> Door", rate = 100, guard = "mod(time, 10) < 1" }
    stay = { arcs = "Door -> N", weight = 1 }
    leave = { arcs = "Door ->", weight = 3 }
    """)
    value = pj.fit.log_likelihood(net, {"N": [22, 22, 80]}, [5, 9, 29])
    assert value == approx(norm(25, 5).logpdf(22) + norm(50, 50**0.5).logpdf(58), rel=1e-5)


@pytest.mark.slow
def test_errors_stay_honest_when_firings_between_observations_are_few():
    rng, times, scores = np.random.default_rng(0), np.arange(1, 501) / 80, []
    for _ in range(40):
        fit = pj.fit.path(SOURCE, {"N": rng.poisson(0.25, 500).cumsum()}, "come", times)
        scores.append((fit.params["come"] - 20) / fit.stderr["come"])
    assert np.sqrt(np.mean(np.square(scores))) == approx(1, abs=4.5 / 80**0.5)
