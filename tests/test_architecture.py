"""The architecture page is true: its files and functions exist, and its sizes are right."""

import re

import pytest

from tests.paths import ROOT, manual

PACKAGE = ROOT / "torchnodev"
PAGE = manual("architecture.md")
TRUSTED = re.findall(r"^\| `(\w+)` \| ([\d,]+) \|(.*)\|$", PAGE, re.MULTILINE)


def trusted_lines(folder, exceptions):
    left_out = [PACKAGE / folder / name for name in re.findall(r"`([\w/.]+)`", exceptions)]
    assert [path for path in left_out if not path.exists()] == []
    files = (PACKAGE / folder).rglob("*.py")
    trusted = [file for file in files if not any(map(file.is_relative_to, left_out))]
    return sum(len(file.read_text("utf-8").splitlines()) for file in trusted)


def test_every_folder_that_a_proof_imports_is_listed():
    listed, sources = {row[0] for row in TRUSTED}, ""
    for folder in listed:
        sources += "".join(file.read_text("utf-8") for file in (PACKAGE / folder).rglob("*.py"))
    imported = set(re.findall(r"from torchnodev\.(\w+)", sources))
    assert "proof" in listed
    # The modules in `nn` are part of the user's model.
    assert {name for name in imported if (PACKAGE / name).is_dir()} - {"nn"} == listed


@pytest.mark.parametrize(("folder", "stated", "exceptions"), TRUSTED, ids=[r[0] for r in TRUSTED])
def test_the_trusted_core_has_its_stated_size(folder, stated, exceptions):
    stated = int(stated.replace(",", ""))
    assert trusted_lines(folder, exceptions) == pytest.approx(stated, rel=0.05)


def test_the_named_files_and_functions_exist():
    files = re.findall(r"`((?:tests|arithmetic|graph|properties|bounds|proof|search)/\S+)`", PAGE)
    assert [f for f in files if not ((PACKAGE / f).exists() or (ROOT / f).exists())] == []
    places = re.findall(r"`(\w+)`\s+in\s+`([\w/]+\.py)`", PAGE)
    assert len(places) > 10
    for name, file in places:
        assert re.search(rf"(def|class) {name}\b", (PACKAGE / file).read_text("utf-8")), name
