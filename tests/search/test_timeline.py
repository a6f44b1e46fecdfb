"""Which of a model's solves and steps a window of time covers, and when it cannot apply."""

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests.hand_graphs import tensor
from tests.problems import RAY
from tests.search.rotations import INF, below, rotating, verify
from torchnodev import Always, Avoid, Inside, Interval, SpecificationError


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


POINT = Interval([0.0], [0.0])


def grid(start, step, count, dtype=torch.float64):
    return start + step * torch.arange(count + 1, dtype=dtype)


def summed(step, count, dtype):
    times = [torch.zeros((), dtype=dtype)]
    for _ in range(count):
        times.append(times[-1] + step)
    return torch.stack(times)


def climbing(times, method="euler"):
    """The state is the time that has passed."""
    sign = (times[-1] - times[0]).sign().item()
    return lambda x: odeint(lambda t, y: 0 * y + sign, x, times, method=method)[-1]


def jumping(spans, at, method):
    """The state is 0 until solve number `at` starts, and 1 from then on."""

    def model(x):
        for period, times in enumerate(spans):
            x = odeint(lambda t, y: 0 * y, x + (period == at), times, method=method)[-1]
        return x

    return model


def decided(model, window, **limits):
    return verify(model, POINT, Always(Inside(**limits), window)).verdict


@pytest.mark.parametrize(
    ("times", "end", "step"),
    [
        (grid(1e9, 1, 4), 1e9 + 2, 2),
        (grid(1e7, 1, 4), 1e7 + 1.99, 1),
        (grid(1e7, 1, 4, torch.float32), 1e7 + 2, 2),
        (grid(1e6, 0.125, 4), 1e6 + 0.249, 1),
        (grid(1e12, 0.1, 4), 1e12 + 0.3, 3),
        (grid(-1e7, -0.5, 4), -1e7 - 1, 2),
        (grid(0, 0.1, 5), 0.3, 3),
        (grid(0, 0.1, 5), 0.3 - 1e-12, 2),
        (grid(0, 0.1, 5), torch.tensor(0.7 - 0.4).item(), 3),
        (grid(0, 0.1, 5, torch.float32), 0.3, 3),
        (grid(0, 0.1, 5, torch.float32).double(), 0.3, 3),
        (grid(0, 0.1, 5, torch.float32), 0.299999, 2),
        (grid(0, -0.1, 5, torch.float32), -0.3, 3),
        (grid(1e4, 0.1, 5, torch.float32), 1e4 + 0.2, 2),
        (summed(0.1, 101, torch.float32), 10, 100),
        (tensor([0, 1e-9, 2e-9, 3e-9, 1e3]), 1.5e-9, 1),
    ],
)
def test_a_window_holds_the_steps_up_to_its_end_and_no_more(times, end, step):
    model, passed = climbing(times), (times - times[0]).abs().tolist()
    window = sorted((times[0].item(), end))
    assert decided(model, window, upper=(passed[step] + passed[step + 1]) / 2) == "SAFE"
    assert decided(model, window, upper=(passed[step] + passed[step - 1]) / 2) == "FALSIFIED"


@pytest.mark.parametrize("method", ["dopri5", "rk4"])
@pytest.mark.parametrize(
    ("spans", "at", "time"),
    [
        ([tensor([0, 0.1])] * 4, 3, 0.3),  # The sum is above 0.3.
        ([tensor([0, 0.3])] * 4, 3, 0.9),  # The sum is below 0.9.
        ([torch.tensor([0, 0.1])] * 4, 3, 0.3),
        ([torch.tensor([0, 0.7])] * 4, 3, 2.1),
        ([torch.tensor([0, -0.1])] * 4, 3, -0.3),
        (grid(1e9, 0.1, 4).unfold(0, 2, 1), 3, 1e9 + 0.3),
        (grid(100, 0.1, 4, torch.float32).unfold(0, 2, 1), 3, 100.3),
        (summed(0.1, 31, torch.float32).unfold(0, 2, 1), 30, 3),
    ],
)
def test_both_sides_of_a_jump_count_at_its_time_alone(spans, at, time, method):
    model, ahead = jumping(spans, at, method), 1 if time > 0 else -1

    def before(end):
        return decided(model, sorted((-ahead * INF, end)), upper=0.5)

    def after(start):
        return decided(model, sorted((start, ahead * INF)), lower=0.5)

    assert before(time) == after(time) == "FALSIFIED"
    assert before(time - ahead * 1e-4) == after(time + ahead * 1e-4) == "SAFE"


@pytest.mark.parametrize(
    ("start", "end"), [(1e15, 1e15 + 4), (0, 1e12), (1e9 + 0.1, 1e12 + 0.3), (-1e15, -1e15 - 4)]
)
def test_a_flow_is_watched_up_to_the_windows_end_and_no_further(start, end):
    model = climbing(tensor([start, end]), "dopri5")
    window = sorted((start, start + (2 if end > start else -2)))
    assert decided(model, window, upper=2 + 1e-8) == "SAFE"
    assert decided(model, window, upper=2 - 1e-8) == "FALSIFIED"
    assert decided(model, window, upper=2) != "FALSIFIED"
    assert decided(model, (start, start), upper=0) != "FALSIFIED"


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown", "box-fast", "box-lp", "ctmm"])
def test_every_method_bounds_the_instant_after_a_jump(method):
    def model(x):
        for period in range(4):
            x = odeint(lambda t, y: -y.tanh(), x + 5 * (period == 3), tensor([0, 0.1]))[-1]
        return x

    claim = Always(Inside(upper=6), (0, 0.3))
    result = verify(model, Interval([0.0], [0.1]), claim, method=method)
    assert result and 0 < result.margin < 0.93


def test_an_end_that_rounding_leaves_in_doubt_is_refused_with_the_time_to_write():
    model = climbing(grid(1e6, 0.1, 5, torch.float32))
    with pytest.raises(SpecificationError, match=r"the model's time 1000000\.3125"):
        decided(model, (1e6, 1e6 + 0.3), upper=0.25)
    assert decided(model, (1e6, 1000000.3125), upper=0.25) == "FALSIFIED"


def test_a_late_clock_does_not_stretch_the_horizon():
    with pytest.raises(SpecificationError, match=r"horizon, which is \(1000000000, 1000000004\)"):
        decided(climbing(grid(1e9, 1, 4)), (1e9, 1e9 + 5), upper=9)


def test_a_break_point_does_not_hide_that_times_were_rounded():
    def model(x):
        for _ in range(3):
            field = lambda t, y: 0 * y + (0.0 if t < 0.033 else 0.001)  # noqa: E731
            x = odeint(field, x, torch.tensor([0.0, 0.1]))[-1]
        return odeint(lambda t, y: 0 * y, x + 5, torch.tensor([0.0, 0.1]))[-1]

    box = Interval([0.0], [0.1])
    assert verify(model, box, Always(Inside(upper=1), (0, 0.29)))
    assert verify(model, box, Always(Inside(upper=1), (0, 0.3))).verdict == "FALSIFIED"
