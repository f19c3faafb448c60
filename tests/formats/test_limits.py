import pytest

import petrijax as pj
from petrijax.formats import draft, markup
from petrijax.model import schema
from petrijax.support import textfiles
from tests.formats.shop import shop

DEEP = "(" * 5000 + "1" + ")" * 5000


@pytest.mark.parametrize("extension", ["toml", "pnpro", "xml", "andl"])
@pytest.mark.parametrize(
    ("formula", "message"),
    [(DEEP, "nested deeper"), ("1" + "/1.0" * 5000, "nested deeper"), ("9^9^9", "too large")],
    ids=["brackets", "quotients", "power"],
)
def test_expressions(extension, formula, message):
    with pytest.raises(pj.ModelError, match=message):
        shop(extension, ("0.25", f'"{formula}"' if extension == "toml" else formula))


@pytest.mark.parametrize(
    "text", ["a = " + "[" * 5000, "a." * 100_000 + "a = 1", "<pnml>" + "<page>" * 5000],
    ids=["arrays", "keys", "elements"],
)  # fmt: skip
def test_nesting(text):
    with pytest.raises(pj.ModelError, match="nested"):
        pj.loads(text)


@pytest.mark.parametrize("extension", ["pnpro", "xml", "pnml", "sbml"])
def test_entities_are_never_resolved(extension, tmp_path):
    (tmp_path / "other.txt").write_text("1")
    growing = "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
    outside = f'<!ENTITY e SYSTEM "{(tmp_path / "other.txt").as_uri()}">'
    for entities in ('<!ENTITY e0 "ha">' + growing, outside):
        with pytest.raises(pj.ModelError, match="entities are not expanded"):
            shop(extension, ("?>", f"?><!DOCTYPE net [{entities}]>"))


@pytest.mark.parametrize(
    ("first", "step"),
    [
        ("double c0 = mu;", "double c{n} = c{m} + c{m};"),
        ("functions: c0(x) = x + x;", "c{n}(x) = c{m}(x) + c{m}(x);"),
    ],
)
def test_definitions_that_double_at_each_step(first, step, monkeypatch):
    monkeypatch.setattr(draft, "MAX_SIZE", 10_000)
    lines = first + "".join(step.format(n=n + 1, m=n) for n in range(60))
    with pytest.raises(pj.ModelError, match="more terms than the limit"):
        shop("andl", ("places:", f"{lines}places:"))


@pytest.mark.parametrize(
    ("old", "new"),
    [("<ci>up</ci>", "<ci>up</ci>" * 6000), ("<kineticLaw", f'<kineticLaw formula="{DEEP}"')],
    ids=["MathML", "text"],
)
def test_long_sbml_formula(old, new):
    with pytest.raises(pj.ModelError, match=r"line 1[45]: more terms"):
        shop("sbml", (old, new))


@pytest.mark.parametrize(
    ("module", "limit"),
    [(textfiles, "MAX_FILE_BYTES"), (markup, "MAX_TAGS"), (schema, "MAX_NAMES")],
)
def test_sizes(module, limit, monkeypatch, tmp_path):
    pj.save(shop("toml"), tmp_path / "net.pnml")
    monkeypatch.setattr(module, limit, 3)
    with pytest.raises(pj.ModelError, match="than the limit"):
        pj.load(tmp_path / "net.pnml")


def test_unbounded_net_names_the_growing_place():
    net = shop("andl", (" & [Geräte - 1]", ""), ("[Geräte + 1] & ", ""))
    with pytest.raises(pj.AnalysisError, match="'down'"):
        pj.exact.steady(net.with_params(mu=0.2))
