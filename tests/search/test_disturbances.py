"""Disturbed models against closed forms, on both sides of the true limit."""

import json
import math
import pickle
import warnings

import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.training.fitting import Classifier, loaders, trainer
from torchnodev.arithmetic.rounding import Box
from torchnodev.cli.main import main
from torchnodev.deadline import NEVER
from torchnodev.graph.samples import trace_samples
from torchnodev.proof.prover import Prover
from torchnodev.search.verifier import Verifier

INF = math.inf
REST, ZERO = nv.Interval([0.0, 0.0], [0.0, 0.0]), nv.Interval([0.0], [0.0])
PROVED = "auto", "zonotope", "interval", "crown", "box-fast", "box-lp"


def oscillator(time=4 * math.pi):
    """From rest, x reaches 0.1 ∫ |sin|, which is 0.8 at 4π. A constant w leaves it at 0."""
    w = nv.Disturbance(-0.1, 0.1)
    return nv.ODEBlock(lambda t, x: torch.stack([x[..., 1], -x[..., 0] + w(t)], -1), time)


def within(limit, size=2):
    return nv.Inside([-limit] + [-INF] * (size - 1), [limit] + [INF] * (size - 1))


def replayed(model, result):
    with result.replaying():
        return model(result.witness)


def holds_up_to(model, box, limit, room=0.02, **options):
    """SAFE just above the greatest |output[0]|, and just below FALSIFIED by a run that replays."""
    size = model(box.lower).numel()
    assert nv.verify(model, box, within(limit * (1 + room), size), **options)
    result = nv.verify(model, box, within(limit * (1 - room), size), **options)
    assert result.verdict == "FALSIFIED"
    output = replayed(model, result)
    assert limit * (1 - room) < abs(output.flatten()[0]) < limit * 1.0001
    assert torch.allclose(output.flatten(), result.witness_output.to(output), atol=1e-4)
    return result


def test_resonance_is_enclosed_closely():
    bounds = nv.reach(oscillator(), REST)
    assert -0.81 < bounds.lower[0] <= -0.8
    assert 0.8 <= bounds.upper[0] < 0.81


def test_resonance_is_found():
    (signal,) = holds_up_to(oscillator(), REST, 0.8).disturbances
    assert signal.values.abs().max() <= 0.1
    assert (signal.times[0], signal.times[-1]) == pytest.approx((0, 4 * math.pi))
    assert signal(1.5) * signal(1.5 + math.pi) == pytest.approx(-0.01)
    assert oscillator()(REST.lower).abs().max() == 0


def test_always_holds_between_the_ends():
    model = oscillator(math.pi)
    assert nv.verify(model, REST, nv.Always(within(0.25)))
    result = nv.verify(model, REST, nv.Always(within(0.09), window=(0, math.pi / 2)))
    assert result.verdict == "FALSIFIED"
    assert result.margin >= -0.01 - 1e-9


def test_a_signal_may_multiply_the_state():
    w = nv.Disturbance(-0.1, 0.05)
    model = nv.ODEBlock(lambda t, x: w(t) * x, 1.0)
    holds_up_to(model, nv.Interval([1.0], [1.0]), math.exp(0.05))


@pytest.mark.parametrize("method", PROVED)
def test_every_proved_method_encloses_it(method):
    w, noise = nv.Disturbance([-1.0, 0.0], [1.0, 3.0]), nv.Disturbance(-0.5, 0.25)
    block = nv.ODEBlock(lambda t, x: w(t) + 0 * x, 2.0)
    bounds = nv.reach(lambda x: block(x).relu() + noise(), REST, method=method)
    assert (bounds.lower <= -0.5).all()
    assert (bounds.upper >= torch.tensor([2.25, 6.25])).all()
    assert (bounds.upper <= torch.tensor([2.26, 6.26])).all()


def test_a_wide_field_encloses_it():
    w = nv.Disturbance(-torch.ones(120), torch.ones(120))
    model, zeros = nv.ODEBlock(lambda t, x: w(t) - x, 1.0), torch.zeros(120)
    bounds = nv.reach(model, nv.Interval(zeros, zeros), method="zonotope")
    assert (bounds.upper >= 1 - math.exp(-1)).all()
    assert (bounds.upper < 0.75).all()


def test_ctmm_refuses_a_signal_and_takes_noise():
    with pytest.raises(nv.UnsupportedModelError, match="ctmm cannot bound a field with a Dist"):
        nv.verify(oscillator(), REST, within(1), method="ctmm")
    noise, block = nv.Disturbance(-1, 1), nv.ODEBlock(lambda x: -x)
    holds_up_to(lambda x: block(x + noise()), ZERO, math.exp(-1), method="ctmm")


@pytest.mark.parametrize("method", PROVED)
def test_each_call_is_a_fresh_value(method):
    w = nv.Disturbance(0, 1)
    result = holds_up_to(lambda x: x + w() - w(), ZERO, 1, method=method)
    assert sorted(result.disturbances[0].values.tolist()) == pytest.approx([0, 1], abs=0.02)


def test_one_value_or_one_time_is_the_same_wherever_it_is_used():
    w = nv.Disturbance(0, 1)
    assert nv.verify(lambda x: x + (value := w()) - value, ZERO, within(1e-9, 1))
    assert nv.verify(nv.ODEBlock(lambda t, x: x + w(t) - w(t)), ZERO, within(1e-9, 1))
    holds_up_to(nv.ODEBlock(lambda t, x: 0 * x + w(t) - w(t - 2)), ZERO, 1)


def test_sensor_noise_is_fresh_in_each_period():
    """x ← −x/2 − 3 n/2, so that alternating noise is the worst."""
    noise = nv.Disturbance(-0.1, 0.1).double()
    loop = nv.ClosedLoop(lambda t, x, u: u, lambda x: -1.5 * (x + noise()), 1.0, 12)
    (signal,) = holds_up_to(loop, ZERO, 0.3 * (1 - 0.5**12)).disturbances
    assert signal.times is None
    assert signal.values.shape == (12,)


def test_a_signal_runs_on_over_the_periods():
    w = nv.Disturbance(-0.1, 0.1)
    plant = lambda t, x, u: torch.stack([x[..., 1], u[..., 0] - x[..., 0] + w(t)], -1)  # noqa: E731
    holds_up_to(nv.ClosedLoop(plant, lambda x: 0 * x, math.pi / 4, 8), REST, 0.4, room=0.06)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_fixed_steps_read_it_afresh(dtype):
    """Euler's steps of 1/4 on x' = −6 x + w give x ← −x/2 + w/4."""
    w, times = nv.Disturbance(-1, 1), torch.linspace(0, 1, 5, dtype=dtype)
    layer = nn.Linear(1, 1, bias=False, dtype=dtype).requires_grad_(False)
    layer.weight.fill_(-6)

    def model(x):
        return odeint(lambda t, x: layer(x) + w(t), x, times, method="euler")[-1]

    start = nv.Interval(torch.zeros(1, dtype=dtype), torch.zeros(1, dtype=dtype))
    holds_up_to(model, start, 15 / 32)


def test_a_solve_from_a_constant_and_backwards_is_disturbed():
    w, times = nv.Disturbance(-1, 1), torch.tensor([2.0, 1.0, 0.0], dtype=torch.float64)

    def model(x):
        states = odeint(lambda t, y: w(t).expand(1), torch.zeros_like(x), times)
        return x + 2 * states[1] - states[2]

    holds_up_to(model, ZERO, 2)


def test_disturbances_without_effect_keep_the_others_numbers():
    unused, w = nv.Disturbance([0, 0], 1), nv.Disturbance(0, 1)
    result = holds_up_to(lambda x: x + (unused(), w(), w(), w())[2], ZERO, 1)
    assert [signal.number for signal in result.disturbances] == [1]


def test_unknown_names_the_disturbance_and_stops():
    """Outside a flow, the bound does not use that a signal has one value at one time."""
    w = nv.Disturbance(0, 1)
    result = nv.verify(lambda x: x + w(0.0) - w(0.0), nv.Interval([0], [0.01]), within(0.5, 1))
    assert result.verdict == "UNKNOWN"
    assert "cannot shrink the disturbance's share" in result.reason
    assert result.stats.iterations < 20


def test_reach_meets_a_tolerance():
    with warnings.catch_warnings(action="error"):
        bounds = nv.reach(oscillator(math.pi), nv.Interval([-0.1, 0], [0.1, 0]), tolerance=0.02)
    assert 0.3 <= bounds.upper[0] <= 0.306
    with pytest.warns(UserWarning, match="disturbance's share"):
        nv.reach(oscillator(math.pi), REST, tolerance=1e-6)


@pytest.mark.parametrize(
    ("field", "message"),
    [
        (lambda w: lambda t, x: x + w(), "without a time"),
        (lambda w: lambda t, x: x + w(x[0]), "other than one time"),
        (lambda w: lambda t, x: x + w(t.sin()), "other than one time"),
        (lambda w: lambda t, x: x + float(w(t)), "leaves torch"),
    ],
)
def test_what_cannot_be_followed_is_refused(field, message):
    with pytest.raises(nv.UnsupportedModelError, match=message):
        nv.reach(nv.ODEBlock(field(nv.Disturbance(0, 1))), ZERO)


def test_a_saved_counterexample_replays_and_plots(tmp_path):
    noise, block = nv.Disturbance([-0.1, 0], 0.1), oscillator(math.pi)
    model = lambda x: block(x + noise())  # noqa: E731
    result = nv.verify(model, REST, within(0.25))
    result.save(tmp_path / "result.json")
    loaded = nv.load(tmp_path / "result.json")
    assert loaded.to_data() == result.to_data()
    assert abs(replayed(model, loaded)[0]) > 0.25
    assert "2 disturbances" in str(loaded)
    loaded.plot(tmp_path / "result.svg")
    assert "Disturbance 1" in (tmp_path / "result.svg").read_text()
    with pytest.raises(nv.SpecificationError, match="does not fit"):
        replayed(block, loaded)
    with pytest.raises(nv.SpecificationError, match="no counterexample"):
        replayed(model, nv.verify(model, REST, within(1)))


class Decay(nn.Module):
    """x' = w − rate · x."""

    def __init__(self, w: nv.Disturbance):
        super().__init__()
        self.w, self.rate = w, nn.Parameter(torch.ones(1))

    def forward(self, t, x):
        return self.w(t) - self.rate * x


def test_the_safety_loss_trains_against_it():
    model = nv.ODEBlock(Decay(nv.Disturbance(-1, 1)))
    assert nv.SafetyLoss(model, ZERO, within(0.65, 1))() == 0
    loss = nv.SafetyLoss(model, ZERO, within(0.6, 1))()
    loss.backward()
    assert loss.item() == pytest.approx(math.log1p(0.4 - math.exp(-1)), abs=5e-3)
    assert model.field.rate.grad < 0


@pytest.mark.parametrize(("limit", "status"), [(0.65, 0), (0.6, 3)])
def test_a_config_states_it(tmp_path, capsys, limit, status):
    w = {"class_path": "torchnodev.Disturbance", "init_args": {"lower": -1, "upper": 1}}
    field = {"class_path": f"{__name__}.Decay", "init_args": {"w": w}}
    config = {
        "model": {"class_path": "torchnodev.ODEBlock", "init_args": {"field": field}},
        "inputs": {"lower": [0], "upper": [0]},
        "property": {"inside": {"lower": [-limit], "upper": [limit]}},
    }
    (tmp_path / "decay.yaml").write_text(json.dumps(config))
    assert main(["verify", str(tmp_path / "decay.yaml"), "--json"]) == status
    assert len(json.loads(capsys.readouterr().out)["disturbances"]) == bool(status)


def drifting():
    """x' = w, with w between 1 and 2."""
    w = nv.Disturbance(1, 2)
    return nv.ODEBlock(lambda t, x: w(t) + 0 * x)


def test_eventually_holds_for_the_slowest_signal():
    model = drifting()
    assert nv.verify(model, ZERO, nv.Eventually(nv.Inside([0.95], [INF])))
    result = nv.verify(model, ZERO, nv.Eventually(nv.Inside([1.05], [INF])))
    assert result.verdict == "FALSIFIED"
    assert replayed(model, result) < 1.05


def test_satisfies_holds_for_the_fastest_signal():
    model = drifting()
    assert nv.verify(model, ZERO, nv.Always(nv.Satisfies(lambda x: 4.2 - x**2)))
    result = nv.verify(model, ZERO, nv.Always(nv.Satisfies(lambda x: 3.8 - x**2)))
    assert result.verdict == "FALSIFIED"
    assert replayed(model, result) ** 2 > 3.8


def test_a_worker_gets_it_with_the_problem():
    cells = trace_samples(oscillator(math.pi), REST.box())
    problem = Verifier(Prover(cells.graph, within(0.19), "auto", torch.device("cpu")))
    attack = pickle.loads(pickle.dumps(problem)).falsifier.attack(cells.cells, NEVER, thorough=True)
    assert len(pickle.loads(pickle.dumps(attack)).counterexample.disturbances) == 1


def test_branching_on_relus_keeps_the_whole_noise():
    """The greatest value is 2.5, at a = b = 1."""
    noise = nv.Disturbance([-1.0, -1.0], 1.0)

    def model(x):
        a, b = x.sum() + noise()
        return (a + b).relu() + (-a - b).relu() - (a - b).relu() + (a - 0.5).relu()

    zeros = torch.zeros(1, 40, dtype=torch.float64)
    graph, cell = trace_samples(model, Box(zeros[0], zeros[0])).graph, Box(zeros, zeros)
    prover = Prover(graph, nv.Inside([-INF], [0]), "crown", zeros.device)
    assert -2.6 < prover.branch(prover.no_bounds(cell), 0, NEVER).lower <= -2.5


@pytest.mark.parametrize(("limit", "fraction"), [(0.65, 1), (0.6, 0)])
def test_the_safety_callback_logs_it(limit, fraction):
    module = Classifier()
    module.system = nv.ODEBlock(Decay(nv.Disturbance(-1, 1)))
    run = trainer(nv.SafetyCallback(ZERO, within(limit, 1), module="system"))
    assert run.validate(module, loaders()[1], verbose=False)[0]["verified_fraction"] == fraction
