"""Tensors, boxes and layers to trace operations with."""

import torch

from torchnodev.arithmetic.rounding import Box


def fixed(*shape):
    return torch.arange(1.0, 1 + torch.Size(shape).numel()).double().sin().view(shape)


def box(*shape):
    return Box(fixed(*shape) - 0.5, fixed(*shape) + 0.5)


def batch_norm(layer):
    layer.running_mean.normal_()
    layer.running_var.uniform_(0.5, 2)
    return layer
