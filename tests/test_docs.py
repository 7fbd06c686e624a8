"""The README and the manual: their code runs, their links resolve, and the API page is whole."""

import inspect
import re
from pathlib import Path

import pytest

import nrcmodel as nrc
from nrcmodel import estimators, plots

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "examples" / "README.md", *sorted(ROOT.glob("docs/*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def text(page):
    return page.read_text(encoding="utf-8")


def name(page):
    return str(page.relative_to(ROOT))


@pytest.mark.parametrize("page", [p for p in PAGES if BLOCK.search(text(p))], ids=name)
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source, namespace = text(page), {"__name__": "__main__"}
    for block in BLOCK.finditer(source):
        padding = "\n" * source.count("\n", 0, block.start(1))  # for true line numbers
        exec(compile(padding + block[1], str(page), "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=name)
def test_the_links_of_a_page_resolve(page):
    targets = re.findall(r"\]\((?!https:)([^)#\s]+)[^)]*\)", BLOCK.sub("", text(page)))
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_api_page_has_every_public_name():
    members = [member for member in vars(nrc.Problem) if not member.startswith("_")]
    keywords = set(inspect.signature(nrc.Problem.solve).parameters) - {"self"}
    wanted = {*nrc.__all__, *estimators.__all__, *plots.__all__, *members, *keywords}
    assert wanted - set(re.findall(r"\w+", text(ROOT / "docs" / "api.md"))) == set()
