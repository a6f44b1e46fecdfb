import itertools
import math
import sys
import time

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.sampling import points
from torchnodev.benchmarks.systems import SpiralNonlinear
from torchnodev.deadline import Deadline

SPIRAL = nv.ODEBlock(SpiralNonlinear())
BOX = nv.Interval.around([2.0, 0.0], 0.2)
TIGHT = nv.Inside([-0.7321, 1.4755], [-0.3706, 1.963])


def covers(cells, samples):
    inside = (cells.lower <= samples[:, None]) & (samples[:, None] <= cells.upper)
    return inside.all(2).any(1)


@pytest.mark.parametrize("split", ["naive", "influence"])
def test_verified_cells_tile_the_box(split):
    seen = []
    result = nv.verify(SPIRAL, BOX, TIGHT, split=split, progress=seen.append)
    assert result and result.guarantee == "proved" and result.semantics == "flow"
    assert result.stats.reach_calls == 2 * len(result.cells) - 1 > 1
    assert covers(result.cells, points(BOX)).all()
    assert (result.cells.upper - result.cells.lower).prod(1).sum() == pytest.approx(0.16)
    assert seen[-1].verified_fraction == result.verified_fraction == 1


def test_half_spaces_use_the_sets_shape():
    # The enclosing box's corner is far outside this half-space.
    rotation = nv.ODEBlock(lambda t, x: torch.stack([-x[1], x[0]]), math.pi / 4)
    result = nv.verify(rotation, nv.Interval([-1, -1], [1, 1]), nv.HalfSpaces([[1, 1]], [1.42]))
    assert result and result.stats.reach_calls == 1


def test_a_witness_violates_the_users_model():
    result = nv.verify(SPIRAL, BOX, nv.Inside([-3, 1.5], [0, 3]))
    assert result.verdict == "FALSIFIED" and not result
    assert covers(BOX[None], result.witness[None]).all()
    assert SPIRAL(result.witness)[1] < 1.5


def test_a_sliver_is_found_by_refinement():
    def field(t, x):
        spike = torch.relu(1 - 1e6 * (x[..., 0] - 0.3712345).abs())
        return torch.stack([0 * spike, spike], -1)

    box = nv.Interval([0.0, 0.0], [1.0, 0.1])
    result = nv.verify(nv.ODEBlock(field), box, nv.Inside(-1, [2, 0.6]))
    assert result.verdict == "FALSIFIED" and result.stats.reach_calls > 5
    assert abs(result.witness[0] - 0.3712345) < 1e-6


def nan_weight():
    net = nn.Sequential(nn.Linear(1, 4), nn.Tanh(), nn.Linear(4, 1))
    net[0].weight.data[2] = math.nan
    return net


@pytest.mark.parametrize(
    "model",
    [
        nv.ODEBlock(lambda t, x: x * x, 2.0),
        nv.ODEBlock(nan_weight()),
        nv.ODEBlock(lambda t, x: x * math.nan),
        nv.ODEBlock(lambda t, x: 1 / (x - 0.7)),
        lambda x: torch.tanh(1 / (x - 0.7)),
        lambda x: torch.tanh(torch.log(x - 0.7)),
    ],
    ids=["blow-up", "NaN weight", "NaN factor", "pole in a field", "pole", "log"],
)
def test_what_is_undefined_is_never_safe(model):
    box = nv.Interval([0.4], [1.0])
    assert not nv.verify(model, box, nv.Inside(-1e300, 1e300), max_iterations=4)
    assert nv.reach(model, box).upper == math.inf


def test_a_hopeless_search_stops_by_itself():
    result = nv.verify(nv.ODEBlock(nan_weight()), nv.Interval([0.0], [1.0]), nv.Inside(-9, 9))
    assert result.verdict == "UNKNOWN" and "NaN weight" in result.reason


def test_a_stiff_decay_is_proved():
    model = nv.ODEBlock(lambda t, x: -1e6 * x)
    assert (
        nv.verify(model, nv.Interval([-1.0], [2.0]), nv.Inside(-1e-9, 1e-9)).guarantee == "proved"
    )


def test_a_boundary_that_is_touched_exactly_is_inside():
    assert nv.verify(torch.relu, nv.Interval([-1.0], [0.3]), nv.Inside(0, 0.3))


def test_the_iteration_limit_leaves_the_box_covered():
    result = nv.verify(SPIRAL, BOX, TIGHT, max_iterations=3)
    assert result.verdict == "UNKNOWN" and "3 iterations" in result.reason
    assert result.guarantee is None and result.stats.iterations == 3
    samples = points(BOX)
    assert (covers(result.cells, samples) | covers(result.open_cells, samples)).all()


def test_the_timeout_is_honoured_inside_one_call(monkeypatch):
    # A clock that advances only when it is read inside the flow's passes.
    from torchnodev.bounds.flows import window

    now, passes = [time.monotonic()], window.sweep
    monkeypatch.setattr(Deadline, "remaining", property(lambda self: self._end - now[0]))

    def slow(*arguments):
        now[0] += 100
        return passes(*arguments)

    monkeypatch.setattr(window, "sweep", slow)
    result = nv.verify(nv.ODEBlock(SpiralNonlinear(), 10.0), BOX, nv.Inside(-9, 9), timeout=450)
    assert result.verdict == "UNKNOWN" and "time limit" in result.reason
    assert result.stats.reach_calls == 0 and len(result.open_cells) == 1


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((BOX, nv.Inside([0, 0, 0], [1, 1, 1])), {}, "3"),
        ((torch.zeros(2), TIGHT), {}, "must be an Interval"),
        ((nv.Interval([0, 0], [1, math.inf]), TIGHT), {}, "infinite"),
        ((nv.Interval(torch.zeros(3, 2), 1), TIGHT), {}, "one sample"),
        ((BOX, lambda y: y > 0), {}, "not a function"),
        ((BOX, TIGHT), {"method": "zonotop"}, "Did you mean 'zonotope'"),
        ((BOX, TIGHT), {"timeout": math.nan}, "timeout"),
        ((BOX, TIGHT), {"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_arguments_are_refused(arguments, options, message):
    with pytest.raises(nv.SpecificationError, match=message):
        nv.verify(SPIRAL, *arguments, **options)


def test_an_interrupt_at_any_line_of_the_loop_loses_no_cell():
    def spike(x):
        return torch.relu(1 - 1e6 * (x - 0.3712345).abs())

    box = nv.Interval([0.0], [1.0])
    for fatal in range(1, 120, 2):
        lines = itertools.count(1)

        def tracer(frame, event, _, lines=lines, fatal=fatal):
            if frame.f_code.co_filename.endswith(("refinement.py", "cells.py")) and (
                frame.f_code.co_name in ("run", "_absorb", "_hand_out")
            ):
                if event == "line" and next(lines) == fatal:
                    raise KeyboardInterrupt
                return tracer
            return None

        sys.settrace(tracer)
        try:
            result = nv.verify(spike, box, nv.Inside(-1, 0.5))
        finally:
            sys.settrace(None)
        samples = points(box)
        assert result.verdict == "UNKNOWN"
        assert (covers(result.cells, samples) | covers(result.open_cells, samples)).all()


def test_a_violation_that_the_bounds_show_and_a_loose_solve_jumps_is_found():
    model = nv.ODEBlock(lambda x: 1 - 2 * torch.relu(1 - (x - 0.53).abs() / 0.01))
    result = nv.verify(model, nv.Interval([0], [0.001]), nv.Inside(0.9, 1.1), max_iterations=3)
    assert result.verdict == "FALSIFIED" and result.witness_output.item() == pytest.approx(0.525)
