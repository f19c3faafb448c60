import pytest

import petrijax as pj
from tests.formats.shop import rates, shop, state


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


def test_transition_may_share_a_places_name():
    with pytest.warns(UserWarning, match="_ added: down"):
        assert shop("andl", ("fail", "down")).transitions == ("down_", "mend")


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("spn", "colspn", "support colours"),
        ("discrete:", "continuous:", "support continuous"),
        ("stochastic:", "deterministic:", "support general or deterministic delays"),
        ("[down - 1]", "[down = 0]", "support reset arcs"),
        ("N = 3", "N", "--set N=VALUE"),
    ],
)
def test_refusals(old, new, message):
    with pytest.raises(pj.ModelError, match=message):
        shop("andl", (old, new))
