import copy
import dataclasses
import pickle

import pytest
import torch
from torch import nn

import torchnodev as nv
from torchnodev.search.refining import illustration
from torchnodev.search.verifier import Verifier


def decay():
    field = nn.Linear(1, 1).double()
    field.load_state_dict({"weight": -torch.ones(1, 1), "bias": torch.zeros(1)})
    return nv.ODEBlock(field), nv.Interval([1.0], [2.0])


def saved(result, path):
    result.save(path)
    return nv.load(path)


@pytest.mark.parametrize(
    "passed",
    [
        lambda result, path: result,
        lambda result, path: pickle.loads(pickle.dumps(result)),
        lambda result, path: copy.deepcopy(result),
        lambda result, path: dataclasses.replace(result),
        saved,
    ],
)
def test_it_shows_the_model_as_it_was_verified(passed, tmp_path):
    model, box = decay()
    result = nv.verify(model, box, nv.Always(nv.Inside(lower=0.5)))
    for tensor in (*model.parameters(), box.lower, box.upper):
        tensor.data.add_(5)
    with torch.inference_mode(), torch.autocast("cpu"):
        result = passed(result, tmp_path / "result.json")
        tube, times, runs = result.tube, result.sample_times, result.sample_trajectories
    assert result.verdict == "FALSIFIED" and result.tube is tube
    torch.testing.assert_close(runs[0, :, 0], 1.5 * (-times).exp(), atol=1e-5, rtol=0)
    for found, start, time in ((tube.states.lower, 1, 1), (tube.states.upper, 2, 0)):
        expected = start * (-tube.times[:, time]).exp()
        torch.testing.assert_close(found[:, 0], expected, atol=0.05, rtol=0)


def test_nothing_is_computed_unasked_and_a_failure_leaves_the_verdict(monkeypatch):
    calls = []

    def fail(*arguments):
        calls.append(arguments)
        raise RuntimeError

    monkeypatch.setattr(illustration, "sample_trajectories", fail)
    monkeypatch.setattr(Verifier, "tube", fail)
    result = nv.verify(*decay(), nv.Always(nv.Inside(lower=0.5)))
    assert "FALSIFIED" in str(result) and not calls
    assert result.sample_times is None and result.sample_trajectories is None
    assert result.tube.states.upper.isinf().all() and len(calls) == 2
