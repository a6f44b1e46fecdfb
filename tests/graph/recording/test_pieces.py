"""Fields that switch with t are solved piece by piece, and no piece is missed."""

import math
import random
import warnings
from bisect import bisect
from fractions import Fraction
from itertools import pairwise

import mpmath
import numpy as np
import pytest
import torch
from torch import nn
from torchdiffeq import odeint, odeint_adjoint

import torchnodev as nv
from tests.models.enclosure import assert_refused
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.recording import pieces, solves
from torchnodev.graph.tracer import trace

ZERO = nv.Interval([[0.0]], [[0.0]])
UNIT = nv.Interval([[0.9]], [[1.1]])
KNOTS = torch.tensor([0, 0.15, 0.2, 0.55, 0.9, 1], dtype=torch.float64)
LEVELS = torch.tensor([0.5, -1, 2, 0.25, -0.5, 1, 0], dtype=torch.float64)
TIGHT = {"rtol": 1e-9, "atol": 1e-11}


def solved(field, times=(0.0, 1.0), **options):
    return lambda x: odeint(field, x, x.new_tensor(times), **options)[1:]


def integral(signal, times=(0.0, 1.0)):
    return solved(lambda t, y: signal(t) + torch.zeros_like(y), times)


def graph_of(model, box=UNIT):
    return trace(model, Box(box.lower, box.upper))


def holds(bound, value):
    return Fraction(bound.lower.item()) <= value <= Fraction(bound.upper.item())


def interpolated(t):
    k = (torch.bucketize(t, KNOTS) - 1).clamp(0, 4)
    return torch.lerp(LEVELS[k], LEVELS[k + 1], (t - KNOTS[k]) / (KNOTS[k + 1] - KNOTS[k]))


SIGNALS = {
    "if": lambda t: 2.0 if 0.2 < t <= 0.7 else t,
    "truth": lambda t: 1.0 if (t - 0.5).relu() else -1.0,
    "equality": lambda t: 1.0 if t == 0.5 or t != t else t,
    "two functions": lambda t: (1 - t >= 3 * t) * t,
    "int": lambda t: LEVELS[int(t / 0.3)],
    "negative int": lambda t: int(1.5 - 4 * t),
    "long": lambda t: LEVELS[(t * 3).long()],
    "interpolation": interpolated,
    "searchsorted": lambda t: LEVELS[torch.searchsorted(KNOTS, torch.stack([t, 1 - t]))].prod(),
    "ties": lambda t: torch.searchsorted(KNOTS, t.clamp(0.2, 0.55), side="right") * 1.0,
    "left ties": lambda t: torch.bucketize(t.clamp(0.2, 0.55), KNOTS) * 1.0,
    "count": lambda t: LEVELS[(t >= KNOTS).sum()],
    "nearest": lambda t: LEVELS[(KNOTS - t).abs().argmin()],
    "latest": lambda t: LEVELS[(-((KNOTS - t).abs())).argmax(0)],
    "floor": lambda t: (3 * t - 1).floor() + (1 - 2.5 * t).ceil(),
    "in place": lambda t: (t * 3).floor_().add_(t),
    "round": lambda t: (3 * t).clamp(max=2.5).round() + (t / 3).round(decimals=1),
    "quotient": lambda t: t // 0.3 + torch.div(t - 0.5, -0.2, rounding_mode="trunc"),
    "sawtooth": lambda t: t % -0.3 + torch.fmod(t - 0.5, 0.3) + (2 * t - 1).frac(),
    "duty cycle": lambda t: 1.0 if t % 0.3 < 0.1 else 0.0,
    "where": lambda t: torch.where((t > 0.2) & ~(t > 0.6), t.sin(), -t),
    "sign": lambda t: (t - 0.3).sign() + torch.heaviside((t - 0.6).relu(), t.new_tensor(0.25)),
    "finite": lambda t: t * t.isfinite(),
    "item": lambda t: 1 - t.item() ** 2 if t.item() % 0.6 > 0.5 else LEVELS[1] * -t.item(),
    "item rounded": lambda t: math.floor(3 * t.item()) + round(t.item() / 0.4) + t.item() // 0.7,
    "bisect": lambda t: LEVELS[bisect(KNOTS.numpy(), t.item())] * min(t.item(), 0.5),
    "square wave": lambda t: torch.sin(4 * math.pi * t).sign(),
    "parabola": lambda t: 1.0 if (t - 0.5) ** 2 < 0.01 and t < 0.55 else 0.0,
    "flat curve": lambda t: (torch.exp(-t / 1000) > 0.9995) * 1.0,
    "steps of a curve": lambda t: (2.5 * torch.exp(-t)).floor(),
}


@pytest.mark.parametrize("name", SIGNALS)
def test_the_pieces_have_the_values_of_the_signal(name):
    graph, signal = graph_of(integral(SIGNALS[name])), SIGNALS[name]
    (solve,) = graph.solves
    for time in (torch.arange(60, dtype=torch.float64) + 0.37) / 60:
        flow = graph.flows[solve.stretch_at(float(time))]
        state = torch.stack([time * 0, time])[None, : flow.size]
        value = output_value(flow.field, state)[0, 0].item()
        assert value == pytest.approx(float(signal(time)), abs=1e-12)


@pytest.mark.parametrize("method", ["auto", "interval", "zonotope", "crown", "ctmm"])
def test_each_method_encloses_a_driven_flow(method):
    def field(t, y):
        return LEVELS[int(t * 3)] * t - y.tanh()

    jumps = {"jump_t": torch.tensor([1 / 3, 2 / 3], dtype=torch.float64)}
    model = solved(field, (0.0, 1 / 3, 0.5, 0.9), options=jumps, **TIGHT)
    bound, low, high = nv.reach(model, UNIT, method=method), model(UNIT.lower), model(UNIT.upper)
    assert (bound.lower <= low + 1e-7).all() and (high - 1e-7 <= bound.upper).all()
    assert bound.mean_width() < (4 if method in ("interval", "ctmm") else 1.1) * (high - low).mean()


PULSES = {
    "between": lambda t: 0.6137 < t < 0.6138,
    "distance": lambda t: abs(t - 0.61375) < 5e-5,
    "square": lambda t: (t - 0.61375) ** 2 < 2.5e-9,
    "int": lambda t: int(t * 1e4) == 6137 if 0.613 < t < 0.614 else False,
}


@pytest.mark.parametrize("name", PULSES)
def test_a_pulse_that_the_solver_steps_over_is_enclosed(name):
    model = integral(lambda t: 1e4 if PULSES[name](t) else 0.0)
    assert model(ZERO.lower).item() == 0
    bound = nv.reach(model, ZERO)
    assert 1 - 1e-6 < bound.lower.item() <= bound.upper.item() < 1 + 1e-6
    assert nv.verify(model, UNIT, nv.Inside(0, 1.5)).verdict == "FALSIFIED"


def test_a_proof_warns_of_a_pulse_that_the_solver_steps_over():
    model = integral(lambda t: 1e4 if PULSES["between"](t) else 0.0)
    result = nv.verify(model, UNIT, nv.Inside(1.8, 2.2))
    assert result.verdict == "SAFE" and "jump_t" in " ".join(result.warnings)


def pulse_without_a_float():
    """No float64 lies between the float 0.3 and 3/10."""
    model = integral(lambda t: 1e17 if t > 0.3 and t * 10 < 3 else 0.0)
    return nv.reach(model, ZERO, check=False), 10**17 * (Fraction(3, 10) - Fraction(0.3))


def test_a_piece_that_holds_no_float_is_enclosed():
    assert holds(*pulse_without_a_float())


def test_it_escapes_if_the_break_points_are_rounded(monkeypatch):
    monkeypatch.setattr(pieces, "_rounded_up", lambda value: 0.0)
    assert not holds(*pulse_without_a_float())


@pytest.mark.parametrize("seed", range(12))
def test_brief_ramps_are_enclosed_in_exact_arithmetic(seed):
    draw = random.Random(seed)
    rate, centre = draw.uniform(1, 9), draw.uniform(0.1, 0.9)
    width, sign = 10 ** draw.uniform(-16, -10), draw.choice([1, -1])
    low, high = centre * rate, centre / rate + width

    def signal(t):
        return (t - centre + width) / width if t * rate > low and t / rate < high else 0.0

    times = [0.0, *draw.choice([[], [centre]]), 1.0][::sign]
    bound = nv.reach(lambda x: integral(signal, times)(x)[-1], ZERO, check=False)
    first, last = Fraction(low) / Fraction(rate), Fraction(high) * Fraction(rate)
    ends = [(t - Fraction(centre) + Fraction(width)) ** 2 / 2 for t in (first, max(first, last))]
    assert holds(bound, sign * (ends[1] - ends[0]) / Fraction(width))


def test_the_crossings_of_a_curve_are_enclosed():
    bound = nv.reach(integral(lambda t: 1.0 if (7 * t).sin() > 0.999 else 0.0, (0.0, 2.0)), ZERO)
    with mpmath.workdps(40):
        exact = 2 * (mpmath.pi - 2 * mpmath.asin(0.999)) / 7
        assert bound.lower.item() <= exact <= bound.upper.item() < bound.lower.item() + 1e-10


def test_the_guard_accepts_a_backward_solve_that_steps_over_pieces():
    model = integral(lambda t: 1.0 if torch.sin(2 * math.pi * t) > 0 else 0.0, (2.0, 0.0))
    assert nv.reach(model, ZERO).upper.item() == pytest.approx(-1)


def test_too_many_pieces_are_refused(monkeypatch):
    monkeypatch.setattr(solves, "_MAX_PIECES", 5)
    with pytest.raises(nv.UnsupportedModelError, match="more often than the limit"):
        nv.reach(integral(lambda t: int(t * 6)), ZERO)


def test_equal_pieces_share_a_field_and_needless_breaks_are_dropped():
    wave = graph_of(solved(lambda t, y: -y if t % 0.25 < 0.125 else y.sin()))
    assert (len(wave.flows), len(wave.with_fields[1:])) == (8, 2)
    assert len(graph_of(solved(lambda t, y: -y * min(int(t * 10), 1))).flows) == 2


def test_backwards_with_a_tuple_state_and_a_context():
    class Field(nn.Module):
        def forward(self, t, state):
            return self.context if t > 0.4 else t * torch.ones_like(state[0]), state[0] * (t < 0.1)

    def model(x):
        field = Field()
        field.context = 2 * x
        y, z = odeint_adjoint(field, (x, 0 * x), x.new_tensor([1.0, 0.0]), **TIGHT)
        return torch.cat([y[-1], z[-1]], 1)

    bound, ends = nv.reach(model, UNIT), torch.cat([model(UNIT.lower), model(UNIT.upper)])
    assert torch.allclose(torch.cat([bound.lower, bound.upper]), ends.sort(0).values, atol=1e-6)


def test_many_output_times_beside_the_break_points():
    times = torch.linspace(0, 1, 21, dtype=torch.float64).tolist()
    bound = nv.reach(integral(lambda t: int(t * 5), times), ZERO)
    for place, time in enumerate(map(Fraction, times[1:])):
        assert holds(bound[place], sum(max(time - Fraction(k, 5), 0) for k in range(1, 5)))
    assert bound.mean_width() < 1e-12


def test_always_sees_a_brief_excursion():
    model = solved(lambda t, y: (1e4 if t < 0.5001 else -1e4) * (0.5 < t < 0.5002) - y.tanh())
    assert nv.verify(model, UNIT, nv.Always(nv.Inside(0, 1.9))).verdict == "SAFE"
    result = nv.verify(model, UNIT, nv.Always(nv.Inside(0, 1.5)))
    assert result.verdict == "FALSIFIED"


def test_a_plant_that_switches_in_a_late_period():
    loop = nv.ClosedLoop(lambda t, x, u: u + (t > 0.65), lambda x: -x, 0.125, 8)
    bound, (low, high) = nv.reach(loop, UNIT), (UNIT.lower, UNIT.upper)
    for start, end in pairwise(torch.arange(9) / 8):
        low, high = (x * 0.875 + (end - start.clamp(min=0.65)).relu() for x in (low, high))
    assert torch.allclose(bound.lower, low) and torch.allclose(bound.upper, high)


def test_a_disturbance_in_one_piece():
    w = nv.Disturbance(-1, 1)
    model = solved(lambda t, y: w(t) + 0 * y if t * 3 > 2 else 0 * y)
    assert nv.verify(model, ZERO, nv.Inside(-0.34, 0.34)).verdict == "SAFE"
    assert nv.verify(model, ZERO, nv.Inside(-0.3, 0.3)).verdict == "FALSIFIED"


@pytest.mark.parametrize(
    ("coefficients", "spline"),
    [
        ("hermite_cubic_coefficients_with_backward_differences", "CubicSpline"),
        ("natural_cubic_coeffs", "CubicSpline"),
        ("linear_interpolation_coeffs", "LinearInterpolation"),
    ],
)
def test_a_controlled_equation_over_a_box_of_series(coefficients, spline):
    """The solution of dz = cos(z) dX from 0 is atan(sinh(X − X₀)), whatever the path."""
    torchcde = pytest.importorskip("torchcde")
    times = torch.tensor([0, 0.3, 1, 1.4], dtype=torch.float64)

    def model(series):
        path = getattr(torchcde, spline)(getattr(torchcde, coefficients)(series, times), times)
        start = torch.zeros_like(series[:, 0])
        options = {"adjoint": False, "rtol": 1e-6}
        return torchcde.cdeint(path, lambda t, z: z.cos()[..., None], start, times, **options)

    series = torch.tensor([[[0.1], [0.6], [-0.2], [0.5]]], dtype=torch.float64)
    bound = nv.reach(model, nv.Interval.around(series, 0.01))[:, 1:]
    low, high = ((series[:, 1:] - 0.1 + shift).sinh().atan() for shift in (-0.02, 0.02))
    assert (bound.lower <= low).all() and (high <= bound.upper).all()
    assert (bound.upper - bound.lower < 1.5 * (high - low)).all()


def test_fixed_steps_keep_their_own_arithmetic():
    model = solved(lambda t, y: y * int(t * 3), method="euler", options={"step_size": 0.25})
    assert nv.reach(model, UNIT).upper.item() == pytest.approx(model(UNIT.upper).item())


def test_gradients_reach_each_level_of_a_table():
    levels = nn.Parameter(torch.ones(4, dtype=torch.float64))
    bound = nv.Bounded(solved(lambda t, y: levels[int(t * 3)] + 0 * y))(UNIT)
    bound.upper.sum().backward()
    assert levels.grad.tolist() == pytest.approx([1 / 3, 1 / 3, 1 / 3, 0])


def test_a_data_set_is_judged_with_a_solver_that_is_told_the_break_points():
    model = solved(lambda t, y: 1e4 * (0.6137 < t < 0.6138) * y.new_tensor([1, 0]) - y.tanh())
    data = torch.tensor([[0.9, 0.1]], dtype=torch.float64), torch.tensor([0])
    assert nv.evaluate(lambda x: model(x)[0], data, 0.01).certified == 1


@pytest.mark.parametrize(
    ("signal", "cause", "line"),
    [
        (lambda t: LEVELS[math.floor(t)], "depends on t leaves torch", "math.floor"),
        (lambda t: 1.0 if float(t) < 0.5 else 0.0, "keep it a tensor", "float(t)"),
        (lambda t: math.sin(t.item()), "keep it a tensor", "math.sin"),
        (lambda t: np.sin(t.item()), "keep it a tensor", "np.sin"),
        (lambda t: np.interp(t.item(), [0, 1], [1, 2]), "keep it a tensor", "np.interp"),
        (lambda t: {0.5: 1.0}.get(t.item(), 0.0), "keep it a tensor", ".get("),
        (lambda t: torch.tensor([t.item()]), "keep it a tensor", "torch.tensor"),
        (lambda t: LEVELS[(KNOTS - t).abs().min(0).indices], "use argmin or argmax", "indices"),
        (lambda t: 1.0 if (3 * t).sin() < 1 else 0.0, "without plainly crossing", "sin"),
        (lambda t: 1.0 if t > 0.5 or t * t > 0.25 else 0.0, "order cannot be told", "t * t"),
    ],
)
def test_refusals(signal, cause, line):
    assert_refused(integral(signal), UNIT, cause, line)


def test_a_field_that_counts_in_one_piece_is_refused():
    calls = [0]

    def field(t, y):
        if 0.1 < t < 0.2:
            calls[0] += 1
            return y * (calls[0] > 100)
        return -y

    assert_refused(solved(field), UNIT, "changes from call to call", "calls[0]")


def test_a_model_that_reads_the_last_outcome_of_a_switch_is_refused():
    def model(x):
        notes = {}

        def field(t, y):
            notes["level"] = int(t * 2)
            return -y * notes["level"]

        return solved(field)(x) + notes["level"]

    with pytest.raises(nv.UnsupportedModelError):
        nv.reach(model, UNIT, check=False)


class Noting(nn.Module):
    """It notes whether it is in a pulse, and counts its calls."""

    def __init__(self, store):
        super().__init__()
        self.store, self.note, self.calls = store, False, 0
        self.log, self.flag, self.array = [], torch.zeros(2), np.zeros(1)

    def forward(self, t, y):
        self.calls += 1
        self.store(self, bool(0.9 < t < 0.99))
        return -y


NOTES = {
    "attribute": (lambda f, on: setattr(f, "note", on), lambda f: f.note),
    "text": (lambda f, on: setattr(f, "note", str(on)), lambda f: f.note == "True"),
    "tuple": (lambda f, on: setattr(f, "note", (on,)), lambda f: f.note[0]),
    "log": (lambda f, on: f.log.append(on), lambda f: f.log[-1]),
    "tensor": (lambda f, on: f.flag.fill_(on), lambda f: f.flag[0]),
    "array": (lambda f, on: f.array.fill(on), lambda f: float(f.array[0])),
}


@pytest.mark.parametrize("name", NOTES)
def test_a_note_may_be_kept_but_not_read_though_the_first_and_last_pieces_agree(name):
    store, read = NOTES[name]
    field = Noting(store)
    with pytest.raises(nv.UnsupportedModelError, match="called the field last"):
        nv.reach(lambda x: solved(field)(x) + read(field), UNIT, check=False)
    bound = nv.reach(lambda x: solved(field)(solved(field)(x)[0]), UNIT, check=False)
    assert bound.upper.item() == pytest.approx(1.1 * math.exp(-2))
    assert (field.note, field.calls, field.log, field.flag.sum()) == (False, 0, [], 0)


def test_a_controller_that_reads_the_plants_note_is_refused():
    field = Noting(NOTES["attribute"][0])
    loop = nv.ClosedLoop(lambda t, x, u: field(t, x) + u, lambda x: x * field.note, 1.0, 2)
    assert_refused(loop, UNIT, "called the field last", "field.note")


def test_a_field_that_latches_is_refused():
    def model(x):
        gains = {"now": x.new_ones(2)}

        def field(t, y):
            if t > 0.5:
                gains["now"] = x.new_zeros(2)
            return y * gains["now"][0]

        return solved(field)(x)

    with pytest.raises(nv.UnsupportedModelError, match="from call to call"):
        nv.reach(model, UNIT)


@pytest.mark.parametrize("options", [TIGHT, {"method": "rk4"}])
def test_a_gradient_field_that_counts_on_its_state_to_require_a_gradient(options):
    def field(t, y):
        return -torch.autograd.grad(y.tanh().sum(), y, create_graph=True)[0]

    def model(x):
        return solved(field, **options)(x.requires_grad_())

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        bound = nv.reach(model, UNIT)
    low, high = model(UNIT.lower.clone()).item(), model(UNIT.upper.clone()).item()
    assert low - 0.05 < bound.lower.item() <= low < high <= bound.upper.item() < high + 0.05


@pytest.mark.parametrize(("level", "method"), [(0.2, "zonotope"), (0.3, "interval")])
def test_windows_are_in_true_time_beside_a_rounded_break_point(level, method):
    model = integral(lambda t: 1e17 if t * t > level else 0.0)
    before, risen = math.nextafter(math.sqrt(level), 0), nv.Inside(lower=1.0)
    assert Fraction(before) ** 2 < level  # So the state is still 0 then.
    for claim in nv.Eventually(risen, window=(0, before)), nv.Always(risen, window=(before, 1)):
        assert nv.verify(model, ZERO, claim, method=method, timeout=20).verdict != "SAFE"


@pytest.mark.parametrize("window", [(0.3, 0.3), (0.1, 0.3), (0.4, 0.4)])
def test_a_window_may_end_at_a_break_point(window):
    model, time = integral(lambda t: int(t * 10), (0.0, 0.5)), max(0.3, window[0])
    value = 0.3 + 3 * (time - 0.3)
    goal = nv.Eventually(nv.Inside(value - 1e-6, value + 1e-6), window=window)
    assert nv.verify(model, ZERO, goal & nv.Always(nv.Inside(-1, 0.61), window)).verdict == "SAFE"
