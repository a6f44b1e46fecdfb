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
