"""However the loop ends, its cells cover the box."""

import itertools
import sys
import time

import pytest
import torch

import torchnodev as nv
from tests.problems import SPIRAL, SPIRAL_BOX, TIGHT, spike
from tests.sampling import covers, points
from torchnodev.benchmarks.systems import SpiralNonlinear
from torchnodev.bounds.flows.relaxed.window import Window
from torchnodev.deadline import Deadline


@pytest.mark.parametrize("split", ["naive", "influence"])
def test_verified_cells_tile_the_box(split):
    seen = []
    result = nv.verify(SPIRAL, SPIRAL_BOX, TIGHT, split=split, progress=seen.append)
    assert result and result.guarantee == "proved" and result.semantics == "flow"
    assert result.stats.reach_calls == 2 * len(result.cells) - 1 > 1
    assert covers(result.cells, points(SPIRAL_BOX)).all()
    assert (result.cells.upper - result.cells.lower).prod(1).sum() == pytest.approx(0.16)
    assert seen[-1].verified_fraction == result.verified_fraction == 1


def test_a_sliver_is_found_by_refinement():
    def field(t, x):
        height = spike(x[..., 0])
        return torch.stack([0 * height, height], -1)

    box = nv.Interval([0.0, 0.0], [1.0, 0.1])
    result = nv.verify(nv.ODEBlock(field), box, nv.Inside(-1, [2, 0.6]))
    assert result.verdict == "FALSIFIED" and result.stats.reach_calls > 5
    assert abs(result.witness[0] - 0.3712345) < 1e-6


def test_the_iteration_limit_leaves_the_box_covered():
    result = nv.verify(SPIRAL, SPIRAL_BOX, TIGHT, max_iterations=3)
    assert result.verdict == "UNKNOWN" and "3 iterations" in result.reason
    assert result.guarantee is None and result.stats.iterations == 3
    samples = points(SPIRAL_BOX)
    assert (covers(result.cells, samples) | covers(result.open_cells, samples)).all()


def test_the_timeout_is_honoured_inside_one_call(monkeypatch):
    # A clock that advances only inside the flow's windows.
    now, finish = [time.monotonic()], Window.finish
    monkeypatch.setattr(Deadline, "remaining", property(lambda self: self._end - now[0]))

    def slow(*arguments):
        now[0] += 300
        return finish(*arguments)

    monkeypatch.setattr(Window, "finish", slow)
    result = nv.verify(
        nv.ODEBlock(SpiralNonlinear(), 10.0), SPIRAL_BOX, nv.Inside(-9, 9), timeout=450
    )
    assert result.verdict == "UNKNOWN" and "time limit" in result.reason
    assert result.stats.reach_calls == 0 and len(result.open_cells) == 1


def test_an_interrupt_at_any_line_of_the_loop_loses_no_cell():
    box = nv.Interval([0.0], [1.0])
    for fatal in range(1, 120, 2):
        lines = itertools.count(1)

        def tracer(frame, event, _, lines=lines, fatal=fatal):
            if frame.f_code.co_filename.endswith(("refinement.py", "ledger.py")) and (
                frame.f_code.co_name in ("steps", "_record", "_hand_out", "record", "hand_out")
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


def test_an_unknown_tells_of_sampled_runs_that_failed():
    model, box = nv.ODEBlock(lambda x: x * x), nv.Interval([0.5], [1.5])
    result = nv.verify(model, box, nv.Inside(lower=0), max_iterations=1)
    assert result.reason.startswith("The limit of 1 iteration was reached.")
    assert "no finite value" in result.warnings[0]
