import math

import pytest
import torch

import torchnodev as nv
from torchnodev.search import sizes
from torchnodev.search.refining import box_search


def box(size):
    return nv.Interval.around(torch.full((size,), 0.5), 0.01)


@pytest.mark.parametrize(
    "property", [nv.Inside(-2, 2), nv.Label(0), nv.Always(nv.Avoid(3, 4))], ids=repr
)
def test_dense_rows_are_refused_before_they_are_made(property):
    with pytest.raises(nv.SpecificationError, match="conditions on 100,000 values"):
        nv.verify(nv.ODEBlock(torch.tanh), box(100_000), property)


def test_one_full_row_on_a_large_output_is_proved():
    assert nv.verify(torch.tanh, box(100_000), nv.HalfSpaces(torch.ones(100_000), 47_000))


def test_an_affine_state_too_large_for_an_exponential_is_stepped():
    bounds = nv.reach(nv.ODEBlock(torch.neg, 0.1), box(5000))
    assert (bounds.lower <= 0.49 * math.exp(-0.1)).all()
    assert (bounds.upper >= 0.51 * math.exp(-0.1)).all()
    assert bounds.mean_width() < 0.03


@pytest.mark.parametrize(("limit", "verdict"), [(1, "SAFE"), (0.005, "SAFE"), (1e-9, "UNKNOWN")])
def test_crown_with_too_many_rows_for_one_pass(monkeypatch, limit, verdict):
    monkeypatch.setattr("torchnodev.bounds.crown.method.MAX_DENSE", 1)
    property = nv.Inside(-limit, limit)
    result = nv.verify(
        lambda x: x.sin() - x.sin(), box(2), property, method="crown", max_iterations=2
    )
    assert result.verdict == verdict and (verdict != "SAFE" or len(result.cells) == 1)


def test_a_huge_repeat_is_refused():
    with pytest.raises(nv.UnsupportedModelError, match="2,000,000,000 entries"):
        nv.reach(lambda x: x.repeat(10**9), box(2))


def test_a_failed_allocation_is_a_refusal():
    def model(x):
        return x + torch.empty(2**57).sum()  # More than any address space.

    data = torch.zeros(1, 2), torch.tensor([0])
    for call in (
        lambda: nv.reach(model, box(2)),
        lambda: nv.verify(model, box(2), nv.Label(0)),
        lambda: nv.evaluate(model, data, 0.1),
    ):
        with pytest.raises(nv.UnsupportedModelError, match="not enough memory"):
            call()


def test_a_long_queue_ends_in_unknown_with_the_box_covered(monkeypatch):
    monkeypatch.setattr(box_search, "MAX_CELL_ENTRIES", 100)
    result = nv.verify(
        lambda x: x.sin() - x.sin(), box(1), nv.Inside(-1e-9, 1e-9), method="interval"
    )
    assert result.verdict == "UNKNOWN" and "memory limit" in result.reason
    assert 25 < len(result.open_cells) <= 50
    assert 2 * result.open_cells.radius.sum() == pytest.approx(0.02, rel=1e-4)


def test_a_large_graph_is_attacked_a_few_points_at_a_time(monkeypatch):
    monkeypatch.setattr(sizes, "_RUN_ENTRIES", 1)
    result = nv.verify(torch.tanh, box(2), nv.Inside(upper=0.465))
    assert result.verdict == "FALSIFIED" and result.witness.tanh().max() > 0.465


@pytest.mark.parametrize(
    "model",
    [
        nv.ODEBlock(torch.sin, method="euler", options={"step_size": 1e-6}),
        lambda x: torch.nn.functional.interpolate(x.view(1, 1, 2, 2), scale_factor=40_000),
    ],
    ids=["a million steps", "upsampling"],
)
def test_huge_graphs_are_refused_before_they_are_built(model):
    with pytest.raises(nv.UnsupportedModelError, match="limit"):
        nv.reach(model, nv.Interval(torch.zeros(4), 1))
