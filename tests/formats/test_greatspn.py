import re

import numpy as np
import pytest

import petrijax as pj
from petrijax.cli import cache, main
from petrijax.model.firing import fire
from tests.formats.shop import entry, rates, shop, state, text_of
from tests.support import DATA

FAIL = 'type="EXP" delay="0.25"'
CONSTANT = '<constant name="N" consttype="INTEGER" value="3"/>'


@pytest.mark.parametrize(
    ("attributes", "rate"),
    [
        ("", 5),
        ('delay="mu" nservers="Infinite"', 2.5),
        ('delay="mu" nservers="Single"', 0.5),
        ('delay="mu" nservers="N"', 1.5),
        ('guard="#Geräte &gt; 5 || !(#down == 2 &amp;&amp; True)"', 0),
        ('nservers="1" delay="2*mu"', 1),
        ('nservers="1" delay="Min[#Geräte, N] + Pow[2, #down] - Mod[7, 4]"', 4),
        ('nservers="1" delay="If[#down != 2, 7, Floor[2.5]]"', 2),
        ('nservers="1" delay="when #down == 1 : 2; ever 3;"', 3),
        ('nservers="1" delay="1.0 * #Geräte / 2"', 2.5),
        ('nservers="1" delay="#Geräte/2 + Fract[1, 4] + -N/2"', 1.25),
        ('nservers="1" delay="If[#Geräte/2 == 2, 1/2, 9] + Mod[-1/2, 2] + Cos[0]"', 1),
        ('delay="mu" nservers="N/2"', 0.5),
    ],
)
@pytest.mark.filterwarnings("error")
def test_rates_and_servers(attributes, rate):
    assert rates(shop("pnpro", ('delay="0.25"', attributes)), 5, 2)[0] == rate


@pytest.mark.parametrize(
    ("delay", "rate", "note"),
    [
        ("2*#Geräte", 10, "whole firing rate"),
        ("N", 3, "whole firing rate"),
    ],
)
def test_surprising_meanings_are_kept_and_said(delay, rate, note):
    with pytest.warns(UserWarning, match=f"{note}.*fail"):
        net = shop("pnpro", ("0.25", delay))
    assert rates(net, 5, 2)[0] == rate
    assert note in net.about


def test_immediate_transitions():
    net = shop(
        "pnpro",
        (FAIL, 'type="IMM" weight="#Geräte" priority="2"'),
        ('type="EXP" delay="mu" nservers="1"', 'type="IMM"'),
    )
    assert state(net, 3, 1).weights().tolist() == [3, 0]
    assert state(net, 0, 1).weights().tolist() == [0, 1]


def test_old_spellings_and_parallel_inhibitors():
    arcs = (
        '<arc type="INHIBITOR" tail="down" head="fail" multiplicity="2"/>'
        '<arc kind="INHIBITOR" tail="down" head="fail" mult="N"/></edges>'
    )
    net = shop("pnpro", ("</edges>", arcs))
    assert [rates(net, 4, down)[0] for down in (1, 2)] == [1, 0]


def test_constant_follows_those_it_is_made_of():
    derived = '<constant name="N" consttype="INTEGER" value="2*M"/>'
    change = CONSTANT, derived + CONSTANT.replace('"N"', '"M"')
    assert shop("pnpro", change).with_params(M=4).marking[0] == 8
    assert shop("pnpro", change, N=1).marking[0] == 1
    with pytest.raises(pj.ModelError, match="defined by each other"):
        shop("pnpro", ('value="3"', 'value="N + 1"'))


def test_template_asks_for_its_value():
    change = CONSTANT, '<template name="N" type="INTEGER" last-binding="4"/>'
    with pytest.raises(pj.ModelError, match="--set N=4"):
        shop("pnpro", change)
    assert shop("pnpro", change, N=5).marking[0] == 5
    with pytest.raises(pj.ModelError, match="--set N=VALUE"):
        shop("net", ("N 3", "N -7134"))


def test_several_nets_are_listed():
    other = '<gspn name="Other"><nodes><place name="P"/></nodes></gspn></project>'
    text = text_of("pnpro", ("</project>", other))
    with pytest.raises(pj.ModelError, match=r"2 nets: 'Shop', 'Other'.*--net"):
        pj.loads(text)
    with pytest.raises(pj.ModelError, match=r"no net 'other'.*'Shop', 'Other'"):
        pj.loads(text, "other")
    assert pj.loads(text, "Other").places == ("P",)


@pytest.mark.parametrize(
    ("extension", "old", "new", "feature"),
    [
        ("pnpro", 'name="down"', 'name="down" domain="C"', "colours"),
        ("pnpro", 'name="down"', 'name="down" type="CONTINUOUS"', "continuous places"),
        ("pnpro", FAIL, 'type="GEN" delay="0.3*I[2] + 0.7*I[3]"', "mixtures"),
        ("pnpro", FAIL, 'type="GEN" delay="2*x*R[0, 1]"', "formulas of x"),
        ("pnpro", FAIL, 'type="GEN" delay="I[#down]"', "delays that depend on the marking"),
        ("pnpro", FAIL, 'type="GEN" delay="FN:birth"', "external rate functions"),
        ("pnpro", "0.25", "2*Call[&quot;f&quot;, 1]", "external rate functions"),
        ("pnpro", "0.25", "Asin[1.0]", "the function 'Asin'"),
        ("net", "3.2 2.2 0", "3.2 2.2 0 3.0 3.0 C", "colours"),
        ("net", "-1 2 0 0", "1 2 0 0 0.0 0.0 <x,y>", "colours"),
        ("net", "fail 0.25 0 0", "fail 0.25 -3 0", "load-dependent"),
    ],
)
def test_missing_feature_is_refused_by_name(extension, old, new, feature):
    with pytest.raises(pj.ModelError, match=f"does not support .*{feature}"):
        shop(extension, (old, new))


def test_formula_comes_from_the_def_file(tmp_path):
    text = text_of("net", ("fail 0.25 0", "fail -5.100000e+02 1"))
    (tmp_path / "SHOP.NET").write_text(text, encoding="utf-8")
    with pytest.raises(pj.ModelError, match=r"needs SHOP\.def"):
        pj.load(tmp_path / "SHOP.NET")
    formula = "|1\nwhen #down = 1 o #down /= N & ~(#down < 2) : #down/4;\never mu;\n|256\n%\n|\n"
    (tmp_path / "SHOP.DEF").write_text(formula)
    for name in ("SHOP.NET", "SHOP.DEF"):
        net = pj.load(tmp_path / name)
        assert [rates(net, 3, down)[0] for down in range(4)] == [0.5, 0.25, 0.5, 0.5]


@pytest.mark.parametrize(
    ("density", "delay", "note"),
    [
        ("I[mu]", "det(mu)", ""),
        ("Uniform[N/2, N]", "uniform(N/2, N)", ""),
        ("Triangular[1, 3]", "triangular(1, 3)", ""),
        ("Erlang[1.75, 4]", "erlang(4, 1.75)", "mean k/rate"),
        ("TruncatedExp[0.75, 2]", "truncated_exponential(0.75, 2)", ""),
        ("Pareto[2.25, 1.5]", "pareto(2.25, 1.5)", ""),
        ("Fract[1, 4] * R[1, 5]", "uniform(1, 5)", "scaled to a uniform"),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_densities(density, delay, note, tmp_path):
    text = text_of("net", ("fail 0.25 0 0", "fail -5.100000e+02 0 127"))
    (tmp_path / "shop.net").write_text(text, encoding="utf-8")
    (tmp_path / "shop.def").write_text(f"|1 \n{density}\n|256\n%\n|\n")
    pair = pj.load(tmp_path / "shop.net")
    for net in (pair, shop("pnpro", (FAIL, f'type="GEN" delay="{density}"'))):
        assert entry(net, "fail") == {"arcs": "Geräte -> down", "delay": delay, "servers": 1}
        assert "one server is assumed" in net.about
        assert note in net.about


@pytest.mark.filterwarnings("error")
def test_fixed_delay_with_stated_servers():
    expected = {"arcs": "down -> Geräte", "delay": "det(mu)", "servers": 1}
    assert entry(shop("net", ("mend -1 1 0", "mend -1 1 127")), "mend") == expected
    assert entry(shop("pnpro", ('"EXP" delay="mu"', '"GEN" delay="I[mu]"')), "mend") == expected


@pytest.mark.parametrize("density", ["2", "2*I[1]", "1 + R[0, 1]"])
def test_what_is_no_density_is_refused(density):
    with pytest.raises(pj.ModelError, match="line 9: transition 'fail': expected a density"):
        shop("pnpro", (FAIL, f'type="GEN" delay="{density}"'))


@pytest.mark.parametrize(
    ("extension", "old", "new"),
    [
        ("pnpro", 'head="down"', 'head="down" mult="Max[1, #Geräte/2]"'),
        ("net", "-1 2 0 0", "1 2 0 0 0.0 0.0 Max[1, #Geräte/2]"),
    ],
)
def test_multiplicity_reads_the_marking_and_is_whole(extension, old, new):
    wiring = shop(extension, (old, new)).wiring
    assert fire(wiring, np.array([[1, 5], [0, 0]]), np.zeros(2, int)).tolist() == [[0, 4], [1, 2]]


def test_measures_are_kept_or_listed(tmp_path):
    kept = ["P{ #down > 0 }", "2 E{#down} - mu E{#Geräte/2}"]
    lost = ["X{fail}", "E{#down / #Geräte > 0}", "EF (#down == 1)"]
    formulas = "".join(f'<formula expr="{text}"/>' for text in kept + lost)
    page = f'<measures gspn-name="Shop"><formulas><formula/>{formulas}</formulas></measures>'
    with pytest.warns(UserWarning, match=re.escape(f"left out: {', '.join(lost)}.")):
        net = shop("pnpro", ("</project>", page + page + "</project>"))
    assert net.names.measures[0] == "P{#down > 0}"
    assert state(net, 5, 3).measures().tolist() == [1, 5]
    (tmp_path / "shop.net").write_text(text_of("net"), encoding="utf-8")
    (tmp_path / "shop.def").write_text(
        "|256\n%\n|busy 1.0 2.5 : p{#down=1}\n + 2p{#down>1};\n|up 0 0 : E{#Geräte}\n|\n"
    )
    assert pj.load(tmp_path / "shop.net").to_dict()["measures"] == {
        "busy": "(down == 1) + 2*(down > 1)",
        "up": "Geräte",
    }


@pytest.mark.parametrize(
    ("extension", "change"),
    [("pnpro", ('head="fail"', 'head="fail" mult="2"')), ("net", ("1 1 1 0", "2 1 1 0"))],
)
def test_mass_action_on_request(extension, change):
    assert rates(shop(extension, change, mass_action=True), 5, 3) == [0.25 * 10, 0.5 * 3]
    with pytest.raises(pj.ModelError, match="is for GreatSPN's files"):
        shop("pnml", mass_action=True)


def test_mass_action_on_the_command_line(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "_own_folder", lambda: None)
    paths = DATA / "shop" / "shop.pnpro", tmp_path / "shop.toml"
    with pytest.raises(SystemExit, match="0"):
        main(["convert", *map(str, paths), "--mass-action"])
    assert entry(pj.load(paths[1]), "mend")["hazard"] == "mu*down"


def test_names_repeat_after_a_composition():
    with pytest.warns(UserWarning, match="position added: Geräte_2, fail_2"):
        net = shop("net", ("down|", "Geräte|"), ("mend", "fail"))
    assert rates(net, 3, 2) == [0.75, 0.5]


def test_priority_groups_and_parameter_weights():
    net = shop(
        "net",
        ("f 1 2 1 2 0", "f 1 2 1 2 2"),
        ("fail 0.25 0 0", "G1 0 0 5\nG2 0 0 2\nfail 0.25 1 1"),
        ("mend -1 1 0", "mend -1 1 2"),
        ("-1 2 0 0", "20000 2 0 0"),
    )
    assert state(net, 1, 1).weights().tolist() == [0.25, 0]
    assert net.post[1, 0] == 3
