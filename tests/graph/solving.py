"""A field with a box and a point, and torchdiffeq as the solver of a graph's flows."""

import torch
from torch import nn
from torchdiffeq import odeint

from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.evaluation import output_value

BOX = Box(torch.tensor([[0.2, -0.6]]).double(), torch.tensor([[0.4, -0.3]]).double())
POINT = torch.tensor([[0.9, 0.5]], dtype=torch.float64)
TIGHT = {"rtol": 1e-9, "atol": 1e-9}


def times(*values):
    return torch.tensor(values, dtype=torch.float64)


def solver(flow, states):
    span = times(flow.start, flow.end)
    return odeint(lambda t, x: output_value(flow.field, x), states, span, **TIGHT)[-1]


class Field(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.utils.parametrizations.weight_norm(nn.Linear(3, 2)).double()

    def forward(self, t, x):
        return self.layer(torch.cat([torch.ones_like(x[:, :1]) * t, x], 1)).tanh()
