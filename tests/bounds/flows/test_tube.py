"""The least margin of `Always`, where the peak lies between the times at which rows are read."""

import pytest
import torch

import torchnodev as nv
from tests.arithmetic.functions.exact import mp
from tests.bounds.flows.exact import PERIODIC
from tests.bounds.flows.tampering import changed, path, plus, transition, windows
from torchnodev.arithmetic import chebyshev
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import NEVER
from torchnodev.graph.tracer import trace
from torchnodev.properties.specification import Specification


def room(radius):
    """How far the proved margin of x ≤ 3 is below the true one. The peak is e times the start."""
    cells = nv.Interval.around([[1.0]], radius).box()
    spec = Specification(
        trace(PERIODIC.model([2.0]), cells), nv.Always(nv.Inside(-9, 3)), cells.lower
    )
    margin = ZonotopeMethod(spec.graph, cells.lower).bound(cells, NEVER).box.lower[0, 0]
    return 3 - mp.e * cells.upper.item() - margin.item()


@pytest.mark.parametrize("radius", [0, 1e-12, 0.05])
def test_the_margin_is_below_the_true_one_and_close_to_it(radius):
    assert 0 <= room(radius) < 0.01


def test_the_peak_escapes_without_the_paths_second_derivative(monkeypatch):
    changed(chebyshev, "taylor_bounds", torch.zeros_like)(monkeypatch)
    assert room(0) < 0


@pytest.mark.parametrize(
    "choose",
    [path(plus(-1e-2)), path(plus(-1e-2, 0, 1e-2)), transition("inverse", lambda p: 0.8 * p)],
    ids=["a low path", "a sagging path", "a small inverse"],
)
def test_a_wrong_proposal_does_not_hide_the_peak(choose, monkeypatch):
    windows(0.5)(monkeypatch)
    choose(monkeypatch)
    assert 0 <= room(0.05) < 1
