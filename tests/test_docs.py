import re

import pytest

from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


@pytest.mark.parametrize("page", list(filter(code_of, PAGES)), ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if "import blackjax" in "".join(code_of(page)):
        pytest.importorskip("blackjax")
    namespace = {}
    exec(compile("\n".join(code_of(page)), page.name, "exec"), namespace)
    assert "pj" in namespace


def test_links_lead_somewhere_and_the_readme_lists_every_page():
    def links(page):
        targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text(encoding="utf-8"))
        return {(page.parent / target).resolve() for target in targets}

    assert [link for page in PAGES for link in links(page) if not link.exists()] == []
    assert {page.resolve() for page in PAGES[1:]} <= links(PAGES[0])
