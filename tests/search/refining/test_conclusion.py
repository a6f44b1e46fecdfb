import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.problems import BELOW, HILLS_BOX, hills
from torchnodev.results.provenance import describe_model
from torchnodev.version import installed_version

WIDE_BOX = nv.Interval.around(torch.zeros(1, 100), 0.1)


def test_a_result_names_its_model_weights_and_version(tmp_path):
    model, path = nn.Linear(2, 2), tmp_path / "weights.pt"
    torch.save(model.state_dict(), path)
    nv.load_weights(model, path)
    result = nv.verify(model, HILLS_BOX, nv.Inside(-9, 9))
    assert result.model == describe_model(model) and result.model.weights_file == str(path)
    assert result.torchnodev_version == installed_version()


@pytest.mark.parametrize(
    ("arguments", "method", "decided_by"),
    [
        ((hills, HILLS_BOX, BELOW), "auto", "zonotope"),
        ((hills, HILLS_BOX, nv.Inside(-9, 9)), "interval", "interval"),
        ((hills, HILLS_BOX, nv.Inside(-9, 0)), "auto", "attack"),
        ((torch.relu, WIDE_BOX, nv.Inside(-1, 1)), "auto", "crown"),
        ((nv.ODEBlock(torch.tanh, 0.1), WIDE_BOX, nv.Inside(-1, 1)), "auto", "interval"),
    ],
)
def test_a_result_names_the_method_that_decided(arguments, method, decided_by):
    result = nv.verify(*arguments, method=method)
    assert result.verdict != "UNKNOWN" and (result.method, result.decided_by) == (
        method,
        decided_by,
    )


def test_auto_names_zonotopes_where_boxes_were_not_enough():
    block = nv.ODEBlock(torch.tanh, 0.1)
    result = nv.verify(lambda x: block(x) - x, WIDE_BOX, nv.Inside(-0.05, 0.05))
    assert result and result.decided_by == "zonotope"
