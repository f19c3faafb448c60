import pytest

import petrijax as pj
from tests.formats.shop import entry, rates, shop, state

FAIL_RATE = '<toolspecific tool="petrijax" version="1"><rate value="0.25"/></toolspecific>'


NEGATIVE = {"distributionType": "GAMMA", "distributionParameters": "2;-1;3"}


def stochastic(keys):
    properties = "".join(f'<property key="{key}">{text}</property>' for key, text in keys.items())
    return f'<toolspecific tool="StochasticPetriNet" version="0.2">{properties}</toolspecific>'


def policy(name):
    return stochastic({"executionPolicy": name})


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


@pytest.mark.parametrize(
    ("tool", "kind", "parameters", "delay"),
    [
        ("pm4py", "DETERMINISTIC", "2.5", "det(2.5)"),
        ("pm4py", "UNIFORM", "1;3", "uniform(1, 4)"),
        ("pm4py", "UNIFORM", "-1e-20;3", "uniform(0, 3)"),
        ("pm4py", "NORMAL", "10;2", "normal(10, 2)"),
        ("pm4py", "NORMAL", "10;0", "det(10)"),
        ("pm4py", "LOGNORMAL", "0.5;2;1", "2 + lognormal(0, 0.5)"),
        ("pm4py", "GAMMA", "3;1;4", "1 + gamma(3, 0.25)"),
        ("ProM", "UNIFORM", "1;3", "uniform(1, 3)"),
        ("ProM", "LOGNORMAL", "-0.5;2", "lognormal(-0.5, 2)"),
        ("ProM", "GAMMA", "3;4;", "gamma(3, 0.25)"),
        ("ProM", "WEIBULL", "3;4", "weibull(3, 4)"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_parameters_of_delays_differ_by_tool(tool, kind, parameters, delay):
    version = [('version="0.2"', 'version="0.1"')] if tool == "ProM" else []
    net = shop("pnml", ("EXPONENTIAL", kind), (">0.5<", f">{parameters}<"), *version)
    assert entry(net, "mend") == {"arcs": "down -> Geräte", "delay": delay, "servers": 1}


def test_prom_sets_memory_for_the_whole_net_which_may_be_in_a_module():
    fixed = ("EXPONENTIAL", "DETERMINISTIC"), ("<net ", "<module><net ")
    closed = "</pnml>", "</module></pnml>"
    net = shop("pnml", *fixed, closed, ("</net>", policy("race (age memory)") + "</net>"))
    assert entry(net, "mend")["memory"] == "age"
    with pytest.raises(pj.ModelError, match="does not support delays that are drawn anew"):
        shop("pnml", *fixed, closed, ("</net>", policy("race (resampling)") + "</net>"))


def choice(block, second="EXPONENTIAL"):
    """From `start` to `a` with weight 3 or to `b` with weight 1, and back at once."""
    nodes = '<place id="start"><initialMarking><text>1</text></initialMarking></place>'
    for name, kind, value, weight in (("a", "EXPONENTIAL", 0.5, 3), ("b", second, 4, 1)):
        keys = {"distributionType": kind, "distributionParameters": value, "weight": weight}
        nodes += f'<transition id="{name}">{stochastic(keys)}</transition>'
        nodes += f'<arc source="start" target="{name}"/><arc source="{name}" target="start"/>'
    return pj.loads(f"<pnml><net>{block}{nodes}</net></pnml>")


@pytest.mark.parametrize(
    ("block", "second", "mean_time"),
    [
        ("", "EXPONENTIAL", 0.75 * 2 + 0.25 / 4),
        ("", "IMMEDIATE", 0.75 * 2),
        (policy("global preselection"), "EXPONENTIAL", 0.75 * 0.5 + 0.25 * 4),
    ],
    ids=["pm4py", "pm4py with an immediate rival", "ProM"],
)
@pytest.mark.filterwarnings("ignore:As in ProM, the exponential")
def test_weights_choose_among_timed_transitions(block, second, mean_time):
    with pytest.warns(UserWarning, match="weights and not a race choose"):
        result = pj.exact.steady(choice(block, second))
    assert [result["a"], result["b"]] == pytest.approx([0.75 / mean_time, 0.25 / mean_time])
    assert result["start"] == pytest.approx(1)


@pytest.mark.filterwarnings("ignore:As in ProM, the exponential")
def test_race_says_that_weights_are_unused():
    with pytest.warns(UserWarning, match="leaves unused the weight of: a, b"):
        assert rates(choice(policy("race (enabling memory)"))) == [2, 0.25]


def test_reset_arc():
    net = shop("pnml", with_arc("<arctype><text>reset</text></arctype>"))
    assert entry(net, "fail")["arcs"] == "Geräte + (down)*down -> down"


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (with_arc("<age><text>3</text></age>"), "label 'age' is neither.*may change"),
        (with_arc("<value>2</value>"), "label 'value' is neither"),
        (('id="fail"', 'id="fail" type="immediate"'), "label 'type' is neither"),
        (("</net>", '<group><place id="p"/></group></net>'), "label 'group' is neither"),
        ((FAIL_RATE, "<rate><value>0.3</value></rate>"), "has a rate.*not PIPE's"),
    ],
)
def test_unknown_label_that_may_matter_is_refused(change, message):
    with pytest.raises(pj.ModelError, match=message):
        shop("pnml", change)


def test_unknown_label_that_cannot_matter_is_said():
    with pytest.warns(UserWarning, match="left out: comment of arc"):
        shop("pnml", with_arc("<comment><text>3</text></comment>"))


def test_values_alone_do_not_make_a_file_pipes():
    net = shop("pnml", ("<text>3</text>", "<value>3</value>"))
    assert net.to_dict() == shop("pnml").to_dict()


@pytest.mark.parametrize(
    ("extension", "change", "feature"),
    [
        ("pnml", ("grammar/ptnet", "grammar/symmetricnet"), "colours"),
        ("pnml", with_arc("<hlinscription/>"), "colours"),
        ("pnml", ("EXPONENTIAL", "BETA"), "beta distributions"),
        ("pnml", ("EXPONENTIAL", "HISTOGRAM"), "histograms"),
        ("pnml", (FAIL_RATE, stochastic(NEGATIVE)), "delays that may be negative"),
        ("pnml", (FAIL_RATE, "<delay/>"), "firing intervals"),
        ("pnml", ('id="fail"', 'id="fail" guard="x &lt; 2"'), "guards on data"),
        ("pnml", (FAIL_RATE, "<priority><text>2</text></priority>"), "priorities"),
        ("xml", ("Default,3", "Default,3,Red,1"), "colours"),
        ("xml", ("<value>1<", "<value>Red,1<"), "colours"),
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


def test_pipe_weight_reads_the_marking():
    with pytest.warns(UserWarning, match="needs a token even where its weight is 0"):
        net = shop("xml", ("<value>1<", "<value>Default,#(down@Default)<"), ("0.25", "#(Geräte)"))
    assert entry(net, "fail")["arcs"] == "(down)*Geräte -> down"
    assert [rates(net, *tokens)[0] for tokens in ((6, 2), (6, 7), (0, 0))] == [18, 0, 0]


def test_pipe_state_group_is_a_measure():
    conditions = "".join(
        f"<statecondition><value>{text}</value></statecondition>"
        for text in ("down > 1", "#(Geräte) = 0")
    )
    net = shop("xml", ("</net>", f'<stategroup id="stopped">{conditions}</stategroup></net>'))
    assert net.to_dict()["measures"] == {"stopped": "down > 1 and Geräte == 0"}


def test_only_storm_heeds_an_inhibitors_weight():
    labels = '<inscription><value>Default,2</value></inscription><type value="{}"/>'
    with pytest.warns(UserWarning, match="needs an empty place"):
        assert rates(shop("xml", with_arc(labels.format("inhibitor"))), 1, 1)[0] == 0
    assert rates(shop("xml", with_arc(labels.format("inhibition"))), 1, 1)[0] == 0.25
