"""Tensors that share memory, or take over the address of one that was freed."""

import pytest
import torch

from tests.graph.inputs import BOX, POINT
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph.builder import Builder
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.tracer import trace


def writing(write):
    def model(x):
        y = x[:, None] * torch.arange(1.0, 5.0)
        write(y)
        return y

    return model


@pytest.mark.parametrize(
    "write",
    [
        lambda y: y[:, 1:].copy_(y[:, :-1]),
        lambda y: y[:, 1:].add_(y[:, :-1]),
        lambda y: y[:, :3].sub_(y[:, :1]),
        lambda y: torch.mul(y[:, :2], 2, out=y[:, 1:3]),
        lambda y: y[:, :2].copy_(y[:, :2].T),
    ],
)
def test_a_write_over_what_it_reads_is_refused(write):
    with pytest.raises(UnsupportedModelError, match=r"(?s)memory that it also reads.*lambda y"):
        trace(writing(write), BOX, check=False)


@pytest.mark.parametrize(
    "write",
    [
        lambda y: y[:, 1:].copy_(y[:, :-1].clone()),
        lambda y: y[:, ::2].add_(y[:, 1::2]),
        lambda y: y[:, 1:].mul_(y[:, 1:]),
    ],
)
def test_views_that_are_apart_or_the_same_are_followed(write):
    model = writing(write)
    torch.testing.assert_close(output_value(trace(model, BOX), POINT)[0], model(POINT[0]).flatten())


def test_a_weight_at_the_address_of_an_earlier_one_has_its_own_values():
    builder, memory = Builder(torch.device("cpu"), False), torch.ones(2, 2)
    first = memory.detach()
    builder.weight(first)
    first.data = first.clone()
    assert builder.weight(memory.fill_(2)).tolist() == [[2, 2], [2, 2]]
