import torch
from torch import nn

import torchnodev as nv
from tests.bounds.flows.fields import random_box


def test_an_affine_block_is_fused_with_its_neighbours():
    model = nn.Sequential(nn.Linear(3, 5), nv.ODEBlock(nn.Linear(5, 5)), nn.Linear(5, 2)).double()
    box = random_box(0.3)
    corners = torch.cartesian_prod(*torch.stack([box.lower, box.upper], 1))
    enclosure = nv.reach(model, box, method="interval")
    assert torch.allclose(enclosure.lower, model(corners).amin(0), atol=1e-6)
    assert torch.allclose(enclosure.upper, model(corners).amax(0), atol=1e-6)


def test_cancellation_is_enclosed():
    for method in ("interval", "zonotope"):
        enclosure = nv.reach(lambda x: (x + 1e8) - 1e8, nv.Interval([1e-9], [1e-9]), method=method)
        assert enclosure.lower.item() <= 1e-9 <= enclosure.upper.item()
