import math
from contextlib import nullcontext

import pytest
import torch

from tests.hand_graphs import SQUARE, chain, flow, tensor
from torchnodev import HalfSpaces, Inside
from torchnodev.arithmetic.rounding import Box
from torchnodev.deadline import NEVER, Deadline, OutOfTime
from torchnodev.properties.specification import Specification
from torchnodev.search.attack.falsifier import Falsifier

LIKE = torch.zeros((), dtype=torch.float64)
IDENTITY = chain(2, (torch.eye(2), 0), dtype=torch.float32)


def attack(graph, property, lower, upper, thorough=True, **options):
    cells = Box(torch.atleast_2d(tensor(lower)), torch.atleast_2d(tensor(upper)))
    return Falsifier(Specification(graph, property, LIKE), 0).attack(
        cells, NEVER, thorough=thorough, **options
    )


def test_a_counterexample_is_in_the_box_in_the_models_dtype():
    graph = flow(1, ("power", 2.0), dtype=torch.float32)
    found = attack(graph, Inside(upper=0.42), [0.1], [0.3]).counterexample
    x = found.point.item()
    assert found.point.dtype == torch.float32 and 0.2999 < x <= 0.3
    assert found.margin == pytest.approx(0.42 - x / (1 - x), abs=1e-9)
    torch.testing.assert_close(found.trajectory[:, 0], x / (1 - x * found.times))
    torch.testing.assert_close(found.trajectory[-1], found.output)


def test_a_safe_box_gives_samples_alone():
    found, outputs, *_ = attack(SQUARE, Inside(-1, 2), [0], [0.5])
    assert found is None and len(outputs) > 100
    assert outputs.min() == 0 and outputs.max() == pytest.approx(1, abs=1e-3)


@pytest.mark.parametrize("end", [0.2, 0.5, 0.75, 0.9])
def test_the_solvers_error_is_no_violation_but_a_slight_one_is_found(end):
    reached = end / (1 - end)
    safe = Inside(reached * (1 - 1e-14), reached * (1 + 1e-14))
    assert attack(SQUARE, safe, [end], [end]).counterexample is None
    assert attack(SQUARE, Inside(upper=reached * (1 - 1e-7)), [0], [end]).counterexample


def test_cancellation_is_no_violation():
    there_and_back = ([[1]], 1e8), ([[1]], -1e8)
    assert (0.1 + 1e8) - 1e8 < 0.1 - 1e-9
    graph = chain(1, *there_and_back)
    assert attack(graph, Inside(lower=0.1), [0.1], [0.2]).counterexample is None
    assert attack(graph, Inside(lower=0.1001), [0.1], [0.2]).counterexample
    # x' = tanh((0.1 + 1e8) − 1e8), which both tolerances get wrong alike.
    graph = flow(1, ([[0]], 0.1), *there_and_back, "tanh")
    assert attack(graph, Inside(lower=math.tanh(0.1) - 1e-14), [0], [0]).counterexample is None


def test_failed_runs_are_no_counterexamples_and_hide_none():
    assert attack(SQUARE, Inside(-1, 1), [1.5], [2]).counterexample is None
    assert attack(chain(1, "exp"), Inside(upper=1), [800], [900]).counterexample is None
    assert attack(chain(1, ([[math.nan]], 0)), Inside(0, 1), [0], [1]).counterexample is None
    assert 0.5 < attack(SQUARE, Inside(upper=1), [0], [3]).counterexample.point < 1


@pytest.mark.parametrize("mode", [nullcontext, torch.no_grad, torch.inference_mode])
def test_gradient_steps_find_the_one_bad_corner_of_many(mode):
    graph, signs = flow(40, "tanh", ([[0] * 40] * 40, 0)), torch.randn(40).sign()
    state = torch.get_rng_state()
    with mode():
        found = attack(graph, HalfSpaces(signs, 39.5), [-1] * 40, [1] * 40).counterexample
    assert found.point @ signs.double() > 39.5
    assert torch.equal(torch.get_rng_state(), state)


def test_gradient_steps_find_an_inner_minimum():
    bowl = chain(3, (torch.eye(3), [-0.3, 0.2, 0.6]), ("power", 2.0), ([[1, 1, 1]], 0))
    found = attack(bowl, Inside(lower=0.003), [-1] * 3, [1] * 3).counterexample
    assert (found.point - tensor([0.3, -0.2, -0.6])).square().sum() < 0.003


def test_a_hint_leads_to_a_sliver():
    spike = chain(1, ([[1e6]], -0.3e6), "abs", ([[-1]], 1), "relu")
    problem = spike, Inside(upper=0.5), [[-1], [0]], [[0], [1]], False
    assert attack(*problem).counterexample is None
    found = attack(*problem, hints=tensor([[math.nan], [0.3]])).counterexample
    assert found.point.item() == 0.3 and found.trajectory is None


def test_rounding_to_the_dtype_never_makes_a_violation():
    # The float32 nearest to 0.1 is above it.
    assert attack(IDENTITY, Inside(upper=0.1), [0, 0], [0.1, 0.1]).counterexample is None
    assert attack(IDENTITY, Inside(upper=0.1), [0.1, 0], [0.1, 0]).counterexample is None


@pytest.mark.parametrize("thorough", [True, False])
def test_a_fixed_coordinate_takes_the_nearest_number_of_the_dtype(thorough):
    found = attack(IDENTITY, Inside(upper=0.5), [0.1, 0], [0.1, 1], thorough).counterexample
    assert torch.equal(found.point, torch.tensor([0.1, 1]))


def test_a_split_cell_with_no_number_of_the_dtype_has_no_witness():
    found, outputs, *_ = attack(IDENTITY, Inside(upper=0), [0.1, 0], [0.1 + 1e-12, 1], False)
    assert found is None and outputs.shape == (0, 2)


def test_the_seed_decides_the_samples_and_the_deadline_ends_the_attack():
    cells = Box(tensor([[0, 0]]), tensor([[1, 1]]))
    first, again, other = (
        Falsifier(Specification(IDENTITY, Inside(-1, 2), LIKE), seed)
        .attack(cells, NEVER, thorough=True)
        .outputs
        for seed in (1, 1, 2)
    )
    assert torch.equal(first, again) and not torch.equal(first, other)
    with pytest.raises(OutOfTime):
        Falsifier(Specification(IDENTITY, Inside(-1, 2), LIKE), 0).attack(
            cells, Deadline(0), thorough=True
        )
