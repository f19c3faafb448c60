import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import null_space

import petrijax as pj
from petrijax.fit.learned.baseline import baseline
from petrijax.fit.learned.law import measure_kinds
from tests.support import central_difference

# Immediate transitions, an inhibitor, single servers, and a parameter that sets tokens.
TABLES = pj.example("rework").to_dict()
REWORK = pj.Net(**TABLES, measures={"stopped": "rework >= 3", "busy": "parts - raw"})
RANGES = {"parts": (3, 12), "scrap": (0.05, 0.3)}
FRESH = [(4, 0.27), (6, 0.07), (7, 0.2), (9, 0.12), (11, 0.25)]

# It starts in a vanishing marking, and ends in deadlocks that leave both inputs of `meet` marked
# on average. `Ticks` counts for ever.
RACE = pj.Net(
    places={"Start": 3, "A": 0, "B": 0, "C": 0, "D": 0, "Ticks": 0},
    transitions={
        "open": {"arcs": "Start -> A", "weight": 1},
        "left": {"arcs": "A -> B", "rate": 1},
        "right": {"arcs": "A -> C", "hazard": "2*A"},
        "meet": {"arcs": "B + C -> D", "rate": 1},
        "tick": {"arcs": "-> Ticks", "rate": 0.5},
    },
)


@pytest.fixture(scope="module")
def fit():
    return pj.fit.flows(REWORK, RANGES, key=0, points=16, steps=3000)


def error_of(got, truth):
    pairs = (got.marking, truth.marking), (got.throughput, truth.throughput)
    return max(np.abs(own - true).sum() / true.sum() for own, true in pairs)


def test_it_predicts_fresh_points_and_says_how_well(fit):
    errors = []
    for parts, scrap in FRESH:
        net = REWORK.with_params(parts=parts, scrap=scrap)
        got, truth = fit.steady(parts=parts, scrap=scrap), pj.exact.steady(net)
        errors.append(error_of(got, truth))
        assert abs(got["stopped"] - truth["stopped"]) < 0.02
        assert got["busy"] == pytest.approx(parts - got["raw"])
    assert np.median(errors) < 0.025
    assert np.median(errors) / 3 < fit.error < 0.025
    assert fit.to_dict()["ranges"] == {"parts": [3, 12], "scrap": [0.05, 0.3]}
    assert "held-out" in repr(fit)


def test_it_is_a_continuous_net_that_follows_the_transient(fit):
    times = np.linspace(0, 31, 32)
    got = fit.transient(times, parts=8, scrap=0.2)
    net = REWORK.with_params(parts=8, scrap=0.2)
    assert error_of(got, pj.exact.transient(net, times)) < 0.04
    assert_allclose(got.marking[0], net.marking)
    assert_allclose((got.marking - net.marking) @ null_space(net.incidence.T), 0, atol=1e-8)
    assert min(got.marking.min(), got.throughput.min()) >= 0
    assert got["check"].max() < 1e-5
    ahead = fit.transient(times + 1e-4, parts=8, scrap=0.2)
    slopes = (ahead.marking - got.marking) / 1e-4
    assert_allclose(slopes[1:], got.throughput[1:] @ net.incidence.T, atol=1e-3)


@pytest.mark.slow
def test_gradients_under_jit_and_vmap_reach_tokens_too(fit):
    def shipped(point):
        return fit.steady(parts=point[0], scrap=point[1])["ship"]

    with pytest.warns(UserWarning, match="'parts' is outside .* covers 3 to 12"):
        slopes = np.asarray(jax.jit(jax.vmap(jax.grad(shipped)))(np.array([[7, 0.2], [13, 0.2]])))
    by_parts = central_difference(lambda x: shipped([x, 0.2]), 7.0)
    assert_allclose(slopes[0], [by_parts, central_difference(lambda x: shipped([7, x]), 0.2)], 1e-5)
    truth = central_difference(
        lambda x: pj.exact.steady(REWORK.with_params(parts=7, scrap=x))["ship"], 0.2
    )
    assert slopes[0, 1] == pytest.approx(truth, rel=0.15)


def test_values_that_it_has_not_learned(fit):
    with pytest.warns(UserWarning, match="'scrap' is outside"):
        fit.steady(scrap=0.4)
    with pytest.warns(UserWarning, match="'redo' is outside .* at 0.3 only"):
        assert fit.steady(redo=0.6)["rework"] < fit.steady()["rework"]
    for wrong, message in [
        ({"scarp": 0.1}, "did you mean 'scrap'"),
        ({"scrap": 2}, "'good': its weight must be finite and not negative"),
        ({"parts": -1}, "'raw' would start with negative tokens"),
        ({"scrap": np.nan}, "finite number"),
    ]:
        with pytest.raises(pj.ModelError, match=message):
            fit.steady(**wrong)


def test_it_stands_in_for_a_net_in_studies(fit, tmp_path):
    grid, path = {"parts": [4, 9], "scrap": [0.1, 0.2]}, tmp_path / "sweep.csv"
    swept = pj.sweep(fit, grid, path=path)
    assert swept["ship"][1, 0] == pytest.approx(fit.steady(parts=9, scrap=0.1)["ship"])
    with pytest.raises(pj.ModelError, match="not written by the same sweep"):
        pj.sweep(REWORK, grid, path=path)
    with pytest.raises(pj.ModelError, match="takes no engine="):
        pj.sweep(fit, grid, engine="sim")
    observed = {"rework": fit.steady(parts=9, scrap=0.22)["rework"]}
    found = pj.fit.params(fit.with_params(parts=9), observed, "scrap")
    assert found.params["scrap"] == pytest.approx(0.22)


def test_a_saved_fit_answers_as_before(fit, tmp_path):
    pj.save(fit, tmp_path / "rework.fit")
    loaded = pj.fit.load(tmp_path / "rework.fit")
    assert (repr(loaded), loaded.to_dict()) == (repr(fit), fit.to_dict())
    assert loaded.steady(parts=5).to_dict() == fit.steady(parts=5).to_dict()


@pytest.mark.slow
def test_a_net_that_starts_vanishing_stops_in_deadlocks_and_counts():
    tables = RACE.to_dict()
    del tables["places"]["Ticks"], tables["transitions"]["tick"]
    ending, learned = pj.Net(**tables), pj.fit.flows(RACE)
    steady = learned.steady()
    assert (steady["Ticks"], steady["tick"]) == (np.inf, pytest.approx(0.5))
    assert_allclose(steady.marking[:-1], pj.exact.steady(ending).marking, atol=0.02)
    times = np.linspace(0, 3.1, 32)
    got = learned.transient(times)
    assert_allclose(got.marking[:, :-1], pj.exact.transient(ending, times).marking, atol=0.03)
    assert_allclose(got["Ticks"], times / 2, rtol=0.01)


def test_a_chain_too_stiff_to_simulate_teaches_as_well():
    net = pj.example("line", failure=1e-7, repair=1e-6)
    target = pj.exact.steady(net)
    learned = pj.fit.flows(net, target=target)
    assert error_of(learned.steady(), target) < 1e-6
    times = np.geomspace(0.1, 1e7, 32)
    assert error_of(learned.transient(times), pj.exact.transient(net, times)) < 0.02


def test_a_poor_fit_warns_and_one_over_a_span_says_where_it_ends():
    with pytest.warns(UserWarning, match=r"learned net is \d+.* off: '\w+' is .* steps="):
        poor = pj.fit.flows(REWORK, RANGES, points=16, times=20, optimizer=optax.sgd(0.0), steps=1)
    assert poor.error > 0.03
    with pytest.warns(UserWarning, match="up to time 20 only"):
        poor.steady()


def test_a_range_that_holds_an_unstable_net():
    with pytest.raises(pj.AnalysisError, match=r"no steady state .* at arrivals=1\.3.*narrow"):
        pj.fit.flows(pj.example("jackson"), {"arrivals": (0.1, 1.3)}, max_events=400_000)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"vary": {"part": (3, 5)}}, "did you mean 'parts'"),
        ({"vary": {"scrap": (0.3, 0.1)}}, "low < high"),
        ({"vary": {"scrap": 0.3}}, "low < high"),
        ({"vary": ["scrap"]}, "vary must be like"),
        ({"vary": {"scrap": (0.5, 1.5)}}, "at scrap=1.5: transition 'good'"),
        ({"vary": {"parts": (2.5, 4)}}, "at parts=2.5: place 'raw'"),
        ({"times": 0}, "beyond 0"),
        ({"steps": 0}, "steps must be"),
        ({"engine": "fluid"}, "sim or exact"),
        ({"replica": 9}, "no option 'replica'"),
    ],
)
def test_wrong_arguments(arguments, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.fit.flows(REWORK, **arguments)


def test_a_weight_that_changes_the_incidence_cannot_vary():
    batch = {"pack": {"arcs": "(n)*A ->", "rate": 1}}
    net = pj.Net(parameters={"n": 2}, places={"A": 6}, transitions=batch)
    with pytest.raises(pj.ModelError, match="how many tokens transition 'pack' moves"):
        pj.fit.flows(net, {"n": (1, 3)})


def test_the_baseline_is_exact_for_queues_and_mass_action():
    net = pj.Net(
        places={"A": 0, "B": 0},
        transitions={
            "many": {"arcs": "A ->", "rate": 2},
            "one": {"arcs": "A ->", "rate": 2, "servers": 1},
            "react": {"arcs": "A + B ->", "hazard": "0.5*A*B"},
        },
    ).compile()
    flows = baseline(net, np.array([9.0, 0.2]), np.zeros(3), np.zeros(2))
    assert_allclose(flows, [18, 2 * 0.9, 0.9], rtol=0.01)
    assert not baseline(net, np.array([0.0, 3]), np.ones(3), np.zeros(2)).any()


def test_only_measures_that_are_not_linear_are_learned():
    measures = ["2*raw - done/parts", "parts^2", "raw*done", "1/(1 + raw)", "raw > 0", "deadlock"]
    net = pj.Net(**TABLES, measures={f"m{n}": text for n, text in enumerate(measures)})
    assert measure_kinds(net.wiring).tolist() == [[1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 1, 1]]
