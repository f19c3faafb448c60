import re

import pytest

from tests.pages import PAGES, code_of, run
from tests.support import ROOT

SLOW = ("learned-flows.md", "posterior.md", "epidemic.md", "queues.md", "jax.md")


def marked(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))


@pytest.mark.parametrize("page", [marked(page) for page in PAGES if code_of(page)])
def test_code_runs_and_gives_the_printed_values(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import blackjax" in code_of(page):
        pytest.importorskip("blackjax")
    assert "import petrijax as pj" in code_of(page)
    run(code_of(page), page.name)


def test_a_wrong_printed_value_is_found():
    assert run("1 / 3, 2.5  # 0.333, 2.5\n{'a': 1.05}  # about 1.00; or so\n7  # a prime", "") == 2
    with pytest.raises(AssertionError, match=r"gives \[0.33"):
        run("1 / 3  # 0.334", "")


def test_links_lead_somewhere_and_every_page_is_listed():
    def links(page):
        targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
        return {(page.parent / target).resolve() for target in targets}

    assert [link for page in PAGES for link in links(page) if not link.exists()] == []
    listed = links(ROOT / "README.md") | links(ROOT / "docs" / "architecture.md")
    assert {page.resolve() for page in PAGES[1:]} <= listed
