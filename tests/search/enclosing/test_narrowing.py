import math

import pytest
import torch
from torch import nn

import torchnodev as nv
from tests.deadlines import CountedDeadline
from tests.problems import flow_of, van_der_pol
from torchnodev.bounds.table import METHODS
from torchnodev.bounds.zonotope import ZonotopeMethod
from torchnodev.graph.samples import trace_samples
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.search.enclosing import narrowing

BOX = nv.Interval([-1.0, 0.0], [2.0, 1.5])


def waves(x):
    return torch.stack([(3 * x[..., 0]).sin() * x[..., 1], x[..., 0] * (1 - x[..., 0])], -1)


def on_a_grid(model, box, count=301):
    sides = [torch.linspace(*ends, count).double() for ends in zip(*box.box(), strict=True)]
    outputs = model(torch.cartesian_prod(*sides))
    return nv.Interval(outputs.amin(0), outputs.amax(0))


def holds(bounds, real, loosest, slack=1e-6):
    inside = (bounds.lower <= real.lower + slack) & (real.upper - slack <= bounds.upper)
    return bool(inside.all() and (bounds.radius <= loosest * real.radius).all())


@pytest.fixture
def cells(monkeypatch):
    """The number of cells in each call of the zonotope method."""
    counts, bound = [], ZonotopeMethod.bound

    def counting(self, cells, deadline):
        counts.append(len(cells.lower))
        return bound(self, cells, deadline)

    monkeypatch.setattr(ZonotopeMethod, "bound", counting)
    return counts


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("method", ["auto", "interval", "crown"])
def test_each_output_meets_the_tolerance(method):
    real = on_a_grid(waves, BOX)
    assert not holds(nv.Bounded(waves, method)(BOX), real, 1.021)
    assert holds(nv.reach(waves, BOX, method=method, tolerance=0.02), real, 1.021)


@pytest.mark.filterwarnings("error")
def test_a_batch_of_flows_meets_it(monkeypatch):
    monkeypatch.setattr(narrowing, "_TOGETHER", 2)
    model = flow_of(van_der_pol, 1.0, rtol=1e-9, atol=1e-9)
    boxes = nv.Interval.around(torch.tensor([[1.0, 1], [-1, 2], [0, 0.5]]).double(), 0.2)
    bounds = nv.reach(model, boxes, tolerance=0.01)
    assert all(holds(bounds[row], on_a_grid(model, boxes[row], 21), 1.011) for row in range(3))


@pytest.mark.parametrize("seed", range(4))
def test_a_wrong_simulation_cannot_make_a_bound_wrong(seed, monkeypatch):
    generator = torch.Generator().manual_seed(seed)

    def noise(self, points, *rest):
        return torch.randn(len(points), 2, generator=generator).double()

    monkeypatch.setattr(Simulator, "outputs", noise)
    bounds = nv.reach(waves, BOX, tolerance=0.1, check=False)
    assert holds(bounds, on_a_grid(waves, BOX), math.inf)


def test_an_infinite_bound_is_split_unasked():
    model = flow_of(van_der_pol, 7.0, rtol=1e-8, atol=1e-8)
    box = nv.Interval.around(torch.tensor([1.4, 2.4]).double(), torch.tensor([0.15, 0.05]))
    assert holds(nv.reach(model, box), on_a_grid(model, box, 15), 1.5)


def test_a_denominator_that_only_seems_to_vanish():
    def model(x):
        return 1 / (x.exp() - x.sinh())

    box = nv.Interval([-3.0], [3.0])
    assert nv.Bounded(model, "auto")(box).mean_width() == math.inf
    real = nv.Interval([1 / math.cosh(3)], [1.0])
    assert holds(nv.reach(model, box), real, 1.5)


def test_a_tight_bound_is_one_call_with_no_simulation(cells, monkeypatch):
    monkeypatch.setattr(narrowing, "Simulator", None)
    nv.reach(flow_of(van_der_pol, 1.0), nv.Interval.around([1.0, 1.0], 0.01))
    assert cells == [1]


def test_many_inputs_are_split_only_on_request_and_not_for_long(cells):
    torch.manual_seed(0)
    model = nn.Sequential(nn.Linear(40, 50), nn.ReLU(), nn.Linear(50, 3))
    box = nv.Interval.around(torch.zeros(40), 1.0)
    nv.reach(model, box)
    assert cells == [1]
    with pytest.warns(UserWarning, match=r"no longer narrows.* % wider than real points"):
        nv.reach(model, box, tolerance=0.01)
    assert sum(cells) < 500


def test_the_work_on_a_pole_is_bounded(cells):
    assert nv.reach(torch.reciprocal, nv.Interval([-1.0], [2.0])).mean_width() == math.inf
    assert 1 < sum(cells) <= 256


def test_an_undefined_output_leaves_the_others_their_tolerance():
    def model(x):
        return torch.cat([x.log(), x * (1 - x)])

    with pytest.warns(UserWarning, match="no finite value at some inputs"):
        bounds = nv.reach(model, nv.Interval([-1.0], [2.0]), method="interval", tolerance=0.01)
    assert bounds.lower[0] == -math.inf
    assert holds(bounds[1:], nv.Interval([-2.0], [0.25]), 1.01)


def test_a_tolerance_out_of_reach_ends_at_the_limit_on_cells(monkeypatch):
    monkeypatch.setattr(narrowing, "_MOST_CELLS", 100)
    with pytest.warns(UserWarning, match="1e-15 was not met, since the limit on cells"):
        assert holds(nv.reach(waves, BOX, tolerance=1e-15), on_a_grid(waves, BOX), 1.1)


@pytest.mark.filterwarnings("error")
def test_a_point_meets_any_tolerance():
    assert nv.reach(waves, nv.Interval([1.0, 1], [1.0, 1]), tolerance=1e-9).mean_width() < 1e-12


def test_whenever_the_time_runs_out_the_bounds_hold_and_later_is_tighter():
    samples, real, widths = trace_samples(waves, BOX.box()), on_a_grid(waves, BOX), []
    for checks in range(0, 60, 4):
        method = METHODS["auto"](samples.graph, samples.cells.lower)
        search = narrowing.Narrowing(samples.graph, method, samples.cells, CountedDeadline(checks))
        search.run(1e-9, splits_noise=True)
        bounds = nv.Interval.enclosing(search.box.take(0))
        assert search.is_out_of_time and holds(bounds, real, math.inf)
        widths.append(bounds.mean_width())
    assert widths == sorted(widths, reverse=True) and widths[0] == math.inf
    assert widths[-1] < 1.1 * real.mean_width()


def test_no_time_gives_no_bound_and_says_so():
    with pytest.warns(UserWarning, match="time limit of 0 s"):
        assert nv.reach(waves, BOX, timeout=0).mean_width() == math.inf


@pytest.mark.parametrize("value", [0, -1, math.nan, math.inf, "1%", True])
def test_a_bad_tolerance(value):
    with pytest.raises(nv.SpecificationError, match="tolerance must be"):
        nv.reach(waves, BOX, tolerance=value)
