"""One call of the method `zonotope`, with no guard and no splitting."""

import torch

import torchnodev as nv
from tests.deadlines import CountedDeadline
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.graph.tracer import trace


def enclose(model, boxes, deadline=None):
    """The flattened outputs' bounds over a one-dimensional Interval, or over each of its rows."""
    cells = Box(*(torch.atleast_2d(end).double() for end in boxes.box()))
    with torch.no_grad():
        method = ZonotopeMethod(trace(model, cells.take([0])), cells.lower)
        bounds = nv.Interval.enclosing(method.bound(cells, deadline or CountedDeadline()).box)
    return bounds if len(boxes.shape) > 1 else bounds[0]
