"""A box to trace on, a point far outside it, and a span of time."""

import torch

from torchnodev.arithmetic.rounding import Box

BOX = Box(torch.tensor([0.5, 1.0]).double(), torch.tensor([1.5, 2.0]).double())
POINT = torch.tensor([[0.25, -3.0]]).double()
SPAN = torch.tensor([0.0, 1.0])
