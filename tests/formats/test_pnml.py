import pytest

import petrijax as pj
from tests.formats.shop import rates, shop, state

FAIL_RATE = '<toolspecific tool="petrijax" version="1"><rate value="0.25"/></toolspecific>'


def with_arc(labels):
    return "</net>", f'<arc id="extra" source="down" target="fail">{labels}</arc></net>'


def test_assumed_rates_are_said():
    with pytest.warns(UserWarning, match=r"rate 1 \(infinite server\) is assumed for: fail\."):
        net = shop("pnml", (FAIL_RATE, ""))
    assert rates(net) == [3, 0]
    assert "assumed for: fail." in net.about


def test_shared_names_give_way_to_ids():
    named = '<place id="down"><name><text>Geräte</text></name></place>'
    assert shop("pnml", ('<place id="down"/>', named)).places == ("p1", "down")


@pytest.mark.parametrize(("kind", "enabled"), [("inhibitor", [1, 0]), ("read", [0, 1])])
def test_types_of_arc(kind, enabled):
    labels = f"<inscription><text>2</text></inscription><arctype><text>{kind}</text></arctype>"
    net = shop("pnml", with_arc(labels))
    assert [state(net, 1, down).enablings()[0] for down in (1, 2)] == enabled
    assert net.incidence[:, 0].tolist() == [-1, 1]


def test_prom_gives_mean_delays():
    block = '<toolspecific tool="StochasticPetriNet" version="0.2"/></net>'
    with pytest.warns(UserWarning, match="mean delay of: mend"):
        assert rates(shop("pnml", ("</net>", block)), 0, 3) == [0, 2]


def test_unknown_label_is_said():
    with pytest.warns(UserWarning, match="left out: age of arc"):
        shop("pnml", with_arc("<age><text>3</text></age>"))


@pytest.mark.parametrize(
    ("extension", "change", "feature"),
    [
        ("pnml", ("grammar/ptnet", "grammar/symmetricnet"), "colours"),
        ("pnml", with_arc("<hlinscription/>"), "colours"),
        ("pnml", with_arc("<arctype><text>reset</text></arctype>"), "reset arcs"),
        ("pnml", ("EXPONENTIAL", "UNIFORM"), "general or deterministic delays: UNIFORM"),
        ("pnml", ('id="fail"', 'id="fail" guard="x &lt; 2"'), "guards on data"),
        ("pnml", (FAIL_RATE, "<priority><text>2</text></priority>"), "priorities"),
        ("xml", ("Default,3", "Default,3,Red,1"), "colours"),
        ("xml", ("<value>1<", "<value>Red,1<"), "colours"),
        ("xml", ("<value>1<", "<value>Default,#(down@Default)<"), "marking-dependent arc"),
    ],
)
def test_missing_feature_is_refused_by_name(extension, change, feature):
    with pytest.raises(pj.ModelError, match=f"does not support .*{feature}"):
        shop(extension, change)


def test_pipe_transition_is_immediate_unless_timed():
    net = shop("xml", ("<timed><value>true</value></timed>", ""))
    assert state(net).weights().tolist() == [0.25, 0]


def test_pipe_capacity_counts_tokens_after_firing():
    net = shop("xml", ("<value>0<", "<value>2<"), with_arc(""))
    assert rates(net, 1, 2)[0] == 0.25
    net = shop("xml", ("<value>0<", "<value>Default,2<"))
    assert [rates(net, 1, down)[0] for down in (1, 2)] == [0.25, 0]


def test_pipe_servers_multiply_a_functional_rate():
    formula = "0.25", "#(down) + ceil(#(down, Default)/4) + cap(down)"
    assert rates(shop("xml", formula), 3, 2)[0] == 9
    single = "<infiniteServer><value>true", "<infiniteServer><value>false"
    assert rates(shop("xml", formula, single), 3, 2)[0] == 3


def test_only_storm_heeds_an_inhibitors_weight():
    labels = '<inscription><value>Default,2</value></inscription><type value="{}"/>'
    with pytest.warns(UserWarning, match="needs an empty place"):
        assert rates(shop("xml", with_arc(labels.format("inhibitor"))), 1, 1)[0] == 0
    assert rates(shop("xml", with_arc(labels.format("inhibition"))), 1, 1)[0] == 0.25
