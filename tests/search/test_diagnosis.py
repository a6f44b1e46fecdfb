import math

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.deadlines import CountedDeadline
from tests.problems import BELOW, HILLS_BOX, flow_of, hills, van_der_pol
from torchnodev.bounds import limits
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.deadline import NEVER
from torchnodev.graph.samples import trace_samples
from torchnodev.search import verify
from torchnodev.search.diagnosis import trouble_at

NEAR_ONE = nv.Interval.around([1.0, 1.0], 0.25)
ANYTHING = nv.Inside(-1e3, 1e3)


@pytest.fixture(autouse=True)
def unhurried(monkeypatch):
    monkeypatch.setattr(verify, "_DIAGNOSIS_SECONDS", (math.inf, math.inf))


def trouble(rates, end, deadline=NEVER):
    samples = trace_samples(flow_of(rates, end), NEAR_ONE.box())
    return trouble_at(samples.graph, samples.cells, deadline)


@pytest.mark.parametrize(
    ("rates", "end", "cause"),
    [
        (lambda x, y: (x * x, -y), 2.0, "[1, 1] blows up, about 1 after"),
        (lambda x, y: (x * x, -y), 0.9, "blows up, about 0.8 after"),
        (lambda x, y: (-1e6 * (x - y.sin()), -y), 1.0, "stiff: its fastest time constant is 1e-06"),
        (lambda x, y: (-1e3 * (x - y.sin()), -y), 1.0, "stiff: its fastest time constant is 0.001"),
        (lambda x, y: (1e3 * y.sin(), -1e3 * x.sin()), 1.0, "horizon is too long"),
        (van_der_pol, 3000.0, "horizon is too long"),
        (lambda x, y: (-1 / x, -y), 1.0, "ends, or turns very stiff, about 0.5 after"),
        (lambda x, y: ((-x).log(), -y), 1.0, "no finite value"),
    ],
)
def test_a_simulation_tells_the_causes_apart(rates, end, cause):
    assert cause in trouble(rates, end)


def test_an_easy_flow_is_blamed_for_nothing():
    assert trouble(van_der_pol, 7.0) is None


def test_a_simulation_that_is_cut_short_still_tells():
    assert "stiff" in trouble(lambda x, y: (-1e3 * (x - y.sin()), -y), 1.0, CountedDeadline(60))
    assert "too long" in trouble(van_der_pol, 300.0, CountedDeadline(30))


def test_a_box_that_is_too_wide():
    box = nv.Interval.around([1.4, 2.4], 2.0)
    result = nv.verify(flow_of(van_der_pol, 3.0), box, ANYTHING, max_iterations=1)
    assert "1 iteration" in result.reason and "box is too wide" in result.reason


def test_a_horizon_that_is_too_long_for_the_method():
    model = flow_of(lambda x, y: (y.sin(), -x.sin()), 20.0)
    result = nv.verify(model, NEAR_ONE, nv.Inside(-3, 3), method="interval", max_iterations=1)
    assert "horizon is too long for this method" in result.reason


def test_only_time_is_lacking(partial):
    assert "of the box is proved" in partial.reason and "Resume" in partial.reason
    assert "not bounded even once" in nv.verify(hills, HILLS_BOX, BELOW, timeout=0).reason


@pytest.mark.parametrize(("states", "limit"), [(2, "MAX_DENSE"), (80, "MAX_ENTRIES")])
def test_a_size_limit_is_named_and_ends_the_search(states, limit, monkeypatch):
    torch.manual_seed(0)
    model = nv.ODEBlock(nn.Sequential(nn.Linear(states, 200), nn.Tanh(), nn.Linear(200, states)))
    box = nv.Interval.around(torch.zeros(states), 0.01)
    bounds = nv.reach(model, box)
    property = nv.Inside(bounds.lower - 1e-3, bounds.upper + 1e-3)
    monkeypatch.setattr(limits, limit, 100)
    result = nv.verify(model, box, property)
    assert result.verdict == "UNKNOWN" and result.stats.reach_calls < 50
    assert "size limit" in result.reason and "and the limit is" in result.reason
    report = nv.evaluate(model, (torch.zeros(1, states), torch.tensor([0])), 0.01, refine=False)
    assert report.certified or "size limit" in report.warnings[0]


def test_box_steps_take_the_cells_that_the_relaxed_flow_loses(monkeypatch):
    bound = ZonotopeMethod.bound

    def losing_the_last(self, cells, deadline):
        bounds = bound(self, cells, deadline)
        bounds.box.lower[-1] = bounds.box.upper[-1] = math.nan
        return bounds

    model = nv.ODEBlock(lambda y: -y.tanh())
    boxes = nv.Interval.around(torch.tensor([[1.0], [2.0]]).double(), 0.1)
    close, coarse = (nv.Bounded(model, method)(boxes) for method in ("zonotope", "interval"))
    monkeypatch.setattr(ZonotopeMethod, "bound", losing_the_last)
    bounds = nv.Bounded(model, "auto")(boxes)
    assert bounds.upper[:, 0].tolist() == [close.upper[0].item(), coarse.upper[1].item()]
    assert bounds.lower[1] <= math.asinh(math.sinh(1.9) / math.e)


def test_box_steps_help_where_many_inputs_vary():
    """After these ReLUs a box knows that the state is at least 0, and a zonotope does not."""
    model = nn.Sequential(nn.ReLU(), nv.ODEBlock(lambda y: 0.1 * y.tanh()))
    box = nv.Interval.around(torch.zeros(20).double(), 1.0)
    assert nv.Bounded(model, "zonotope")(box).lower.max() < -0.3
    assert -0.01 < nv.Bounded(model, "auto")(box).lower.min() <= 0
    assert nv.verify(model, box, nv.Inside(-0.01, 1.2)).stats.reach_calls == 1


def test_a_box_that_touches_the_limit_is_told_so():
    model = nv.ODEBlock(lambda y: 1 - y.tanh())
    box, positive = nv.Interval([0.0, 0.0], [0.5, 0.5]), nv.Always(nv.Inside(lower=0.0))
    result = nv.verify(model, box, positive, max_iterations=3)
    assert result.verdict == "UNKNOWN" and "with no margin" in result.reason
    assert nv.verify(model, box, nv.Always(nv.Inside(lower=-0.01)))
