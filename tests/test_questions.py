"""Totals and first passages: the reference cases, and one engine against another."""

import jax
import numpy as np
import pytest

import petrijax as pj
from tests.support import cases, central_difference, label

ARGUMENTS = ("times", "until", "target", "avoid")
QUESTIONS = ("steady", "transient", "accumulated", "passage")
SLOW = pytest.mark.slow


def each_engine(case):
    for engine in case.get("engines", ["exact", "sim"]):
        # The others compile for a second or more, so one case of theirs stands for the rest.
        is_quick = engine == "exact" or "until" in case.get("accumulated", ())
        marks = [] if is_quick else [SLOW]
        yield pytest.param(case, engine, id=f"{label(case)}-{engine}", marks=marks)


def ask(engine, question, net, *args, **options):
    key = {"key": 0} if engine == "sim" else {}
    return getattr(getattr(pj, engine), question)(net, *args, **options, **key)


def assert_agrees(result, expected, rtol=1e-6):
    for name in expected.keys() - {*ARGUMENTS}:
        error = 0 if result.stderr is None else np.asarray(result.stderr[name])
        got, wanted = np.asarray(result[name]), np.asarray(expected[name])
        assert np.isclose(got, wanted, rtol, 4.5 * error + 1e-12).all(), (name, got, wanted)


@pytest.mark.parametrize(
    ("case", "engine"), [p for c in cases("questions") for p in each_engine(c)]
)
def test_a_reference_case(case, engine):
    net, rtol = pj.loads(case["model"]), 1e-6 if engine == "exact" else 1e-5
    for question in case.keys() & {*QUESTIONS}:
        arguments = {name: case[question][name] for name in case[question].keys() & {*ARGUMENTS}}
        assert_agrees(ask(engine, question, net, **arguments), case[question], rtol)
    slopes = dict(case.get("gradient", {}))
    of, time = slopes.pop("of", None), slopes.pop("time", None)
    for name, slope in slopes.items():

        def answer(value, name=name):
            asked = ("steady",) if time is None else ("transient", [time])
            return ask(engine, asked[0], net.with_params(**{name: value}), *asked[1:])[of].sum()

        assert jax.grad(answer)(float(net.params[name])) == pytest.approx(slope, rtol)


def shop(**measures):
    """It starts in a vanishing marking, routes by weights, and counts what it makes."""
    return pj.Net(
        parameters={"speed": 2, "price": 3},
        places={"New": 2, "Idle": 0, "Check": 0, "Fix": 0, "Made": 1},
        transitions={
            "start": {"arcs": "New -> Idle", "weight": 1},
            "work": {"arcs": "Idle -> Check", "rate": "speed"},
            "good": {"arcs": "Check -> Idle + 2 Made", "weight": 3},
            "bad": {"arcs": "Check -> Fix", "weight": 1},
            "mend": {"arcs": "Fix -> Idle", "rate": 1},
        },
        measures={"profit": "price*Made - 5*Fix", **measures},
    )


def integral_of_transient(net, end):
    nodes, weights = np.polynomial.legendre.leggauss(40)
    path = pj.exact.transient(net, end * (nodes + 1) / 2)
    return {name: end / 2 * weights @ np.asarray(path[name]) for name in path}


def test_totals_are_the_integrals_of_the_transient():
    expected = integral_of_transient(shop(), 3.0) | {"start": 2}
    assert_agrees(pj.exact.accumulated(shop(), [3]), expected, 1e-9)


def test_a_count_is_integrated_over_any_span():
    net = pj.Net(places={"N": 0}, transitions={"tick": {"arcs": "-> N", "rate": 2}})
    times = np.array([0, 1e-3, 1e9])
    assert_agrees(pj.exact.accumulated(net, times), {"N": times**2, "tick": 2 * times}, 1e-9)
    long_run = pj.exact.steady(shop())
    expected = {"Made": long_run["good"] * 1e18, "mend": long_run["mend"] * 1e9}
    assert_agrees(pj.exact.accumulated(shop(), [1e9]), expected)


@SLOW
def test_and_on_a_chain_too_large_to_eliminate():
    arcs = {"A -> B": 1, "B -> C": 1.2, "C -> A + Made": 1.1}
    transitions = {f"t{i}": {"arcs": a, "rate": arcs[a], "servers": 1} for i, a in enumerate(arcs)}
    transitions |= {"off": {"arcs": "On -> Off", "rate": 1}, "on": {"arcs": "Off -> On", "rate": 1}}
    places = {"A": 75, "B": 0, "C": 0, "Made": 0, "On": 1, "Off": 0}
    net = pj.Net(places=places, transitions=transitions)
    expected = {"Made": pj.exact.steady(net)["t2"] * 1e20 / 2}
    assert_agrees(pj.exact.accumulated(net, [1e10]), expected)


def test_a_count_that_a_measure_tests_stays_in_the_chain():
    times, until = [1, np.inf], "Fix == 2"
    kept = pj.exact.accumulated(shop(many="Made > 4"), times, until)
    assert_agrees(kept, dict(pj.exact.accumulated(shop(), times, until)), 1e-7)
    assert (kept["many"] > 0).all()


@pytest.mark.parametrize(
    ("engine", "times", "until"),
    [
        pytest.param("sim", [0, 1, np.inf], "Fix == 1 and Check == 1", marks=SLOW),
        pytest.param("sim", [0, 1, 4], None, marks=SLOW),
        pytest.param("fluid", [0, 1, 4], None, marks=SLOW),
        pytest.param("moments", [0, 1, 4], None, marks=SLOW),
    ],
)
def test_totals_agree_with_the_exact_ones(engine, times, until):
    exact = dict(pj.exact.accumulated(shop(), times, until))
    if engine == "fluid":  # whose immediate transitions keep a trace of a token
        del exact["Check"], exact["New"]
    assert_agrees(ask(engine, "accumulated", shop(), times, until), exact, 1e-5)


@pytest.mark.parametrize("engine", ["exact", pytest.param("sim", marks=SLOW)])
def test_a_total_that_may_never_stop_is_infinite(engine):
    net = pj.Net(
        places={"Start": 1, "Won": 0, "Lost": 0},
        transitions={
            "win": {"arcs": "Start -> Won", "rate": 1},
            "lose": {"arcs": "Start -> Lost", "rate": 3},
        },
        measures={"debt": "-Lost", "odds": "1/(1 - Won)"},
    )
    expected = {"Start": 0.25, "Won": 0, "Lost": np.inf, "debt": -np.inf, "lose": 0.75}
    assert_agrees(ask(engine, "accumulated", net, [np.inf], "Won == 1"), expected)


def tariff():
    return pj.Net(
        parameters={"opens": 5},
        places={"A": 1},
        transitions={"decay": {"arcs": "A ->", "hazard": "0.1*A*(time > 1)"}},
        measures={"peak": "A*(time > opens and time < 5.01)", "swing": "sin(time)"},
    )


@pytest.mark.parametrize(
    "engine", ["exact", *(pytest.param(each, marks=SLOW) for each in ("sim", "fluid", "moments"))]
)
def test_a_short_window_in_time_is_not_missed(engine):
    peak, left = 10 * (np.exp(-0.4) - np.exp(-0.401)), np.exp(-0.9)
    expected = {"peak": peak, "swing": 1 - np.cos(10), "decay": 1 - left, "A": 11 - 10 * left}
    assert_agrees(ask(engine, "accumulated", tariff(), [10]), expected, 1e-5)
    if engine != "sim":

        def total(opens):
            return ask(engine, "accumulated", tariff().with_params(opens=opens), [10])["peak"][0]

        assert jax.grad(total)(5.0) == pytest.approx(-np.exp(-0.4), 1e-4)


def figures(engine, speed, **options):
    net = shop().with_params(speed=speed)
    totals = ask(engine, "accumulated", net, [2, np.inf], "Fix == 2", **options)
    race = ask(engine, "passage", net, "Fix == 2", [2], "Made > 8", **options)
    found = totals["profit"], totals["bad"], race.probability, race.conditional_mean, race.cdf
    return jax.numpy.hstack(found)


@SLOW
def test_derivatives():
    slopes = central_difference(lambda speed: figures("exact", speed), 2.0)
    np.testing.assert_allclose(jax.jacrev(figures, 1)("exact", 2.0), slopes, 1e-6)
    batched = jax.jit(jax.vmap(jax.jacfwd(lambda speed: figures("exact", speed))))
    np.testing.assert_allclose(batched(np.array([2.0, 3.0]))[0], slopes, 1e-6)
    simulated = jax.jacfwd(figures, 1)("sim", 2.0, replicas=200_000)
    np.testing.assert_allclose(simulated, slopes, 0.1)


@SLOW
@pytest.mark.parametrize("engine", ["fluid", "moments"])
def test_derivatives_of_continuous_totals(engine):
    def profit(engine, speed):
        return ask(engine, "accumulated", shop().with_params(speed=speed), [3])["profit"][0]

    slope = central_difference(lambda speed: profit("exact", speed), 2.0)
    assert jax.grad(profit, 1)(engine, 2.0) == pytest.approx(slope, 1e-4)


def race_with_a_clock():
    return pj.Net(
        places={"Wait": 1, "Done": 0, "Late": 0},
        transitions={
            "finish": {"arcs": "Wait -> Done", "rate": 1},
            "expire": {"arcs": "Wait -> Late", "delay": "det(2)"},
        },
    )


@pytest.mark.parametrize("engine", ["exact", pytest.param("sim", marks=SLOW)])
def test_delays(engine):
    net, share = race_with_a_clock(), 1 - np.exp(-2)
    totals = ask(engine, "accumulated", net, [np.inf], "deadlock")
    assert_agrees(totals, {"Wait": share, "finish": share, "expire": 1 - share, "Done": 0})
    assert_agrees(ask(engine, "passage", net, "Wait == 0"), {"mean": share})
    late = ask(engine, "passage", net, "Late == 1", [1.9, 2])
    assert_agrees(late, {"probability": 1 - share, "mean": np.inf})
    if engine == "sim":
        assert_agrees(late, {"conditional_mean": 2, "cdf": [0, 1 - share]})
    else:
        assert list(late.missing) == ["conditional_mean", "cdf"]


@SLOW
def test_a_level_and_the_time_can_stop_a_simulation():
    tank = pj.Net(
        places={"On": 1},
        fluid={"Water": 0},
        transitions={"fail": {"arcs": "On ->", "rate": 0.5}},
        flows={"fill": {"to": "Water", "rate": 2, "guard": "On == 1"}},
    )
    full = pj.sim.passage(tank, "Water >= 3", key=0)
    assert_agrees(full, {"probability": np.exp(-0.75), "conditional_mean": 1.5})
    totals = pj.sim.accumulated(tank, [np.inf], "time >= 2", key=0)
    assert_agrees(totals, {"On": 2 * (1 - np.exp(-1)), "Water": 8 * np.exp(-1)})
    assert_agrees(pj.sim.accumulated(tank, [2], key=0), {"Water": 8 * np.exp(-1)})


@SLOW
def test_leaping():
    net = pj.Net(places={"A": 10**6}, transitions={"decay": {"arcs": "A ->", "rate": 1}})
    options = {"key": 0, "method": "leap", "replicas": 64}
    totals = pj.sim.accumulated(net, [1], **options)
    assert_agrees(totals, dict.fromkeys(["A", "decay"], 1e6 * (1 - np.exp(-1))), 1e-3)
    assert totals.events < 1e6
    assert_agrees(pj.sim.accumulated(net, [np.inf], "A < 500000", **options), {"A": 5e5}, 1e-2)


def readers_and_writers():
    """After Ajmone Marsan et al., Modelling with Generalized Stochastic Petri Nets, figure 5.3."""
    empty = ["Ask", "WaitR", "WaitW", "Read", "Write", "NetR", "NetW", "SendR", "SendW", "Done"]
    return pj.Net(
        places={"Think": 5, "Base": 1, "Lan": 1} | dict.fromkeys(empty, 0),
        transitions={
            "arrive": {"arcs": "Think -> Ask", "rate": 1},
            "reader": {"arcs": "Ask -> WaitR", "weight": 8, "priority": 2},
            "writer": {"arcs": "Ask -> WaitW", "weight": 2, "priority": 2},
            "open": {"arcs": "WaitR + Base -> Read + Base", "weight": 1, "priority": 3},
            "lock": {
                "arcs": "WaitW + Base -> Write",
                "inhibit": "Read",
                "weight": 1,
                "priority": 4,
            },
            "read": {"arcs": "Read -> NetR", "rate": 10},
            "write": {"arcs": "Write -> NetW + Base", "rate": 7},
            "take_r": {"arcs": "NetR + Lan -> SendR", "weight": 1},
            "take_w": {"arcs": "NetW + Lan -> SendW", "weight": 1},
            "send_r": {"arcs": "SendR -> Lan + Done", "rate": 8},
            "send_w": {"arcs": "SendW -> Lan + Done", "rate": 7},
            "rest": {"arcs": "Done -> Think", "weight": 9},
            "again": {"arcs": "Done -> Ask", "weight": 1},
        },
        measures={"crowded": "WaitR + WaitW + NetR + NetW > 4"},
    )


@pytest.mark.parametrize("engine", ["exact", pytest.param("sim", marks=SLOW)])
def test_the_readers_and_writers_of_qcomp(engine):
    net = readers_and_writers()
    assert_agrees(ask(engine, "passage", net, "crowded"), {"mean": 263.0295996778164}, 1e-10)
    network = ask(engine, "passage", net, "crowded and NetR + NetW > 2", avoid="crowded")
    assert_agrees(network, {"probability": 0.31626638866300993}, 1e-10)


def test_reliability_warns_of_failures_that_it_cannot_see():
    with pytest.warns(UserWarning, match="vanishing markings only.*passage"):
        assert pj.exact.reliability(shop(), "Check == 0").mttf == np.inf
    assert pj.exact.reliability(shop(), "Idle == 2").mttf == pytest.approx(1, abs=0.5)


@SLOW
def test_so_does_a_simulation():
    with pytest.warns(UserWarning, match="vanishing markings only"):
        assert pj.sim.reliability(shop(), "Check == 0", key=0, rare=True).mttf == np.inf
    with pytest.warns(UserWarning, match="vanishing"), pytest.raises(pj.AnalysisError):
        pj.sim.reliability(shop(), "Check == 0", key=0, replicas=64, max_events=1000)


@SLOW
def test_runs_that_never_end():
    options = {"key": 0, "replicas": 64, "max_events": 1000}
    with pytest.raises(pj.AnalysisError, match="avoid"):
        pj.sim.passage(shop(), "Fix == 3", **options)
    curve = pj.sim.passage(shop(), "Fix == 3", [1], **options)
    assert curve.cdf == 0 and np.isnan(curve.probability) and "max_events" in curve.missing["mean"]
    with pytest.raises(pj.AnalysisError, match="'Fix == 3'"):
        pj.sim.accumulated(shop(), [np.inf], "Fix == 3", **options)


def test_a_target_that_holds_at_once_or_with_what_is_avoided():
    at_once = pj.exact.passage(shop(), "New == 2", [0], avoid="Made == 1")
    assert_agrees(at_once, {"probability": 1, "mean": 0, "cdf": [1]})
    assert_agrees(pj.exact.passage(shop(), "Fix == 1", avoid="New == 1"), {"probability": 0})
    assert_agrees(pj.exact.accumulated(shop(), [0, 1], "New == 1"), {"start": 1, "Made": 0})


def test_a_rare_target_keeps_its_digits():
    net = pj.example("redundancy", n=2, failure=1e-9, repair=1)
    assert pj.exact.passage(net, "up == 0").mean == pytest.approx((1 + 3e-9) / 2e-18, 1e-12)


@SLOW
def test_and_so_does_its_time_in_a_large_chain():
    def walk(bystanders):
        arcs = {"-> P": 1, "P ->": 5, "A -> B": 1, "B -> C": 1, "C -> A": 1}
        moves = {f"t{i}": {"arcs": a, "rate": arcs[a], "servers": 1} for i, a in enumerate(arcs)}
        net = pj.Net(places={"P": 1, "A": bystanders, "B": 0, "C": 0}, transitions=moves)
        return dict(pj.exact.passage(net, "P == 40", avoid="P == 0"))

    np.testing.assert_allclose([*walk(20).values()], [*walk(0).values()], 1e-7)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: pj.exact.accumulated(shop(), [np.inf]), pj.ModelError, "unless until"),
        (lambda: pj.sim.accumulated(shop(), [-1], "Fix", key=0), pj.ModelError, "not negative"),
        (lambda: pj.exact.accumulated(shop(), [1], "Fixx"), pj.ModelError, "until: .*'Fix'"),
        (lambda: pj.sim.passage(shop(), "Fix", avoid=1, key=0), pj.ModelError, "avoid: expected"),
        (lambda: pj.exact.passage(shop(), "0*log(Fix)"), pj.ModelError, "target: .*not a number"),
        (lambda: pj.exact.accumulated(shop(bad_="1/Fix"), [1]), pj.ModelError, "'bad_'"),
        (lambda: pj.fluid.accumulated(shop(), [1], "Fix"), pj.AnalysisError, "no until"),
        (lambda: pj.moments.accumulated(shop(), [1], "Fix"), pj.AnalysisError, "no until"),
        (lambda: pj.exact.passage(shop(), "time > 1"), pj.AnalysisError, "reads the time"),
        (lambda: pj.exact.passage(tariff(), "A == 0"), pj.AnalysisError, "only the cdf"),
        (lambda: pj.exact.accumulated(tariff(), np.inf, "A < 1"), pj.AnalysisError, "finite times"),
        (lambda: pj.exact.accumulated(race_with_a_clock(), [1]), pj.AnalysisError, "'expire'"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_the_cdf_of_a_net_that_reads_the_time():
    result = pj.exact.passage(tariff(), "A == 0", [0.5, 3])
    assert_agrees(result, {"cdf": [0, 1 - np.exp(-0.2)]})
    assert "reads the time" in result.missing["mean"]
