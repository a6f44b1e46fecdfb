"""The README and the docs: their Python runs, their site builds, and their tables are true."""

import html
import inspect
import os
import re
import subprocess
import sys

import nbclient
import nbformat
import pytest

import torchnodev as nv
from tests.paths import ROOT, manual
from torchnodev.bounds import limits
from torchnodev.graph import builder, operations

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# The search does not wait for its workers, and the tutorial's would be over before they start.
WAIT_FOR_WORKERS = """
from torchnodev.search.parallel import workers as _workers

_start, _tasks_sent = _workers.Process, []


def _ready_process(*arguments):
    process = _start(*arguments)
    process.started.result(timeout=300)
    submit = process.executor.submit
    process.executor.submit = lambda *task: _tasks_sent.append(task) or submit(*task)
    return process


_workers.Process = _ready_process
"""


def code(page):
    return "\n".join(re.findall(r"```python\n(.*?)```", page.read_text("utf-8"), re.DOTALL))


def assert_promised_verdicts(source, printed):
    """Those that comments promise are printed, in their order."""
    promised = re.findall(r"print\(.*\)  # (SAFE|FALSIFIED|UNKNOWN)", source)
    assert re.search(".*".join(promised), printed, re.DOTALL), promised


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The strict build also fails on a broken link, and on a page that the navigation lacks."""
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    subprocess.run(command, cwd=ROOT, check=True)
    return folder


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("page", [page for page in PAGES if code(page)], ids=lambda page: page.name)
def test_the_code_runs(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(code(page), page.name, "exec"), {"__name__": "example"})
    printed = capsys.readouterr().out
    assert printed
    assert_promised_verdicts(code(page), printed)


def test_the_tutorial_runs_as_a_notebook_with_workers(site, tmp_path):
    notebook = nbformat.read(site / "tutorial.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert [c.source for c in cells] == re.findall(
        r"```python\n(.*?)\n```", manual("tutorial.md"), re.S
    )
    notebook.cells.insert(0, nbformat.v4.new_code_cell(WAIT_FOR_WORKERS))
    notebook.cells.append(nbformat.v4.new_code_cell("assert _tasks_sent and not result.warnings"))
    environment = os.environ | {"PYTHONPATH": str(ROOT), "OMP_NUM_THREADS": "1"}
    nbclient.NotebookClient(notebook, timeout=600).execute(cwd=tmp_path, env=environment)
    for cell in cells:
        assert_promised_verdicts(cell.source, "".join(out.get("text", "") for out in cell.outputs))
    certificate = nv.load(tmp_path / "pendulum.json")
    assert certificate.guarantee == "proved" and 0 < certificate.trusted_cells < len(
        certificate.cells
    )


def test_the_reference_has_every_name_and_default(site):
    page = (site / "api.html").read_text("utf-8")
    for name in nv.__all__:
        entry = page.partition(f'<h3 id="torchnodev.{name}"')[2].partition("<h3")[0]
        text, value = html.unescape(re.sub(r"<[^>]*>", "", entry)), getattr(nv, name)
        assert text, name
        if not value.__module__.startswith(("torchnodev.errors", "torchnodev.results")):
            for key, parameter in inspect.signature(value).parameters.items():
                if parameter.default is not parameter.empty:
                    assert re.search(rf"\b{key}: [^=]* = ", text), (name, key)


def test_the_readme_links_to_files():
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[0].read_text("utf-8"))
    assert targets and [target for target in targets if not (ROOT / target).exists()] == []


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
