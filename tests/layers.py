"""Parts to build test networks from."""

from torch import nn


class Function(nn.Module):
    """Computes `function(x, *parts)`, and owns the parts."""

    def __init__(self, function, *parts):
        super().__init__()
        self.function, self.parts = function, nn.ModuleList(parts)

    def forward(self, x):
        return self.function(x, *self.parts)


def residual(inner):
    return Function(lambda x, inner: x + inner(x), inner)


def small_network(inputs=2, activation=nn.Tanh):
    return nn.Sequential(nn.Linear(inputs, 6), activation(), nn.Linear(6, 2))
