import torch

from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds, Goal, escalate
from torchnodev.deadline import OutOfTime


def test_a_cheap_stage_counts_when_the_next_runs_out_of_time():
    def slow(cells):
        raise OutOfTime

    cells = Box(*torch.tensor([[[1.0], [-1.0]], [[2.0], [2.0]]], dtype=torch.float64))
    bounds = escalate([Bounds, slow], cells, Goal(1, lambda values: values[:, 0]))
    assert bounds.box.lower.tolist() == [[1], [-1]]
