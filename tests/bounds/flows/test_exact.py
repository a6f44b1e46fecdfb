"""Enclosures of points and tiny boxes, which are narrow enough to show a missing term."""

import pytest
import torch

import torchnodev as nv
from tests.arithmetic.functions.exact import mp
from tests.bounds.flows.exact import KINK, KINKED, SINE, SMOOTH, SQUARE, evenly
from tests.bounds.flows.one_call import enclose


@pytest.mark.parametrize("times", [[3.0], evenly(3.0, 23)], ids=["one time", "many times"])
@pytest.mark.parametrize("name", [*SMOOTH, *KINKED])
def test_exact_solutions_are_enclosed_with_no_tolerance(name, times):
    flow = (SMOOTH | KINKED)[name]
    start = [0.3, 0.8][: flow.field.__code__.co_argcount - 1]
    boxes = nv.Interval([start, start], [start, [x + 1e-12 for x in start]])
    for box, enclosure in zip(boxes, flow.enclose(boxes, times), strict=True):
        assert not flow.escapes(box, times, enclosure)
        assert (enclosure.upper - enclosure.lower).max() < (1e-9 if name in SMOOTH else 0.03)


@pytest.mark.parametrize("radius", [1e-12, 0.1])
@pytest.mark.parametrize("flow", [SINE, SQUARE, KINK], ids=["smooth", "square", "kinked"])
@pytest.mark.parametrize("size", [20, 40])
def test_copies_of_a_scalar_flow_are_enclosed_among_many_states(size, flow, radius):
    """A scalar flow keeps the order of its starts, so the box's ends give the true range."""
    box = nv.Interval.around(torch.linspace(0.11, 0.7, size, dtype=torch.float64), radius)
    enclosure = enclose(nv.ODEBlock(lambda t, x: flow.field(t, x)[0], 0.5), box)
    ends = (end.tolist() for end in (*enclosure.box(), *box.box()))
    for low, high, *starts in zip(*ends, strict=True):
        (least,), (greatest,) = (flow.solution(mp.mpf(0.5), mp.mpf(x)) for x in starts)
        assert low <= least <= greatest <= high
        assert high - low < 1.3 * (greatest - least) + (0.03 if flow is KINK else 1e-6)
