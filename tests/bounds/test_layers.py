"""Every kind of layer in every method: the bound holds sampled outputs, and is of use."""

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.layers import Function, residual
from tests.sampling import contains
from torchnodev.bounds.table import METHODS


def trained(norm):
    for values in norm.running_mean, norm.weight.data, norm.bias.data:
        values.normal_()
    norm.running_var.uniform_(0.5, 2)
    return norm


def block(*layers):
    return nv.ODEBlock(nn.Sequential(*layers), t=0.5, rtol=1e-10, atol=1e-11)


def tanh_block(size):
    return block(nn.Linear(size, size), nn.Tanh())


MEAN, DEVIATION = torch.tensor([0.4, 0.5]).view(2, 1, 1), torch.tensor([0.2, 0.3]).view(2, 1, 1)
LINE, IMAGE, VECTOR = (2, 7), (2, 4, 4), (4,)
LAYERS = {
    "conv1d": (LINE, lambda: [nn.Conv1d(2, 3, 3, stride=2, padding=1)]),
    "conv2d": (IMAGE, lambda: [nn.Conv2d(2, 3, (3, 2), stride=2, padding=1)]),
    "groups": (IMAGE, lambda: [nn.Conv2d(2, 4, 3, groups=2)]),
    "dilation": (IMAGE, lambda: [nn.Conv2d(2, 2, 2, dilation=2, padding="same")]),
    "circular conv": (IMAGE, lambda: [nn.Conv2d(2, 1, 3, padding=1, padding_mode="circular")]),
    "transposed 1d": (LINE, lambda: [nn.ConvTranspose1d(2, 2, 3, 2, groups=2, dilation=2)]),
    "transposed 2d": (IMAGE, lambda: [nn.ConvTranspose2d(2, 1, 3, 2, 1, output_padding=1)]),
    "batch norm 1d": (LINE, lambda: [trained(nn.BatchNorm1d(2))]),
    "batch norm 2d": (IMAGE, lambda: [trained(nn.BatchNorm2d(2))]),
    "average 1d": (LINE, lambda: [nn.AvgPool1d(3, 2, ceil_mode=True)]),
    "average 2d": (IMAGE, lambda: [nn.AvgPool2d(3, 2, 1, count_include_pad=False)]),
    "adaptive average": (IMAGE, lambda: [nn.AdaptiveAvgPool2d((3, 1))]),
    "adaptive max": (IMAGE, lambda: [nn.AdaptiveMaxPool2d((3, 1))]),
    "max 1d": (LINE, lambda: [nn.MaxPool1d(2, ceil_mode=True)]),
    "max 2d": (IMAGE, lambda: [nn.MaxPool2d(3, 2, 1)]),
    "constant padding": (IMAGE, lambda: [nn.ConstantPad2d((1, 0, -1, 1), 0.3)]),
    "mirrored padding": (LINE, lambda: [nn.ReflectionPad1d(2), nn.ReplicationPad1d(1)]),
    "dropout": (IMAGE, lambda: [nn.Dropout(), nn.Dropout2d()]),
    "residual": (IMAGE, lambda: [residual(nn.Sequential(nn.Conv2d(2, 2, 3, 1, 1), nn.ReLU()))]),
    "normalisation": (IMAGE, lambda: [Function(lambda x: (x - MEAN) / DEVIATION)]),
    "convolutional block": (LINE, lambda: [block(nn.Conv1d(2, 2, 3, padding=1))]),
    "blocks": (
        VECTOR,
        lambda: [nv.LinearODEBlock(4, 2), nn.ReLU(), nn.Linear(4, 3), tanh_block(3), tanh_block(3)],
    ),
    "skip round a block": (VECTOR, lambda: [nn.Linear(4, 3), nn.Tanh(), residual(tanh_block(3))]),
    "wide and local": (
        (1, 12, 12),
        lambda: [nn.Conv2d(1, 3, 3), nn.ReLU(), nn.MaxPool2d(2), nn.ConvTranspose2d(3, 1, 2)],
    ),
}


def check(model, shape, method, looseness):
    """Each output is sampled at random, and at the two corners that its gradient points to."""
    model, radius = model.double().eval(), 0.02
    centre = torch.randn(1, *shape, dtype=torch.float64) / 2
    signs = torch.autograd.functional.jacobian(lambda x: model(x)[0], centre)[:, 0].sign()
    shifts = torch.cat([signs, -signs, torch.rand(100, *shape) * 2 - 1])
    with torch.no_grad():
        values = model(centre + radius * shifts)
        enclosure = nv.reach(model, nv.Interval.around(centre, radius), method=method)
    assert contains(enclosure, values, 1e-7 if method == "ctmm" else 1e-9)
    assert 2 * enclosure.radius.sum() < looseness * (values.amax(0) - values.amin(0)).sum()


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", LAYERS)
def test_layers(name, method):
    shape, layers = LAYERS[name]
    model = nn.Sequential(*layers(), nn.Tanh(), nn.Flatten()).eval()
    model.append(nn.Linear(model(torch.zeros(1, *shape)).shape[1], 3))
    has_boxes = method in ("interval", "ctmm") or (method.startswith("box") and "block" in name)
    check(model, shape, method, 12 if has_boxes else 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("last", [nn.Softmax, nn.LogSoftmax])
def test_a_final_softmax(last, method):
    check(nn.Sequential(nn.Linear(4, 3), last(-1)), VECTOR, method, 5)
