import math

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from torchnodev.search.attack import solver_error

BOX = nv.Interval.around(torch.tensor([1.0, 0.0], dtype=torch.float64), 1e-6)
TURN = torch.tensor([[0.0, 1.0], [-1.0, 0.0]], dtype=torch.float64)
END = torch.tensor([math.cos(10), math.sin(10)], dtype=torch.float64)
NEAR_END = nv.Inside(END - 1e-3, END + 1e-3)


def rotation(tolerance, method="dopri5"):
    return nv.ODEBlock(lambda x: x @ TURN, 10.0, method=method, rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("solver", ["dopri5", "bosh3", "adaptive_heun"])
def test_a_loose_solver_is_warned_of_with_its_real_error(solver):
    model = rotation(0.03, solver)
    error = (model(BOX.centre) - END).abs().max().item()
    result = nv.verify(model, BOX, NEAR_END)
    (warning,) = result.warnings
    assert result.verdict == "SAFE" and error > 1e-3
    assert f"{solver}, rtol=0.03" in warning and f"about {error:.2g}," in warning


def test_a_tight_solver_or_a_wide_margin_is_not():
    for model, property in (rotation(1e-7), NEAR_END), (rotation(0.03), nv.Inside(-9, 9)):
        result = nv.verify(model, BOX, property)
        assert result.verdict == "SAFE" and not result.warnings


def test_always_is_checked_at_the_output_times_of_a_backward_solve():
    times = torch.linspace(0, -7, 30, dtype=torch.float64)

    def model(x):
        return odeint(lambda t, y: y @ TURN, x, times, rtol=0.3, atol=0.3)[-1]

    result = nv.verify(model, BOX, nv.Always(nv.Inside(-1.02, 1.02)))
    assert result.verdict == "SAFE" and "strays" in result.warnings[0]


@pytest.mark.parametrize(("name", "value"), [("_FIELD_CALLS", 3), ("odeint", None)])
def test_an_estimate_that_runs_out_or_fails_leaves_the_proof(monkeypatch, name, value):
    monkeypatch.setattr(solver_error, name, value)
    result = nv.verify(rotation(0.03), BOX, NEAR_END)
    assert result.verdict == "SAFE" and not result.warnings


@pytest.mark.parametrize(("gain", "runs_again"), [(1, False), (1e4, True)])
def test_the_guards_run_spares_the_estimate_if_the_error_is_far_below(
    gain, runs_again, monkeypatch
):
    calls = []
    monkeypatch.setattr(solver_error, "_distance", lambda *arguments: calls.append(arguments))
    loop = nv.ClosedLoop(
        lambda t, x, u: x.sin() + u * t.cos(), lambda x: -2 * x, 0.1, 5, method="bosh3", rtol=1e-5
    )
    point = BOX.centre
    end = gain * loop(point)
    result = nv.verify(lambda x: gain * loop(x), BOX, nv.Inside(end - 10, end + 10))
    assert result.verdict == "SAFE" and bool(calls) == runs_again
