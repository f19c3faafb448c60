import codecs
import unicodedata
import warnings

import pytest

import petrijax as pj
from tests.formats.shop import FORMATS, rates, shop, text_of

SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "big-endian UTF-16": lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
    "UTF-16 without a mark": lambda text: text.encode("utf-16-le"),
    "Windows-1252": lambda text: text.encode("cp1252"),
    "Latin-1, declared": lambda text: text.replace("UTF-8", "ISO-8859-1").encode("latin-1"),
    "a stale declaration": lambda text: text.replace("UTF-8", "UTF-16").encode("cp1252"),
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "split accents": lambda text: unicodedata.normalize("NFD", text).encode(),
    "blank lines around": lambda text: f"\n\n{text}\n\n\x1a".encode(),
}


@pytest.mark.parametrize("extension", FORMATS)
@pytest.mark.filterwarnings("error")
def test_every_format_gives_the_same_net(extension):
    net = shop(extension)
    assert net.marking.tolist() == [3, 0]
    assert net.incidence.tolist() == [[-1, 1], [1, -1]]
    assert rates(net, 3, 2) == [0.75, 0.5]


@pytest.mark.parametrize("extension", FORMATS)
def test_files_as_people_save_them(extension, tmp_path):
    path = tmp_path / f"my modèle.{extension.upper()}"
    path.write_text(text_of(extension), encoding="utf-8")
    clean = pj.load(path).to_dict()
    for how, encode in SAVED_AS.items():
        path.write_bytes(encode(text_of(extension)))
        assert pj.load(path).to_dict() == clean, how


def test_content_decides_and_not_the_extension(tmp_path):
    (tmp_path / "net.toml").write_text(text_of("pnpro"), encoding="utf-8")
    assert pj.load(tmp_path / "net.toml").params == {"N": 3, "mu": 0.5}


def test_declared_encoding_is_honoured(tmp_path):
    text = text_of("pnml", ("UTF-8", "Shift_JIS"), ("Geräte", "機械"))
    (tmp_path / "net.pnml").write_bytes(text.encode("shift_jis"))
    assert pj.load(tmp_path / "net.pnml").places[0] == "機械"


def test_damaged_utf8_is_not_taken_for_a_code_page(tmp_path):
    (tmp_path / "net.toml").write_bytes(text_of("toml").encode().replace(b"Shop", b"Caf\xe9"))
    with pytest.raises(pj.ModelError, match="line 1 holds a byte that is not UTF-8"):
        pj.load(tmp_path / "net.toml")


def test_doubtful_code_page_is_said(tmp_path):
    (tmp_path / "net.toml").write_bytes('[places]\n"станки" = 1'.encode("cp1251"))
    with pytest.warns(UserWarning, match="read as Windows-1252"):
        pj.load(tmp_path / "net.toml")


@pytest.mark.parametrize(
    ("extension", "old", "new", "message"),
    [
        ("toml", "rate = 0.25", "rte = 0.25", "line 11: transition 'fail'.*did you mean 'rate'"),
        ("toml", "rate = 0.25", "rate = nan", "line 11: transition 'fail'.*finite"),
        ("toml", "rate = 0.25", 'delay = "gama(1, 2)"', "line 11: transition 'fail'.*'gamma'"),
        ("toml", "rate = 0.25", 'delay = "det(-1)"', "line 11: transition 'fail'.*d >= 0"),
        ("toml", 'rate = "mu"', 'delay = "det(1)", memory = "all"', "line 12: .*'mend'.*memory"),
        ("toml", '"down ->', '"(dwn)*down ->', "line 12: transition 'mend'.*'dwn'"),
        ("toml", "rate = 0.25", 'mass_action = "k"', "line 11: transition 'fail'.*'k'"),
        ("toml", "= 3", "= -2", "line 7: place 'Geräte'.*whole number"),
        ("toml", "[places]", "[place]", "line 6: unknown table 'place'; did you mean 'places'"),
        ("toml", "0.5", "0,5", "line 4.*decimals with a point"),
        ("toml", '"Shop"', "“Shop”", "line 1.*plain quotes"),
        ("toml", '"Geräte" =', "Geräte =", "line 7.*accents in quotes"),
        ("pnpro", '"0.25"', '"-0.25"', "line 9: transition 'fail'.*not negative"),
        ("pnpro", '"0.25"', '"0,25"', "line 9: transition 'fail'.*decimals with a point"),
        ("pnpro", 'delay="mu"', 'delay="muu"', "line 10: transition 'mend'.*did you mean 'mu'"),
        ("pnpro", "nservers", "nserver", "line 10.*did you mean 'nservers'"),
        (
            "pnml",
            "<initialMarking><text>3</text></initialMarking>",
            "<initialmarking/>",
            "line 7.*mean",
        ),
        ("pnpro", 'tail="down"', 'tail="dwn"', "line 15: arc.*did you mean 'down'"),
        ("pnpro", 'name="down"', 'name="Geräte"', "line 8: place 'Geräte': line 7 has the same"),
        ("net", "1 2 0 0\n   1\n", "1 3 0 0\n   1\n", "line 16: there is no place number 3"),
        ("net", "fail 0.25", "fail nan", "line 9: transition 'fail'.*finite"),
        ("xml", "Default,3", "Default,2.5", "line 6: place 'Geräte'.*whole number"),
        ("xml", "Default,3", "2,5", "line 6: place 'Geräte'.*3 or Default,3"),
        ("xml", ">true</value></timed", ">ture</value></timed", "line 8.*did you mean 'true'"),
        ("pnml", "<text>3", "<text>-3", "line 7: place 'Geräte'.*whole number"),
        ("pnml", 'ref="p1"', 'ref="r1"', "line 26: arc.*back to itself"),
        ("pnml", 'target="fail"', 'target="down"', "line 6: arc.*two places"),
        ("andl", "[down - 1]", "[dwn - 1]", "line 19: transition 'mend'.*did you mean 'down'"),
        ("andl", "places:", "plaecs:", "places: is missing"),
        ("andl", "transitions:", "transitons:", "line 12.*did you mean 'transitions'"),
        ("sbml", "<ci>up", "<ci>upp", "line 11: transition 'fail'.*did you mean 'up'"),
        ("sbml", '"1.5"', '"NaN"', "line 6: place 'up'.*no initial amount"),
        ("sbml", 'size="2"', 'size="two"', "line 4: not valid SBML"),
    ],
)
def test_mistake_names_the_file_and_line(extension, old, new, message, tmp_path):
    path = tmp_path / f"shop.{extension}"
    path.write_text(text_of(extension, (old, new)), encoding="utf-8")
    with pytest.raises(pj.ModelError, match=f"shop.{extension}: .*{message}"):
        pj.load(path)


@pytest.mark.parametrize("extension", FORMATS)
def test_truncated_file_is_refused(extension):
    with pytest.raises(pj.ModelError, match=r"line \d+"):
        pj.loads(text_of(extension)[:-12])


def test_what_is_not_a_model_is_refused(tmp_path):
    (tmp_path / "picture.png").write_bytes(b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)))
    (tmp_path / "page.xml").write_text("<html></html>")
    (tmp_path / "empty.toml").touch()
    for name, message in {
        "": "folder",
        "absent.toml": "No such file",
        "picture.png": "binary",
        "page.xml": "starts with <html>",
        "empty.toml": "is empty",
    }.items():
        with pytest.raises(pj.ModelError, match=message):
            pj.load(tmp_path / name)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("// a queue\nctmc\nconst int N = 3;\n", "PRISM's language"),
        ("module M\n  n : [0..2];\n  [] n < 2 -> 1 : (n'=n+1);\nendmodule\n", "PRISM's language"),
        ('<net id="0" netclass="eDSPN"><place id="0.0"/></net>', "TimeNET.*PNML"),
        ("<tpn-editor><tpn-entities/></tpn-editor>", "ORIS.*TOML"),
        ('<Snoopy version="2"><netclass name="Petri Net"/></Snoopy>', "Snoopy's own XML.*ANDL"),
    ],
)
def test_other_tools_files_are_named(text, message):
    with pytest.raises(pj.ModelError, match=message):
        pj.loads(text)


@pytest.mark.parametrize("extension", ["toml", "pnpro", "net", "xml", "andl", "sbml"])
def test_parameters_can_be_set(extension):
    assert rates(shop(extension, mu=2), 0, 1) == [0, 2]
    with pytest.raises(pj.ModelError, match="did you mean 'mu'"):
        shop(extension, muu=2)


def test_saving_remarks_on_a_parameter_that_new_rates_left_idle(tmp_path):
    net = pj.example("redundancy")
    with pytest.warns(UserWarning, match="rates that used 'failure', so"):
        pj.save(net.with_rates({"fail": 0.5}), tmp_path / "net.toml")
    with warnings.catch_warnings(action="error"):
        pj.save(net.with_rates(net.rates), tmp_path / "net.toml")
        pj.save(net.with_params(failure=0.5), tmp_path / "net.toml")
