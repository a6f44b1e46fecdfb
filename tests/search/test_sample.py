"""Refinement on many inputs, on a model whose least margin is known in closed form."""

import pytest
import torch
from torch import nn

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import NEVER, Deadline
from torchnodev.graph.tracer import trace
from torchnodev.proof.prover import Prover
from torchnodev.properties.linear import Label
from torchnodev.search.sample import refine_sample
from torchnodev.search.verifier import Verifier


def model_with(margin, inputs):
    """Class 0 leads by 2 + margin − |a + b| − |a − b|, for the means a and b of the two halves.

    On [−1, 1] that is least, and equal to `margin`, where all of one half is 1 or all is −1.
    """
    model = nn.Sequential(nn.Linear(inputs, 4, bias=False), nn.ReLU(), nn.Linear(4, 2))
    signs = torch.tensor([[1.0, 1], [-1, -1], [1, -1], [-1, 1]])
    model[0].weight.data = signs.repeat_interleave(inputs // 2, 1) / (inputs // 2)
    model[2].weight.data = torch.tensor([[0.0] * 4, [1.0] * 4])
    model[2].bias.data = torch.tensor([2 + margin, 0])
    return model


def refine(model, inputs, method="crown", deadline=NEVER):
    cell = Box(-torch.ones(1, inputs).double(), torch.ones(1, inputs).double())
    with torch.no_grad():
        verifier = Verifier(Prover(trace(model, cell), Label(0), method, cell.lower.device))
        assert verifier.prover.bound(cell, NEVER)[0].lower < 0
    return refine_sample(verifier, cell, deadline)


@pytest.mark.parametrize("inputs", [2, 128])
def test_a_robust_sample_is_proved(inputs):
    decision = refine(model_with(0.05, inputs), inputs)
    assert decision.counterexample is None and 0 <= decision.margin <= 0.05


@pytest.mark.parametrize("method", ["crown", "interval"])
@pytest.mark.parametrize("inputs", [2, 128])
def test_a_counterexample_is_in_the_cell_and_misclassified(inputs, method):
    model = model_with(-0.05, inputs)
    decision = refine(model, inputs, method)
    point = decision.counterexample.point
    assert decision.margin < 0 and point.dtype == torch.float32
    assert point.abs().max() <= 1 and model(point).argmax() == 1


def test_the_attack_passes_a_nonlinear_flow():
    model = nn.Sequential(nv.ODEBlock(nn.Tanh()), model_with(1.0, 128))
    point = refine(model, 128, "interval").counterexample.point
    assert model(point[None]).argmax() == 1


@pytest.mark.parametrize("options", [{"method": "interval"}, {"deadline": Deadline(0)}])
def test_without_branching_or_time_the_verdict_is_unknown(options):
    margin, found, proof = refine(model_with(0.05, 128), 128, **options)
    assert margin < 0 and found is None and proof is None


@pytest.mark.parametrize("property", [Label(0), nv.HalfSpaces([[-1.0, 1.0]], [0.0])])
@pytest.mark.parametrize(("margin", "verdict"), [(0.05, "SAFE"), (-0.001, "FALSIFIED")])
def test_verify_branches_on_relus_instead_of_halving(property, margin, verdict):
    box = nv.Interval.around(torch.zeros(1, 128), 1.0)
    result = nv.verify(model_with(margin, 128), box, property, max_iterations=1)
    assert result.verdict == verdict
    assert len(result.cells) + len(result.open_cells) == 1
