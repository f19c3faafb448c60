import jax
import numpy as np
import pytest

import petrijax as pj

NET = pj.loads("""
    parameters = { crews = 2, w = 3 }
    places = { A = 7, B = 1, C = 0 }
    [transitions]
    pairs = { arcs = "A + A -> B", rate = 10 }
    crew = { arcs = "A -> A + C", rate = 1, servers = "crews" }
    source = { arcs = "-> C", rate = 5, inhibit = "w*C" }
    guarded = { arcs = "B ->", hazard = "load*2", guard = "A > 3" }
    low = { arcs = "C -> A", weight = 4 }
    high = { arcs = "2 C -> A", weight = "A", priority = 2 }
    [measures]
    load = "A*B"
    stuck = "deadlock"
""")
MARKINGS = np.array([[7, 1, 0], [1, 1, 1], [5, 0, 3]], dtype=np.int32).T


def answers(compiled, marking):
    state = compiled.at(marking)
    return state.rates().T, state.weights().T, state.vanishing(), state.measures().T


@pytest.mark.parametrize("form", ["host", "gathered", "unrolled"])
def test_every_form_has_the_same_meaning(form):
    if form == "host":
        found = answers(NET.compile().on_host(), MARKINGS)
    else:
        found = jax.jit(answers)(NET.compile(), tuple(MARKINGS) if form == "unrolled" else MARKINGS)
    rates, weights, vanishing, measures = (np.asarray(each).tolist() for each in found)
    assert rates == [[30, 2, 5, 14, 0, 0], [0, 1, 5, 0, 0, 0], [20, 2, 0, 0, 0, 0]]
    assert weights == [[0] * 6, [0, 0, 0, 0, 4, 0], [0, 0, 0, 0, 0, 5]]
    assert vanishing == [False, True, True]
    assert measures == [[7, 0], [1, 0], [0, 0]]


def test_continuous_degree_is_not_rounded():
    state = NET.compile().on_host().at(np.array([7.0, 1.0, 0.0]), continuous=True)
    assert state.rates()[0] == 35


def test_product_of_markings_does_not_wrap():
    marking = np.array([10**8, 10**8, 0], dtype=np.int32)
    assert jax.jit(lambda net: net.at(marking).measures()[0])(NET.compile()) == 1e16


def test_deadlock_means_that_nothing_is_enabled():
    net = pj.loads("""
        places = { A = 1 }
        transitions = { t = { arcs = "A ->", rate = 1 } }
        measures = { deadlock = "deadlock" }
    """)
    assert net.compile().on_host().at(np.array([[0, 1]])).measures().tolist() == [[1, 0]]


def test_counters_are_the_filled_places_that_only_measures_read():
    wiring = pj.loads("""
        places = { Made = 0, Input = 1, Bar = 0, Guard = 0, Law = 0, Tap = 0, Lost = 0, Idle = 3 }
        fluid = { Level = 0 }
        flows = { fill = { to = "Level", rate = "Tap" } }
        measures = { load = "Law", profit = "2*Made - Input" }
        [transitions]
        all = { arcs = "-> Made + Input + Bar + Guard + Law + Tap + Lost", rate = 1 }
        reads = { arcs = "Input ->", hazard = "load", guard = "Guard > 0", inhibit = "Bar" }
    """).wiring
    assert [wiring.names.places[place] for place in wiring.counters] == ["Made", "Lost"]


def test_compiled_quotients_round_as_they_do_on_the_host():
    measures = {"batches": "floor(A/49)", "low": "A/10 <= 0.3", "by_name": "ceil(A/n)"}
    net = pj.Net(parameters={"n": 75}, places={"A": 0}, measures=measures).compile()
    markings = np.arange(1000)[None]
    compiled = jax.jit(lambda markings: net.at(markings).measures())(markings)
    np.testing.assert_array_equal(compiled, net.on_host().at(markings).measures())


@pytest.mark.parametrize("continuous", [False, True])
def test_alike_laws_and_guards_are_evaluated_as_one(continuous):
    def transition(i):
        a, b = f"P{i}", f"P{(i + 3) % 6}"
        law = f"k{i} * {a} * {b}**n / ({i + 1} + {a}**2)"
        return {"arcs": f"{a} -> {b}", "hazard": law, "guard": f"{b} < {2 + i % 3}"}

    net = pj.Net(
        parameters={f"k{i}": i + 0.5 for i in range(6)} | {"n": 1.5},
        places={f"P{i}": 1 for i in range(6)},
        transitions={f"t{i}": transition(i) for i in range(6)},
    ).compile()
    assert len(net.wiring.templates) == 1
    markings = np.random.default_rng(0).integers(0, 4, (6, 5)) + 0.25 * continuous
    one_by_one = net.on_host().at(tuple(markings), continuous=continuous).rates()
    assert one_by_one.any()
    rates = jax.jit(lambda net, marking: net.at(marking, continuous=continuous).rates())
    np.testing.assert_allclose(rates(net, markings), one_by_one)
    np.testing.assert_allclose(
        net.on_host().at(markings[:, 0], continuous=continuous).rates(), one_by_one[:, 0]
    )
