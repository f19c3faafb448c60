import pytest

import petrijax as pj
from tests.formats.shop import entry, rates, shop, state


def test_mass_action_takes_binomial_coefficients():
    net = shop("andl", ("[Geräte - 1]", "[Geräte - 3] & [down - 1]"))
    assert rates(net, 6, 2)[0] == pytest.approx(0.25 * 20 * 2)
    assert (net.pre[1, 0], net.post[1, 0]) == (1, 1)


def test_mass_action_counts_read_arcs():
    with pytest.warns(UserWarning, match="read arcs"):
        net = shop("andl", ("    :\n", "    : [down >= 2]\n"))
    assert rates(net, 1, 4)[0] == 0.25 * 6


@pytest.mark.parametrize(
    ("condition", "enabled"),
    [
        ("[Geräte >= 2]", [0, 0, 1, 1]),
        ("[Geräte < N]", [1, 1, 1, 0]),
        ("[Geräte = 1]", [0, 1, 0, 0]),
        ("[Geräte = 0]", [1, 0, 0, 0]),
        ("[1 <= Geräte < 3]", [0, 1, 1, 0]),
        ("[Geräte] & [Geräte > down]", [0, 0, 1, 1]),
    ],
)
def test_conditions(condition, enabled):
    net = shop("andl", ("mend : :", f"mend : {condition} :"))
    assert [state(net, tokens, 1).enablings()[1] for tokens in range(4)] == enabled
    assert net.incidence[:, 1].tolist() == [1, -1]


def test_immediate_function_is_a_weight():
    net = shop("andl", ("  mend", "immediate:\n  mend"))
    assert state(net, 1, 1).weights().tolist() == [0, 0.5]


def test_functions_observers_and_value_sets():
    with pytest.warns(UserWarning, match="the first is used: Main"):
        net = shop(
            "andl",
            ("all:", "valuesets[Main:Large]\nall:"),
            ("N = 3", "N = [7/2:30]"),
            ("places:", "functions:\n  hill(down, k) = down^2/(k + down^2);\nplaces:"),
            (": mu;", ": hill(Geräte, 4);\nobservers:\nplace:\n  total = Geräte + down;"),
        )
    assert net.marking.tolist() == [3, 0]
    assert rates(net, 2, 1)[1] == 0.5
    assert state(net, 2, 5).measures().tolist() == [7]


def test_deterministic_function_is_the_delay():
    with pytest.warns(UserWarning, match="One server and enabling memory.*mend"):
        net = shop("andl", ("  mend", "deterministic:\n  mend"))
    assert entry(net, "mend") == {"arcs": "down -> Geräte", "delay": "det(mu)", "servers": 1}


@pytest.mark.parametrize(
    ("updates", "arcs"),
    [
        ("[down = 0]", "(down)*down ->"),
        ("[down = N] & [Geräte + down]", "(down)*down -> N*down + (down)*Geräte"),
        ("[down - 2] & [down = 1]", "max(down, 2)*down -> down"),
    ],
)
def test_resets_and_weights_that_read_the_marking(updates, arcs):
    net = shop("andl", ("[Geräte + 1] & [down - 1]", updates))
    assert entry(net, "mend")["arcs"] == arcs


@pytest.mark.parametrize(
    ("schedule", "start", "period", "repeats", "again"),
    [
        ("0.2, 0.1, 0.5", "det(0.2)", "det(0.1)", "3 mend_left", ""),
        ("_SimStart, mu, _SimEnd", "det(0)", "det(mu)", "(mu > 0)*mend_left", " + mend_left"),
    ],
)
def test_schedule_gets_a_timer(schedule, start, period, repeats, again):
    with pytest.warns(UserWarning, match="timer of: mend"):
        net = shop("andl", ("  mend", "scheduled: mend"), (": mu;", f": {schedule};"))
    assert net.marking.tolist() == [3, 0, 1, 0, 0]
    assert net.to_dict()["transitions"] == {
        "fail": entry(shop("andl"), "fail"),
        "mend": {"arcs": "down + mend_due -> Geräte", "weight": 1, "priority": 0},
        "mend_start": {"arcs": f"mend_waiting -> mend_due + {repeats}", "delay": start},
        "mend_repeat": {"arcs": f"mend_left -> mend_due{again}", "delay": period, "servers": 1},
        "mend_missed": {"arcs": "mend_due ->", "weight": 1, "priority": -1},
    }


def test_time_is_the_clock_unless_declared():
    change = ": mu;", ": 1 + sin(time);"
    with pytest.warns(UserWarning, match="taken for the clock in: mend"):
        assert shop("andl", change).wiring.readers_of_time == ("transition 'mend'",)
    assert not shop("andl", change, ("all:", "all: double time = 1;")).wiring.readers_of_time


def test_transition_may_share_a_places_name():
    with pytest.warns(UserWarning, match="_ added: down"):
        assert shop("andl", ("fail", "down")).transitions == ("down_", "mend")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spn", "colspn", "support colours"),
        ("discrete:", "continuous:", "support continuous"),
        ("spn", "tpn", "support the firing intervals"),
        ("stochastic:", "continuous:", "support continuous"),
        ("  mend : : [Geräte + 1] & [down - 1] : mu", "deterministic: mend : : : down", "marking"),
        ("  mend", "scheduled: mend", "line 19: transition 'mend'.*start, period, end"),
        ("[Geräte - 1]", "[Geräte - down]", "mass action needs arc weights that are numbers"),
        ("N = 3", "N", "--set N=VALUE"),
    ],
)
def test_refusals(old, new, message):
    with pytest.raises(pj.ModelError, match=message):
        shop("andl", (old, new))
