"""Always from model to verdict, mostly on a rotation, which has a closed form."""

import math
from dataclasses import replace

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests.hand_graphs import tensor
from tests.problems import RAY
from tests.search.rotations import INF, below, rotating, verify
from torchnodev import Always, Avoid, Inside, Interval, SpecificationError
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.monitor import Monitor
from torchnodev.properties.rows import margins_at
from torchnodev.properties.temporal import clauses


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

    def careless(self, reading):
        first = Box(*(end[:1].expand_as(end) for end in reading.margins))
        record(self, reading._replace(margins=first))

    monkeypatch.setattr(Monitor, "record", careless)
    result = verify(rotating(0, 3), RAY, below(1.2))
    with pytest.raises(AssertionError):
        assert_tube_holds_the_samples(result)


def test_a_thin_wall_is_not_jumped():
    wall = Always(Avoid([0.3, 0], [0.300001, 2]))
    result = verify(rotating(0, 3), Interval([1, 0], [1, 0]), wall)
    assert result.witness_time == pytest.approx(math.acos(0.3), abs=1e-5)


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


def test_a_violation_between_many_output_times_has_its_time():
    times = torch.linspace(0, 3, 31).double()

    def model(x):
        return odeint(lambda t, y: torch.stack([y[1], -y[0]]), x, times)

    box = nv.Interval([0.0, 1.0], [0.0, 1.0])
    result = nv.verify(model, box, nv.Always(nv.Inside(upper=[0.9999, 2])))
    assert result.verdict == "FALSIFIED"
    assert result.witness_time == pytest.approx(math.pi / 2, abs=1e-3)
