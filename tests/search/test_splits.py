import pytest
import torch

import torchnodev as nv
from torchnodev.bounds.method import Goal
from torchnodev.bounds.table import METHODS, WITHOUT_LINEAR_FORM
from torchnodev.cli.config.problem import load_problem
from torchnodev.deadline import NEVER
from torchnodev.graph.samples import trace_samples
from torchnodev.search.splits import SPLITS, Undecided

SCALES = torch.tensor([3.0, 0.5], dtype=torch.float64)
BLOCK = nv.ODEBlock(lambda t, x: x.flip(-1) * SCALES)
BOX = nv.Interval([1.0, 1.0], [2.0, 3.0])


def undecided(model, inputs=BOX, method="interval"):
    samples = trace_samples(model, inputs.box(), check=False)
    bounder = METHODS[method](samples.graph, samples.cells.lower)
    goal = Goal(1, lambda values: values[..., 0] - torch.inf)
    bounds, failing = (
        bounder.bound_for_goal(samples.cells, goal, NEVER),
        torch.zeros(1, dtype=torch.long),
    )
    return Undecided(samples.cells, bounds, failing, bounder, NEVER, samples.graph)


@pytest.mark.parametrize(
    ("name", "split", "calls", "cells"),
    [
        ("spiral_linear", "naive", 31, 16),
        ("spiral_linear", "msir", 29, 15),
        ("spiral_nonlinear", "naive", 13, 7),
        ("spiral_nonlinear", "msir", 13, 7),
        ("fpa", "naive", 17, 9),
        ("fpa", "auto", 9, 5),
        ("fpa", "ing", 3, 2),
    ],
)
def test_counts_with_ctmm(name, split, calls, cells):
    model, inputs, property, _ = load_problem(name)
    result = nv.verify(model, inputs, property, method="ctmm", split=split)
    assert (result.verdict, result.guarantee) == ("SAFE", "numerical")
    assert (result.stats.reach_calls, len(result.cells)) == (calls, cells)


@pytest.mark.parametrize(
    ("model", "scores"),
    [
        (lambda x: x * SCALES, [3, 1]),
        (BLOCK, [0.5, 6]),
        (lambda x: 7 * BLOCK(BLOCK(x)), [0.5, 6]),  # The first field's Jacobian.
        (nv.ODEBlock(lambda t, x: x.flip(-1) * SCALES + 100 * t), [0.5, 6]),
        (lambda x: BLOCK(2 * x), [2, 12]),  # The whole model's, 2 (I + J).
        # A loop's too, since the layers between its flows may read what the field does not.
        (lambda x: BLOCK(2 * BLOCK(x)), [5, 24]),
        (lambda x: 9 * x[1:] + (x[:1] - 1.5).log(), [0, 2]),  # No bound: the longest side.
    ],
)
def test_msir_scores(model, scores):
    found = SPLITS["msir"](undecided(model))[0]
    if scores[0]:
        assert found.tolist() == pytest.approx(scores)
    assert found.argmax() == torch.tensor(scores).argmax()


def test_ing_cannot_prove_the_nonlinear_spiral():
    model, inputs, property, _ = load_problem("spiral_nonlinear")
    result = nv.verify(model, inputs, property, method="ctmm", split="ing", max_iterations=2)
    assert (result.open_cells.radius[:, 1] >= 0.2).all()
    edge = nv.reach(model, nv.Interval([1.8, -0.2], [1.8, 0.2]), method="ctmm")
    assert edge.lower[1] == pytest.approx(0.98, abs=0.01)  # The safe set starts at 1.2.


def test_ing_is_the_gradient_of_the_summed_widths():
    # A square's width is 4 c r on a positive side.
    found = SPLITS["ing"](undecided(lambda x: x**2 * SCALES))
    assert found[0].tolist() == pytest.approx([6, 2])


@pytest.mark.parametrize("method", METHODS)
def test_influence_is_refused_without_a_linear_form(method):
    linear = undecided(torch.tanh, method=method).bounds.linear
    assert (linear is None) == (method in WITHOUT_LINEAR_FORM)
    if linear is None:
        with pytest.raises(nv.SpecificationError, match="msir"):
            nv.verify(torch.tanh, BOX, nv.Inside(0, 1), method=method, split="influence")
