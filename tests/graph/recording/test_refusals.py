"""What the recorder refuses by itself, with no comparison of the graph and the model."""

import contextlib
import copy
import math
from pathlib import Path

import pytest
import torch
from torch.nn import functional as F
from torchdiffeq import odeint, odeint_event

from tests.graph.inputs import BOX, SPAN
from torchnodev.errors import UnsupportedModelError
from torchnodev.graph import builder
from torchnodev.graph.tracer import trace


def swallows(x):
    with contextlib.suppress(Exception):
        return x * x[0].item()
    return x


def sets_data(x):
    y = torch.zeros_like(x)
    y.data = x
    return y


def keeps_the_fields_value(x):
    seen = []
    odeint(lambda t, y: seen.append(y.sin()) or y, x, SPAN)
    return seen[-1]


class InNumpy(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(x.numpy() ** 2)


@pytest.mark.parametrize(
    ("model", "cause"),
    [
        (lambda x: x * x[0].item(), "`item`"),
        (lambda x: x * float(x[0]), "__float__"),
        (lambda x: x * math.sin(x[0]), "__float__"),
        (lambda x: x * x.tolist()[0], "tolist"),
        (lambda x: torch.tensor(x.detach().numpy()), "numpy"),
        (lambda x: torch.tensor([x[1], -x[0]]), "torch.stack"),
        (lambda x: torch.as_tensor(data=[[x[1], 1.0]]), "as_tensor"),
        (lambda x: torch.Tensor([x[1], x[0]]), "leaves torch"),
        (lambda x: x.new_tensor([x[1], x[0]]), "new_tensor"),
        (lambda x: torch.full((2,), x[0]), "leaves torch"),
        (lambda x: copy.deepcopy(x), "deepcopy"),
        (lambda x: x[x > 0], "mask"),
        (lambda x: x[x.max(0).indices], "indices"),
        (lambda x: x.half().float(), "float16"),
        (lambda x: x.long(), "int64"),
        (lambda x: torch.zeros(2, dtype=torch.int32).copy_(x), "int32"),
        (lambda x: x.view(torch.int64) + 1, "bits"),
        (lambda x: x * 1j, "`mul`"),
        (lambda x: x.lgamma(), "lgamma"),
        (lambda x: x.div(2, rounding_mode="floor"), "jumps"),
        (lambda x: x.scatter(0, torch.tensor([0]), 2.0, reduce="multiply"), "scatter"),
        (lambda x: x + torch.randn(2), "random"),
        (lambda x: F.dropout(x), "eval mode"),
        (lambda x: F.batch_norm(x[:, None], None, None, training=True), "statistics"),
        (lambda x: x.expand(10**6, 10**6, 2).sin(), "limit"),
        (lambda x: x.repeat(10**12), "limit"),
        (lambda x: x.repeat(10**5)[:, None] * x.repeat(10**5), "limit"),
        (lambda x: x.repeat(10**5)[:, None] + x.repeat(10**5), "limit"),
        (lambda x: odeint(lambda t, y: y * math.cos(t), x, SPAN), "on t"),
        (lambda x: odeint(lambda t, y: y.relu_(), x, SPAN), "overwrites"),
        (lambda x: odeint(lambda t, y: x.add_(y), x * 2, SPAN), "overwrites"),
        (lambda x: odeint(lambda t, y: y, x, x), "times of a solve"),
        (lambda x: odeint(lambda t, y: y, x, SPAN, method="implicit_adams"), "implicit_adams"),
        (lambda x: odeint(lambda t, y: odeint(lambda s, z: z, y, SPAN)[1], x, SPAN), "of its own"),
        (lambda x: odeint_event(lambda t, y: y, x, SPAN[0], event_fn=lambda t, y: y[0]), "event"),
        (lambda x: odeint(lambda t, y: y, x, SPAN, event_fn=lambda t, y: t - 1), "event"),
        (swallows, r"(?s)item.*return x \* x\[0\].item\(\)"),
        (sets_data, "data"),
        (lambda x: keeps_the_fields_value(x) + 1, "left behind"),
        (InNumpy.apply, "numpy"),
    ],
)
def test_refusals_name_the_cause_and_the_line(model, cause):
    with pytest.raises(UnsupportedModelError, match=cause) as caught:
        trace(model, BOX, check=False)
    assert f'{Path(__file__).name}", line' in str(caught.value)


def test_the_node_limit(monkeypatch):
    monkeypatch.setattr(builder, "MAX_NODES", 50)
    with pytest.raises(UnsupportedModelError, match="limit of 50 nodes"):
        trace(lambda x: odeint(lambda t, y: y, x, torch.arange(99.0), method="euler"), BOX)
