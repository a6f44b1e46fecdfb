"""Fields with jumps and roots, against closed forms. Every Filippov solution must be enclosed."""

import math
from dataclasses import replace

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests.bounds.flows.tampering import changed, windows
from tests.sampling import contains, points
from torchnodev.bounds.flows.relaxed import crossings, march, singular
from torchnodev.bounds.flows.relaxed.proposals import jumps


def flow(field, end):
    times = torch.tensor([0.0, end], dtype=torch.float64)
    return lambda x: odeint(lambda t, y: field(y), x, times)[-1]


def box(lower, upper):
    return nv.Interval(*(torch.tensor([end], dtype=torch.float64) for end in (lower, upper)))


def bound(model, start, method="zonotope"):
    return nv.reach(model, start, method=method, check=False)


def reach(field, lower, upper, end, method="zonotope"):
    return bound(flow(field, end), box(lower, upper), method)


def pair(first, second):
    return torch.stack([first, second], 1)


def root(z):
    return z.sign() * z.abs().sqrt()


def friction(size):
    return lambda y: pair(y[:, 1], -y[:, 0] - size * y[:, 1].sign())


def two_tanks(y):
    rate = 0.5 * torch.sign(y[:, 0] - y[:, 1]) * torch.sqrt(4 * torch.abs(y[:, 0] - y[:, 1]))
    return pair(-rate, rate)


# The field, the start box, the time, the exact hull, and how far the bound may be from it.
CASES = {
    "sticks": (lambda y: -y.sign(), [0.9], [1.1], 1.3, [0], [0], 0.01),
    "holds a set point": (lambda y: (y < 1) * 2.0 - y, [0.2], [0.2], 0.8, [1], [1], 0.01),
    "goes both ways": (torch.sign, [0], [0], 1, [-1], [1], 0.01),
    "crosses": (lambda y: 1 - y.sign() / 2, [-1.01], [-0.99], 2, [1.99 / 3], [0.67], 0.01),
    "leaves 0 at any time": (lambda y: y.abs().sqrt(), [0], [0], 1, [0], [0.25], 0.15),
    "leaves 0 either way": (root, [0], [0], 1, [-0.25], [0.25], 0.03),
    "runs dry": (lambda y: -y.relu().sqrt(), [0.9], [1.1], 3, [0], [0], 0.04),
    "runs dry from a point": (lambda y: -y.relu().sqrt(), [1], [1], 2.1, [0], [0], 0.02),
    "levels out": (two_tanks, [0.9, 0.1], [1.1, 0.2], 1.2, [0.5, 0.5], [0.65, 0.65], 0.05),
    # Half a swing takes x to 0.8 − x, where friction holds it.
    "comes to rest": (friction(0.4), [0.95, 0], [1.05, 0], 3.6, [-0.25, 0], [-0.15, 0], 0.05),
    # While x slides, the sign must be 1/2, and y tells of it.
    "slides": (
        lambda y: pair(0.5 - y[:, 0].sign(), y[:, 0].sign()),
        *([0, 0], [0.1, 0], 1, [0, 0.5], [0, 0.6], 0.02),
    ),
    "falls from rest": (
        lambda v: v.new_tensor([0, -1]) - v.norm(dim=1, keepdim=True) * v,
        *([0, 0], [0, 0], 1, [0, -math.tanh(1)], [0, -math.tanh(1)], 1e-5),
    ),
}


def excess(name, method="zonotope"):
    """How far the bound's ends lie outside the exact hull."""
    field, lower, upper, end, least, most, _ = CASES[name]
    found, exact = reach(field, lower, upper, end, method), box(least, most)
    return torch.cat([exact.lower - found.lower, found.upper - exact.upper])


@pytest.mark.parametrize("name", CASES)
def test_every_solution_is_enclosed_closely(name):
    found = excess(name)
    assert found.min() >= -1e-15
    assert found.max() <= CASES[name][-1]


@pytest.mark.parametrize("name", ["goes both ways", "leaves 0 at any time", "slides"])
def test_box_steps_enclose_them_too(name):
    found = excess(name, "interval")
    assert found.min() >= -1e-15
    assert found.max() < 3


@pytest.mark.parametrize("name", ["goes both ways", "leaves 0 at any time", "leaves 0 either way"])
def test_ctmm_gives_no_bound_where_solutions_part(name):
    assert excess(name, "ctmm").isinf().all()


def test_a_wide_field_goes_every_way():
    size = 40
    found = reach(lambda y: y.sign() + y.abs().sqrt(), [0] * size, [0] * size, 0.25)
    assert (found.upper > 0.31).all() and (found.lower < -0.17).all()
    assert (found.upper - found.lower).max() < 1


@pytest.mark.parametrize(
    ("unit", "name"),
    [(singular.Jumping, "goes both ways"), (singular.Singular, "leaves 0 either way")],
)
def test_solutions_escape_a_narrower_band(unit, name, monkeypatch):
    gap = unit.gap

    def narrower(self, radius):
        found = gap(self, radius)
        return found._replace(remainder=0.8 * found.remainder)

    monkeypatch.setattr(unit, "gap", narrower)
    assert excess(name).min() < -0.01


def relay(y):
    return pair(y[:, 1], -y[:, 0].sign())


def relay_states(start, times):
    """(points, times, 2). With x > 0 at the start, each half swing is one parabola."""
    speed = (start[:, 1:] ** 2 + 2 * start[:, :1]).sqrt()
    since = times + speed - start[:, 1:]
    swings, within = (since / (2 * speed)).floor(), since % (2 * speed)
    side = 1 - 2 * (swings % 2)
    return torch.stack([side * within * (speed - within / 2), side * (speed - within)], 2)


def relay_escape(times, radius=0.002):
    """How far exact states lie outside the bound, and its width over theirs at the end."""
    times, start = torch.tensor(times, dtype=torch.float64), box([1, 0], [1 + radius, radius])
    found = bound(lambda x: odeint(lambda t, y: relay(y), x, times)[:, 0], start)
    exact = relay_states(points(start, 200).view(-1, 2), times)
    least, most = exact.amin(0), exact.amax(0)
    escape = torch.maximum(found.lower - least, most - found.upper).max()
    return escape, (found.upper - found.lower)[-1].sum() / (most - least)[-1].sum()


@pytest.mark.parametrize("times", [[0, 6], [0.125 * k for k in range(49)]], ids=["end", "stops"])
def test_crossings_leave_little_noise(times):
    escape, ratio = relay_escape(times)
    assert escape < 1e-14 and ratio < 2


def test_without_the_contraction_the_noise_stays(monkeypatch):
    monkeypatch.setattr(jumps, "_MOST_JUMPS", 0)
    escape, ratio = relay_escape([0, 6])
    assert escape < 1e-14 and ratio > 5


def test_any_gain_is_sound(monkeypatch):
    gain = march.regression_gain
    monkeypatch.setattr(march, "regression_gain", lambda *parts: 0.9 * gain(*parts) + 0.01)
    escape, ratio = relay_escape([0, 6])
    assert escape < 1e-14 and ratio < 1e3


@pytest.mark.parametrize("value", [math.nan, math.inf, 0.0, -1.0, 1e200])
def test_an_absurd_gain_gives_no_wrong_bound(value, monkeypatch):
    changed(march, "regression_gain", lambda gain: torch.full_like(gain, value))(monkeypatch)
    windows(0.25)(monkeypatch)
    assert relay_escape([0, 2])[0] < 1e-14


@pytest.mark.parametrize("value", [math.nan, math.inf, 0.0, -1.0, 1e200])
def test_an_absurd_slope_through_a_jump_gives_no_wrong_bound(value, monkeypatch):
    changed(singular.Steepness, "limited", lambda slope: torch.full_like(slope, value))(monkeypatch)
    windows(0.25)(monkeypatch)
    found = bound(flow(lambda y: -y.sign(), 0.5), box([-0.1], [0.6]))
    assert found.lower <= 0 and found.upper >= 0.1


def test_a_slide_is_enclosed_even_if_its_jumps_get_states(monkeypatch):
    """On x = 0 the product of the two signs is 1, which no single value of the jump gives."""
    monkeypatch.setattr(jumps, "_moves_itself", lambda *args: False)
    windows(0.05)(monkeypatch)

    def field(y):
        x, other = y[:, 0], (2 * y[:, 0]).sign()
        return torch.stack([4 * (y[:, 2] - 0.5).relu() - other, x.sign() * other, 1 + 0 * x], 1)

    # x sticks at 0 until t = 3/4, and is 2 (t − 3/4)² from then on.
    found = bound(flow(field, 1.5), box([0, 0, 0], [0, 0, 0]))
    assert contains(found, torch.tensor([[1.125, 1.5, 1.5]], dtype=torch.float64), 0)
    assert (found.upper - found.lower).isfinite().all()


def test_solutions_escape_a_contraction_by_a_wrong_identity(monkeypatch):
    with_start = crossings.Crossings.with_start

    def shifted(self, start):
        found = with_start(self, start)
        return replace(found, centre=found.centre + found.centre.new_tensor([0, 0, 0.05]))

    monkeypatch.setattr(crossings.Crossings, "with_start", shifted)
    monkeypatch.setattr(march, "regression_gain", lambda state, rows, error: rows.mT / 2)
    assert relay_escape([0, 1])[0] > 0.01


@pytest.mark.parametrize("seed", range(4))
def test_random_relays_hold_their_finely_stepped_runs(seed):
    """Euler's steps chatter about a Filippov solution. Sets may start on a jump, cross or slide."""
    torch.manual_seed(seed)
    drift, (normal, push) = torch.randn(2, 2, 2, dtype=torch.float64)
    if seed % 2:  # Then the jump does not move its own argument.
        push = normal.flip(0) * normal.new_tensor([1, -1])

    def field(y):
        return (y @ drift).sin() + 0.5 + (y @ normal[:, None]).sign() * push

    start = nv.Interval.around(0.1 * torch.randn(1, 2, dtype=torch.float64), 0.02)
    found, runs = bound(flow(field, 0.5), start), points(start, 50).view(-1, 2)
    for _ in range(2000):
        runs = runs + field(runs) / 4000
    assert contains(found, runs, 5e-4)
    assert (found.upper - found.lower).max() < 0.2 + 4 * (runs.amax(0) - runs.amin(0)).max()


def test_a_sliding_model_is_proved_at_every_instant_and_nothing_hangs():
    with_time = nv.Always(nv.Inside(-0.02, 0.04))
    result = nv.verify(flow(lambda y: 0.3 - y.sign(), 1), box([0], [0.02]), with_time)
    assert result.verdict == "SAFE"
    assert "could not be checked" in result.warnings[0]


def test_a_sliding_counterexample_is_found():
    field, lower, upper, end, *_ = CASES["slides"]
    result = nv.verify(flow(field, end), box(lower, upper), nv.Always(nv.Inside(-1, 0.58)))
    assert result.verdict == "FALSIFIED" and result.witness[0, 0] > 0.08


def test_chatter_is_no_counterexample():
    model, claim = flow(lambda y: 0.3 - y.sign(), 1), nv.Inside(-1e-9, 1)
    assert nv.verify(model, box([0.01], [0.1]), claim, max_iterations=1).verdict == "UNKNOWN"


def test_gradients_pass_a_root_at_zero():
    rate = torch.nn.Linear(1, 1, bias=False).double()
    torch.nn.init.constant_(rate.weight, -1.0)
    model = nv.ODEBlock(torch.nn.Sequential(torch.nn.ReLU(), Root(), rate), 0.2)
    nv.Bounded(model, "zonotope")(box([-0.1], [0.4])).upper.sum().backward()
    assert 0 < rate.weight.grad < 1


class Root(torch.nn.Module):
    def forward(self, x):
        return x.sqrt()


@pytest.mark.parametrize(("level", "verdict"), [(-1.01, "SAFE"), (-1.001, "FALSIFIED")])
def test_a_relay_is_watched_through_its_crossings(level, verdict):
    """The swing from x = 1.002 goes as far to the other side."""
    claim = nv.Always(nv.Inside([level, -2], [2, 2]))
    assert nv.verify(flow(relay, 3), box([1, 0], [1.002, 0.002]), claim).verdict == verdict
