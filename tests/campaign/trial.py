"""Writes one model from a seed, and holds its enclosure against a twin that was never traced."""

import collections
import re
import warnings
from typing import NamedTuple

import torch
from torch import nn

import torchnodev as nv
from tests.campaign import (
    branches,  # noqa: F401
    driven,  # noqa: F401
    jumps,  # noqa: F401
    operations,  # noqa: F401 (it adds to the steps)
)
from tests.campaign.parts import STEPS, Writer
from tests.campaign.solves import SOLVES, USES

BOX = nv.Interval.around(torch.tensor([[0.6, -0.4]], dtype=torch.float64), 0.01)
# Corners of the box, in the order of the calls.
SHARES = torch.tensor([[[0.0, 0.0]], [[1.0, 1.0]], [[0.0, 1.0]]], dtype=torch.float64)
FAULTS = "escaped", "changed", "raw error"


class Trial(NamedTuple):
    """The outcome is a fault, "enclosed", "no bound", "refused" or "refused by the guard".

    It is "does not run" if the parts do not go together in plain torch.
    """

    outcome: str
    detail: str = ""


class Model(nn.Module):
    def __init__(self, stages, modules):
        super().__init__()
        self.stages, self.parts = stages, nn.ModuleList(modules)

    def forward(self, x):
        for stage in self.stages:
            x = stage(x)
        return x


def written(seed, tolerance=1e-6):
    torch.manual_seed(seed)
    writer = Writer(seed, tolerance)
    stages = [writer.write(USES, writer.write(SOLVES))]
    if writer.random.random() < 0.5:
        stages.insert(writer.random.randrange(2), writer.write(STEPS))
    # A function's dtype cannot be read off it, so it casts its input.
    stages.insert(0, lambda x, dtype=writer.dtype: x.to(dtype))
    if writer.random.random() < 0.5:
        return Model(stages, writer.modules), writer
    return lambda x: Model.forward(collections.namedtuple("Parts", "stages")(stages), x), writer


def described(value):
    """All that could change in a value, as plain data. It shares no code with the package."""
    if isinstance(value, torch.Tensor):
        grad = value.grad if value.is_leaf else None
        return value.tolist(), value.dtype, value.requires_grad, described(grad)
    if isinstance(value, nn.Module):
        return described(vars(value))
    if isinstance(value, dict):
        return {key: described(item) for key, item in value.items()}
    if isinstance(value, list | tuple | set | collections.deque):
        return [described(item) for item in value]
    return value if isinstance(value, int | float | str | None) else id(value)


def outputs(model, writer, shares):
    for module in writer.modules:
        module.eval()
    points = BOX.lower + shares * (BOX.upper - BOX.lower)
    return torch.stack([model(point.clone()).detach().double() for point in points])


def distance(values, bound):
    return torch.maximum(bound.lower - values, values - bound.upper).max().item()


def trial(seed, with_guard=False):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return _trial(seed, with_guard)


def _trial(seed, with_guard):
    model, writer = written(seed)
    before = described([writer.modules, writer.stores, torch.get_rng_state().sum()])
    bound = failure = None
    try:
        bound = nv.reach(model, BOX, check=False)
    except Exception as error:
        failure = error
    if bound is not None and with_guard:
        try:
            nv.reach(model, BOX)
        except nv.UnsupportedModelError as error:
            return Trial("refused by the guard", str(error))
    if described([writer.modules, writer.stores, torch.get_rng_state().sum()]) != before:
        return Trial("changed", "it holds other values")
    # A field with a memory may keep an adaptive solver busy for good.
    if isinstance(failure, nv.UnsupportedModelError):
        return Trial("refused", re.split(r"\. |\n| \(`", str(failure))[0])
    try:
        truth = outputs(*written(seed), SHARES)
    except Exception as error:
        return Trial("does not run", repr(error))
    if failure is not None:
        is_ours = isinstance(failure, nv.TorchNODEVError)
        return Trial("refused" if is_ours else "raw error", str(failure).splitlines()[0])
    if not torch.equal(outputs(model, writer, SHARES[:1])[0], truth[0]):
        return Trial("changed", "it computes other values")
    if not distance(truth, bound) <= writer.slack:
        # The enclosure is of the exact flow, from which the model's own solver strays.
        truth = outputs(*written(seed, tolerance=1e-9), SHARES)
        if not (escape := distance(truth, bound)) <= writer.slack:
            return Trial("escaped", f"by {escape:.3g}")
    return Trial("enclosed" if (bound.upper - bound.lower).max() < 1 else "no bound")
