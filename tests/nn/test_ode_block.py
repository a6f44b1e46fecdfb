import functools
import math

import numpy as np
import pytest
import torch
from torch import nn

from torchnodev import ODEBlock, SpecificationError

ONE = torch.ones(1, dtype=torch.float64)


class WithTime(nn.Module):
    def forward(self, t, x):
        return 2 * t * x


class WithoutTime(nn.Module):
    def forward(self, x, rate: float = 1.0):
        return rate * x


class CallableObject:
    def __call__(self, s, y, unused=None):
        return 2 * s * y


# Every field here takes 1 to e over [0, 1].
@pytest.mark.parametrize(
    "field",
    [
        WithTime(),
        WithTime().forward,
        WithoutTime(),
        CallableObject(),
        nn.Sequential(nn.ReLU()),
        torch.abs,
        nn.functional.relu,
        lambda x: x,
        lambda t, x=None: 2 * t * x,
        functools.partial(lambda rate, t, x: rate * t * x, 2),
        functools.partial(lambda x, rate: rate * x, rate=1),
    ],
)
def test_a_field_is_called_as_its_signature_says(field):
    assert ODEBlock(field)(ONE).item() == pytest.approx(math.e, rel=1e-6)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("field", [WithTime(), WithoutTime()])
def test_scripted_fields(field):
    assert ODEBlock(torch.jit.script(field))(ONE).item() == pytest.approx(math.e, rel=1e-6)


@pytest.mark.parametrize(
    ("t", "span"),
    [(2, 2), ((1, -1), -2), ([0.5, 1], 0.5), (0, 0), (torch.tensor(2.0), 2), (np.array([1, 2]), 1)],
)
def test_times(t, span):
    assert ODEBlock(lambda x: -x, t)(ONE).item() == pytest.approx(math.exp(-span), rel=1e-6)


def test_the_end_time_is_not_rounded_to_float32():
    block = ODEBlock(torch.ones_like, 0.2, method="euler").float()
    assert block(0 * ONE).item() == 0.2
    assert block(torch.zeros(3, 1)).dtype == torch.float32


def test_options_reach_the_solver():
    block = ODEBlock(lambda x: x, method="euler", options={"step_size": 0.5})
    assert block(ONE).item() == 1.5**2


def test_the_field_is_trained():
    block = ODEBlock(nn.Linear(2, 2))
    block(torch.ones(4, 2)).sum().backward()
    assert list(block.state_dict()) == ["field.weight", "field.bias"]
    assert block.field.weight.grad.abs().min() > 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"field": lambda x, t: x}, "time must come first"),
        ({"field": lambda t, x, u: x}, "neither"),
        ({"field": lambda *arguments: 0}, "neither"),
        ({"field": WithTime}, "instance"),
        ({"t": math.nan}, "finite"),
        ({"t": (0, 1, 2)}, "pair"),
        ({"t": nn.Parameter(torch.tensor(1.0))}, "does not learn"),
        ({"step_size": 0.1}, "no option 'step_size'"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(SpecificationError, match=message):
        ODEBlock(**{"field": torch.sin, **arguments})
