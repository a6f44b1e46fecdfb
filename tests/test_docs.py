"""The README and the docs: their Python runs, their links hold, and their tables are true."""

import re

import pytest

import torchnodev as nv
from tests.paths import ROOT, manual
from torchnodev.bounds import limits
from torchnodev.graph import operations
from torchnodev.graph.recording import builder

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(code(page), page.name, "exec"), {"__name__": "example"})
    printed = capsys.readouterr().out
    assert printed
    for promised in re.findall(r"print\(.*\)  # (SAFE|FALSIFIED|UNKNOWN)", code(page)):
        assert promised in printed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")


def test_the_manual_lists_exactly_the_supported_operations():
    listed = re.findall(r"`(\w+)`", manual("models.md").partition("| Kind | Operations |")[2])
    assert sorted(listed) == sorted([*operations.RULES, *operations.VIEWS, *operations.FACTORIES])


def test_the_docs_state_the_limits():
    text = manual("limits.md")
    values = [v for m in (limits, builder) for k, v in vars(m).items() if k.startswith("MAX_")]
    assert values and [value for value in values if f"| {value:,} |" not in text] == []


def test_the_classifier_example_saves_its_report(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(re.search(r"```python\n(.*?)```", manual("classifiers.md"), re.S)[1], {})
    assert nv.load("report.json").correct == 20
