"""Resuming `unfinished_report_version_1.json`, which release f3c3a28 wrote of `classifier()`."""

import json
import shutil
from dataclasses import replace

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.paths import STORED

FILE = STORED / "unfinished_report_version_1.json"
IMAGES = torch.tensor([[0.9, 0.1], [0.2, 0.8], [0.53, 0.47], [0.1, 0.9], [0.3, 0.7], [0.8, 0.3]])
DATA, EPS = (IMAGES, [0, 0, 0, 1, 1, 0]), 0.05
VERDICTS = ["SAFE", "FALSIFIED", "FALSIFIED", "SAFE", "SAFE", "SAFE"]


def classifier(gain=1.0):
    field = nn.Linear(2, 2, bias=False)
    field.weight.data = gain * torch.tensor([[0.5, -0.25], [-0.25, 0.5]])
    return nv.ODEBlock(nn.Sequential(field, nn.Tanh()))


@pytest.fixture
def of_another_graph(tmp_path):
    """With a false verdict too, which a run that trusted the file would keep."""
    data = json.loads(FILE.read_text())
    data["fingerprint"], data["samples"]["outcome"][2] = "0" * 64, "certified"
    (tmp_path / "run.json").write_text(json.dumps(data))
    return tmp_path / "run.json"


def test_it_resumes(tmp_path):
    stored, path = nv.load(FILE), shutil.copy(FILE, tmp_path)
    assert stored.unfinished and stored.certified and stored.model is None
    assert nv.evaluate(classifier(), DATA, EPS, resume=path, save=path).verdicts == VERDICTS
    assert nv.load(path).model.name == "ODEBlock"


def test_with_another_graph_its_verdicts_are_found_again(of_another_graph):
    report = nv.evaluate(classifier(), DATA, EPS, resume=of_another_graph)
    assert report.verdicts == VERDICTS and "found again" in str(report)
    unproved = nv.evaluate(classifier(), DATA, EPS, resume=of_another_graph, budget=0)
    assert (unproved.certified, unproved.guarantee, unproved.counterexamples) == (0, None, ())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model": classifier(3)}, "another model"),
        ({"model": lambda x: -x}, "another model"),
        ({"data": (IMAGES.flip(0), DATA[1])}, "Sample 0 is not"),
        ({"eps": 0.1}, "another eps"),
    ],
)
def test_what_is_evidently_another_is_refused_and_the_file_kept(of_another_graph, change, message):
    given, text = {"model": classifier(), "data": DATA, "eps": EPS}, of_another_graph.read_text()
    with pytest.raises(nv.SpecificationError, match=message):
        nv.evaluate(**given | change, resume=of_another_graph, save=of_another_graph)
    assert of_another_graph.read_text() == text


def test_a_report_of_another_version_is_judged_by_its_weights():
    report = nv.evaluate(classifier(), DATA, EPS, budget=0)
    older = replace(report, fingerprint="", torchnodev_version="0.0.1")
    assert "found again" in str(nv.evaluate(classifier(), DATA, EPS, resume=older))
    with pytest.raises(nv.SpecificationError, match="another model"):
        nv.evaluate(classifier(1.0001), DATA, EPS, resume=older)
