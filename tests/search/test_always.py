"""Avoid, &, | and Always from model to verdict, mostly on a rotation, which has a closed form."""

import math
from dataclasses import replace

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from torchnodev import Always, Avoid, Inside, Interval, Label, SpecificationError
from torchnodev.bounds.monitor import Monitor
from torchnodev.graph.samples import trace_samples
from torchnodev.properties.claim import Claim
from torchnodev.properties.parts import clauses, margins_at
from torchnodev.properties.table import from_data
from torchnodev.search.attack.runs import row_values

INF = math.inf
RAY = Interval([1.0, 0.0], [1.125, 0.0])  # Rotated, it is r (cos t, sin t).
SQUARE = Interval([0.9, -0.1], [1.1, 0.1])


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


def rotation(t, x):
    return torch.stack([-x[..., 1], x[..., 0]], -1)


def rotating(*times, pick=-1, **options):
    return lambda x: odeint(rotation, x, tensor(times), **options)[pick]


def below(height, window=None):
    return Always(Inside(upper=[INF, height]), window)


def verify(model, box, property, **options):
    return nv.verify(model, box, property, **{"max_iterations": 30} | options)


def discarding(x):
    rotating(0, 3)(x)
    return x


def in_periods(x):
    for _ in range(3):
        x = rotating(0, 1)(x)
    return x


def ignoring_the_input(x):
    return x + rotating(0, 3)(tensor([1.125, 0]))


def assert_tube_holds_the_samples(result):
    tube, times, states = result.tube, result.sample_times, result.sample_trajectories
    margins = torch.stack([margins_at(clause, states) for clause in clauses(result.property)], -1)
    within = (tube.times.amin(1) - 1e-12 <= times[:, None]) & (
        times[:, None] <= tube.times.amax(1) + 1e-12
    )
    assert within.any(1).all()
    instants, slices = within.nonzero().T
    for values, bounds in (states, tube.states), (margins, tube.margins):
        assert (bounds.lower[slices] - 1e-5 <= values[:, instants]).all()
        assert (values[:, instants] <= bounds.upper[slices] + 1e-5).all()


@pytest.mark.parametrize(
    ("model", "window", "peak", "time"),
    [
        (rotating(0, 3), None, 1, math.pi / 2),
        (rotating(0, 1, 2, 3), None, 1, math.pi / 2),
        (rotating(0, 1, 3, pick=1), None, 1, math.pi / 2),
        (rotating(10, 13), None, 1, 10 + math.pi / 2),
        (discarding, None, 1, math.pi / 2),
        (ignoring_the_input, None, 1, math.pi / 2),
        (in_periods, (1.25, INF), 1, math.pi / 2),
        (rotating(0, 3), (0.25, 1), math.sin(1), 1),
        (rotating(0, 3), (2, 3), math.sin(2), 2),
        (rotating(0, 3), (0.5, 0.5), math.sin(0.5), 0.5),
        (rotating(0, 3), (3, 3), math.sin(3), 3),
        (rotating(0, -6), None, 1, -1.5 * math.pi),
        (rotating(0, -6), (-4, -1), math.sin(-4), -4),
        # Euler's steps multiply by 1 + i: the heights are 0, 1, 2, 2, 0.
        (rotating(0, 4, method="euler", options={"step_size": 1}), None, 2, 2),
        (rotating(0, 4, method="euler", options={"step_size": 1}), (0, 1.5), 1, 1),
    ],
)
def test_the_peak_of_a_rotation(model, window, peak, time):
    peak *= 1.125
    safe = verify(model, RAY, below(peak + 0.01, window))
    assert safe.guarantee == "proved" and 0 <= safe.margin <= 0.01 + 1e-9
    assert_tube_holds_the_samples(safe)
    found = verify(model, RAY, below(peak - 1e-6, window))
    assert found.verdict == "FALSIFIED" and found.margin == pytest.approx(-1e-6, abs=1e-8)
    assert found.witness_time == pytest.approx(time, abs=1e-4)
    assert f"t = {found.witness_time:.6g}" in str(found)
    assert found.witness_output.shape == found.samples.shape[1:] == (2,)
    assert_tube_holds_the_samples(found)


def test_a_limit_that_is_met_exactly_is_not_falsified():
    assert verify(rotating(0, 3), RAY, below(1.125), max_iterations=2).verdict == "UNKNOWN"


@pytest.mark.parametrize(
    ("method", "split"),
    [(method, "auto") for method in ("interval", "zonotope", "crown", "box-fast", "box-lp")]
    + [("ctmm", split) for split in ("naive", "msir", "ing")],
)
def test_every_method_bounds_the_time_between_the_ends(method, split):
    # The first state rises until about t = 0.5, and is back by t = 1.
    model = nv.ODEBlock(lambda t, x: torch.stack([x[..., 1].tanh(), 0 * x[..., 1] - 2], -1))
    box, peak = Interval([0, 0.9], [0.1, 1]), 0.1 + math.log(math.cosh(1)) / 2
    property = Always(Inside(upper=[peak + 0.15, INF]))
    result = verify(model, box, property, method=method, split=split)
    assert result.guarantee == ("numerical" if method == "ctmm" else "proved")
    assert result.margin <= 0.15 + 1e-6
    assert_tube_holds_the_samples(result)


def test_a_monitor_that_sees_only_the_first_step_is_caught(monkeypatch):
    record = Monitor.record

    def careless(self, cells, times, states, rows, slopes=None):
        first = type(rows)(*(end[:1].expand_as(end) for end in rows))
        record(self, cells, times, states, first, slopes)

    monkeypatch.setattr(Monitor, "record", careless)
    with pytest.raises(AssertionError):
        assert_tube_holds_the_samples(verify(rotating(0, 3), RAY, below(1.2)))


def test_reach_avoid_past_a_corner():
    goal = Inside(upper=[-0.9, 0.2])

    def past(distance):  # The obstacle's nearest corner is at 45°.
        return Always(Avoid([distance / math.sqrt(2)] * 2, [2, 2]))

    assert verify(rotating(0, 3), RAY, goal & past(1.135))
    grazed = verify(rotating(0, 3), RAY, goal & past(1.125 - 1e-5))
    assert grazed.verdict == "FALSIFIED" and grazed.witness_time == pytest.approx(math.pi / 4)
    missed = verify(rotating(0, 3), RAY, Inside(upper=[-1, 0.2]) & past(1.135))
    assert missed.verdict == "FALSIFIED" and missed.witness_time is None


def test_a_thin_wall_is_not_jumped():
    wall = Always(Avoid([0.3, 0], [0.300001, 2]))
    result = verify(rotating(0, 3), Interval([1, 0], [1, 0]), wall)
    assert result.witness_time == pytest.approx(math.acos(0.3), abs=1e-5)


def test_the_time_is_that_of_the_clause_that_fails():
    result = verify(rotating(0, 3), RAY, below(2) & Always(Inside(lower=[-1, -INF])))
    assert result.witness_time == pytest.approx(3)


def test_alternatives_may_take_turns_only_within_always():
    right, up = Inside(lower=[0.5, -INF]), Inside(lower=[-INF, 0.5])
    assert verify(rotating(0, 2), RAY, Always(right | up))
    assert verify(rotating(0, 2), RAY, Always(right) | Always(up)).verdict == "FALSIFIED"
    assert verify(rotating(0, 2), RAY, Always(right) | below(2))


def test_alternatives_that_leave_a_gap():
    box = Interval([0.0], [1.0])
    assert verify(nn.Identity(), box, Inside(upper=0.31) | Inside(lower=0.3))
    result = verify(nn.Identity(), box, Inside(upper=0.3) | Inside(lower=0.30001))
    assert 0.3 < result.witness.item() < 0.30001


def test_exact_ties_violate():
    box = Interval([0.0, 0.0], [1.0, 0.1])
    assert verify(torch.relu, box, Avoid([1, 0.1], [2, 2])).witness.tolist() == [1, 0.1]
    assert verify(rotating(0, 1), RAY, Always(Avoid([1.125, -1], [2, 1]))).witness_time == 0
    head = nn.Linear(2, 2).double()
    head.weight.data[1], head.bias.data[1] = head.weight.data[0], head.bias.data[0]
    assert verify(lambda x: head(x.tanh()), box, Label(0)).verdict == "FALSIFIED"


def test_a_tie_that_rounding_made_does_not():
    point = Interval([1e-20, 1.0], [1e-20, 1.0])
    result = verify(lambda x: x[:1] + x[1:], point, Avoid(upper=1))
    assert result.verdict != "FALSIFIED"


@pytest.mark.parametrize(
    ("property", "closed_form"),
    [
        (Inside(upper=[-1, INF]), lambda x, w: -1 - x[0] * (3 * w).cos() + x[1] * (3 * w).sin()),
        (below(2, (0, 1)), lambda x, w: 2 - x[0] * w.sin() - x[1] * w.cos()),
        (below(2), lambda x, w: 2 - x.norm() + 0 * w),
        (Always(Avoid([1, 1], [2, 2])), lambda x, w: 1 - x.norm() / math.sqrt(2) + 0 * w),
    ],
)
def test_rows_at_points_pass_gradients_to_inputs_and_constants(property, closed_form):
    speed, point = tensor(0.9).requires_grad_(), tensor([1.0, 0.1]).requires_grad_()
    model = nv.ODEBlock(lambda t, x: speed * rotation(t, x), t=3.0)
    claim = Claim(trace_samples(model, SQUARE.box(), differentiable=True).graph, property, point)
    ours, truth = claim.combine(row_values(claim, point[None], 1e-9))[0], closed_form(point, speed)
    both = [(value, *torch.autograd.grad(value, (point, speed))) for value in (ours, truth)]
    torch.testing.assert_close(*both, atol=1e-4, rtol=0)


def test_the_tube_survives_a_file_a_resume_and_workers(tmp_path):
    def model(x):
        return rotating(0, 1)(torch.cat([(6 * x).sin() * x, x]))

    problem = model, Interval([0.0], [1.0]), Always(Inside(lower=[-1.25, -INF]))
    for iterations in range(1, 9):
        stopped = verify(*problem, max_iterations=iterations)
        if len(stopped.cells):
            break
    assert stopped.verdict == "UNKNOWN"
    stopped.save(tmp_path / "r.json")
    assert nv.load(tmp_path / "r.json").to_data() == stopped.to_data()
    for result in verify(*problem, resume=tmp_path / "r.json"), verify(*problem, workers=2):
        assert result and len(result.cells) > 1 and (result.tube.margins.lower >= 0).all()
        assert_tube_holds_the_samples(result)
    with pytest.raises(SpecificationError, match="its tube"):
        verify(*problem, resume=replace(stopped, cells_tube=None))


def test_properties_come_back_from_their_data():
    property = (Always(Avoid(0, 1) | Label(1), (1, INF)) & Inside(upper=2)) | below(1)
    assert repr(from_data(property.to_data())) == repr(property)


@pytest.mark.parametrize(
    ("model", "property", "message"),
    [
        (torch.tanh, below(9), "solves none"),
        (torch.tanh, Inside(-9, 9) | below(9), "solves none"),
        (rotating(0, 3), below(9, (4, 5)), "outside the model's horizon"),
        (rotating(0, 3), below(9, (-1, 2)), "outside the model's horizon"),
        (rotating(0, -3), below(9, (1, 2)), "outside the model's horizon"),
        (rotating(0, 3), below(9, (4, INF)), "outside the model's horizon"),
        (rotating(0, 3), Always(Inside(upper=[9, 9, 9])), "the ODE's state has size 2"),
        (rotating(0, 3), Avoid([8] * 3, [9] * 3), "has size 2"),
        (rotating(0, 3), Always(below(9)), "within Always"),
        (rotating(0, 1, method="rk4"), below(9, (0.2, 0.8)), "none of the solver's fixed steps"),
        (lambda x: nv.ODEBlock(torch.tanh)(rotating(0, 1)(x)[:1]), below(9), "of the sizes"),
    ],
)
def test_what_cannot_apply_is_refused(model, property, message):
    with pytest.raises(SpecificationError, match=message):
        verify(model, RAY, property)


@pytest.mark.parametrize("window", [(2, 1), (1,), (0, math.nan), (INF, INF), "all"])
def test_a_window_is_two_times_in_order(window):
    with pytest.raises(SpecificationError, match="window"):
        below(1, window)


def test_a_step_on_a_windows_edge_counts_at_late_float32_times():
    def model(x):
        return odeint(
            lambda t, y: torch.ones_like(y), x, torch.linspace(100, 101, 11), method="euler"
        )

    property = nv.Always(nv.Inside([0.15], [9]), window=(100.1, 100.5))
    assert nv.verify(model, nv.Interval([0], [0.001]), property).verdict == "FALSIFIED"


def test_a_window_is_refused_if_time_runs_both_ways():
    model = torch.nn.Sequential(nv.ODEBlock(torch.sin, (1, 0)), nv.ODEBlock(torch.sin))
    with pytest.raises(nv.SpecificationError, match="forwards and backwards"):
        nv.verify(model, nv.Interval([0], [0.1]), nv.Always(nv.Inside(-9, 9), window=(0, 1)))


def test_a_solve_inside_a_fixed_step_field_is_not_on_the_clock():
    def model(inner):
        def field(t, y):  # About 1, after a solve of its own that stays at 0.
            return 1 + odeint(lambda s, z: -z, 0 * y, tensor([0, 1]), method=inner)[-1]

        return lambda x: odeint(field, x, tensor([0, 1, 2]), method="euler")[-1]

    start, low = Interval([0.0], [0.1]), Always(Inside(upper=0.5), window=(0, 1))
    result = nv.verify(model("rk4"), start, low)
    assert (result.verdict, result.witness_time) == ("FALSIFIED", 1)
    with pytest.raises(nv.UnsupportedModelError, match="adaptive solve of its own"):
        nv.verify(model("dopri5"), start, low)
