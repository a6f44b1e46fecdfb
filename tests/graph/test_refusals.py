"""A model's own failure is blamed on its real cause."""

import pytest
import torch
import torchdiffeq
from torch import nn

import torchnodev as nv

BOX = nv.Interval([0.0, 0.0], [1.0, 1.0])


def too_large(x):
    if x.sum() > -1:
        raise ValueError("The input is too large")
    return x


def takes_three(x):
    assert x.shape[-1] == 3
    return x


def fails_behind_a_batch_axis(x):
    return {"x": x[:, 0]}["y"]


@pytest.mark.parametrize(
    ("model", "hint"),
    [
        (nn.Linear(3, 1), "the shape that"),
        (nn.Conv2d(1, 1, 1), "the shape that"),
        (takes_three, "the shape that"),
        (lambda x: x[..., 2], "the shape that"),
        (too_large, "runs by itself"),
        (fails_behind_a_batch_axis, "KeyError.*runs by itself"),
        (lambda x: x.missing, "runs by itself"),
        (lambda x, y: x, "each argument"),
        (lambda x: x.float() @ torch.eye(2).double(), "one dtype"),
        (lambda x: torch.autograd.grad(x.detach().sum(), x)[0], "enable_grad"),
        (lambda x: torch.distributions.Normal(0, -x).log_prob(x), "distribution is defined"),
    ],
)
def test_the_shape_is_blamed_only_where_it_is_the_cause(model, hint):
    with pytest.raises(nv.SpecificationError, match=hint) as caught:
        nv.reach(model, BOX)
    assert ("Give the box the shape" in str(caught.value)) == (hint == "the shape that")


def test_a_torchdiffeq_that_is_too_old(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(torchdiffeq, "__version__", "0.2.3")
        with pytest.raises(nv.TorchNODEVError, match=r"0\.2\.3 is too old.*pip install"):
            nv.reach(torch.tanh, BOX)
    assert nv.reach(torch.tanh, BOX).upper.isfinite().all()
