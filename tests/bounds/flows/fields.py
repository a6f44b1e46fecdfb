"""Fields to enclose: random ones from each operation, and ones whose flow has a closed form."""

import mpmath
import torch
import torch.nn.functional as F
from torch import nn

import torchnodev as nv

OPERATIONS = {
    "tanh": torch.tanh,
    "sigmoid": torch.sigmoid,
    "relu": F.relu,
    "leaky_relu": lambda z: F.leaky_relu(z, 0.2),
    "elu": F.elu,
    "softplus": F.softplus,
    "silu": F.silu,
    "gelu": F.gelu,
    "sin": torch.sin,
    "cos": torch.cos,
    "exp": lambda z: torch.exp(-z * z),
    "log": lambda z: torch.log(2 + z**2),
    "sqrt": lambda z: torch.sqrt(1 + z * z),
    "cube": lambda z: 0.3 * z**3,
    "power": lambda z: (2 + z.sin()) ** -1.5,
    "product": lambda z: z * z.flip(-1),
    "division": lambda z: z / (2 + z.roll(1, -1).cos()),
    "abs": torch.abs,
    "clamp": lambda z: z.clamp(-0.2, 0.3),
    "rearranged": lambda z: torch.cat([z[..., 3:].tanh(), z[..., [2, 0, 1]]], -1),
    "affine": lambda z: z / 3,
}


def random_field(names, size=3):
    layers = [nn.Linear(size if i == 0 else 6, 6).double() for i in range(len(names))]
    last = nn.Linear(6, size).double()

    def field(t, x):
        for layer, name in zip(layers, names, strict=True):
            x = OPERATIONS[name](layer(x))
        return 2 * last(x)

    return field


def random_box(radius, size=3):
    return nv.Interval.around(torch.randn(size, dtype=torch.float64) / 2, radius)


CLOSED_FORMS = {
    "decay": (lambda t, x: -x, lambda x, t: x * mpmath.exp(-t)),
    "forced": (lambda t, x: t - x, lambda x, t: (x + 1) * mpmath.exp(-t) + t - 1),
    "square": (lambda t, x: x * x, lambda x, t: x / (1 - x * t)),
    "cube": (lambda t, x: -(x**3), lambda x, t: x / mpmath.sqrt(1 + 2 * x * x * t)),
    "logistic": (lambda t, x: x * (1 - x), lambda x, t: x / (x + (1 - x) * mpmath.exp(-t))),
    "exp": (lambda t, x: torch.exp(-x), lambda x, t: mpmath.log(mpmath.exp(x) + t)),
    "sin": (lambda t, x: x.sin(), lambda x, t: 2 * mpmath.atan(mpmath.tan(x / 2) * mpmath.exp(t))),
    "tanh": (lambda t, x: x.tanh(), lambda x, t: mpmath.asinh(mpmath.sinh(x) * mpmath.exp(t))),
    "sqrt": (lambda t, x: x.sqrt(), lambda x, t: (mpmath.sqrt(x) + t / 2) ** 2),
    "reciprocal": (lambda t, x: 1 / x, lambda x, t: mpmath.sqrt(x * x + 2 * t)),
    "relu": (lambda t, x: x.relu(), lambda x, t: x * mpmath.exp(t)),
    "periodic": (lambda t, x: x * t.cos(), lambda x, t: x * mpmath.exp(mpmath.sin(t))),
}
