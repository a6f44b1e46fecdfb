# ruff: noqa: NPY002
import random

import numpy as np
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchnodev as nv
from tests.search.datasets.linear import EPS, truth
from torchnodev.search.datasets import dataset


@pytest.mark.parametrize(
    "form",
    [
        TensorDataset,
        lambda x, y: DataLoader(TensorDataset(x, y), batch_size=5),
        lambda x, y: zip(x.split(7), y.split(7), strict=True),
        lambda x, y: list(zip(x.split(12), y.split(12), strict=True)),
        lambda x, y: list(zip(x, y.tolist(), strict=True)),
        lambda x, y: (x.double().numpy(), y.tolist()),
    ],
)
def test_every_form_of_data_gives_the_same(case, form, monkeypatch):
    monkeypatch.setattr(dataset, "_CHUNK_SAMPLES", 10)
    model, images, labels = case
    report = nv.evaluate(model, form(images, labels), EPS, refine=False)
    expected = [v.replace("FALSIFIED", "UNKNOWN") for v in truth(*case)[3:]]
    assert report.verdicts == ["FALSIFIED"] * 3 + expected


def test_data_are_streamed_and_the_random_state_is_kept(case, monkeypatch):
    monkeypatch.setattr(dataset, "_CHUNK_SAMPLES", 4)
    read, ahead = [], []

    def batches():
        for batch in DataLoader(TensorDataset(*case[1:]), shuffle=True):
            read.append(random.random() + np.random.rand())
            yield batch

    def note(report):
        ahead.append(len(read) - report.total + report.unfinished)

    before = torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2]
    assert nv.evaluate(case[0], batches(), EPS, refine=False, progress=note).total == 24
    assert before == (torch.get_rng_state().tolist(), random.getstate(), np.random.get_state()[2])
    assert max(ahead) <= 4
