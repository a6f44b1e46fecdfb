"""A loop whose periods are copied must have the very graph that tracing each of them gives."""

import itertools
import math

import numpy as np
import pytest
import torch
from torch import nn

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.preservation import preserved
from torchnodev.graph.recording.run import record
from torchnodev.graph.tracer import trace

STEPS = 7
POINT = torch.tensor([0.3, -0.2], dtype=torch.float64)


def plant(t, x, u):
    return u - x.sin()


def loop_with(controller, plant=plant, **options):
    return nv.ClosedLoop(plant, controller, 0.1, STEPS, **options)


def is_copied(model):
    graphs, copied = [], None
    for copies in (False, True):
        with preserved(model, POINT.device, gradients=False) as writes:
            recording = record(model, POINT, writes, copies_periods=copies)
        graphs.append(fingerprint(recording.graph))
        copied = any(recording.copied_loops.values())
    assert graphs[0] == graphs[1]
    return copied


def network():
    return nn.Sequential(nn.Linear(2, 4), nn.Tanh(), nn.Linear(4, 2)).double()


def noisy():
    w, noise = nv.Disturbance(-1, 1), nv.Disturbance(0, 1)
    loop = loop_with(lambda x: x * noise() - noise(), lambda t, x, u: u + w(t))
    return lambda x: loop(x + noise()) + noise()


def with_context():
    return lambda x: loop_with(lambda y: y * x.flip(0))(x.tanh()).relu()


def remembering_the_start():
    first = []

    def controller(x):
        first.extend([] if first else [x])
        return first[0] - x

    return loop_with(controller)


def twice():
    loop = loop_with(network())
    return lambda x: loop(loop(x))


REPEATING = {
    "network": lambda: loop_with(network()),
    "time": lambda: loop_with(network(), lambda t, x, u: u * t.cos()),
    "no control": lambda: loop_with(torch.neg, lambda t, x, u: -x),
    "solving controller": lambda: loop_with(nv.ODEBlock(lambda t, x: t * x.tanh())),
    "loop as controller": lambda: loop_with(loop_with(torch.neg)),
    "noise": noisy,
    "context": with_context,
    "start": remembering_the_start,
    "twice": twice,
}


@pytest.mark.parametrize("name", REPEATING)
def test_a_period_that_repeats_is_copied(name):
    assert is_copied(REPEATING[name]())


class Scheduled(nn.Module):
    """Its gain changes from the fifth period on, by a count of some kind."""

    def __init__(self, count, advance):
        super().__init__()
        self.count, self.advance = count, advance

    def forward(self, x):
        return -x if self.advance(self) < 5 else x


def by_number(module):
    module.count += 1
    return module.count


def by_entry(module):
    module.count[-1] += 1
    return module.count[-1]


def by_length(module):
    module.count.append(0)
    return len(module.count)


def by_attribute(module):
    module.count.calls = getattr(module.count, "calls", 0) + 1
    return module.count.calls


def hooked():
    layer, calls = nn.Identity(), [0]

    def hook(module, arguments, output):
        calls[0] += 1
        return output * min(calls[0] // 5, 1)

    layer.register_forward_hook(hook)
    return layer


def delayed():
    last = torch.zeros_like(POINT)

    def controller(x):
        control = -last.clone()
        last.copy_(x)
        return control

    return controller


CHANGING = {
    "number": lambda: Scheduled(0, by_number),
    "list": lambda: Scheduled([0], by_entry),
    "log": lambda: Scheduled([], by_length),
    "long list": lambda: Scheduled([0] * 2000, by_entry),
    "array": lambda: Scheduled(np.zeros(2), by_entry),
    "tensor": lambda: Scheduled(torch.zeros(2), by_entry),
    "hook": hooked,
    "delay": delayed,
}
# No trace can put these back, so each needs a new model.
LASTING = {
    "bytes": lambda: Scheduled(bytearray(1), by_entry),
    "iterator": lambda: Scheduled(itertools.count(), lambda module: next(module.count)),
    "method": lambda: Scheduled([*range(9, 0, -1)].pop, lambda module: module.count()),
    "attribute": lambda: Scheduled(torch.zeros(1), by_attribute),
}


@pytest.mark.parametrize("name", CHANGING)
def test_a_controller_with_state_is_traced_in_each_period(name):
    assert not is_copied(loop_with(CHANGING[name]()))


@pytest.mark.parametrize("name", LASTING)
def test_what_cannot_be_read_counts_as_state(name):
    model = loop_with(LASTING[name]())
    with preserved(model, POINT.device, gradients=False) as writes:
        assert record(model, POINT, writes, copies_periods=True).copied_loops == {model: False}


def test_fixed_steps_are_traced_in_each_period():
    assert not is_copied(loop_with(torch.neg, method="euler"))


def test_a_state_out_of_sight_is_caught_by_the_comparison(monkeypatch):
    monkeypatch.setattr(math, "calls", 0, raising=False)

    def controller(x):
        math.calls += 1
        return -x * (math.calls < 5)

    loop = loop_with(controller, lambda t, x, u: u)

    def model(x):
        math.calls = 0
        return loop(x)

    bounds = nv.reach(model, nv.Interval(POINT, POINT))
    assert torch.allclose(bounds.centre, POINT * 0.9**4)


def test_gradients_pass_through_the_copies():
    gain = torch.tensor(2.0, dtype=torch.float64, requires_grad=True)
    loop = loop_with(lambda x: -gain * x, lambda t, x, u: u)
    assert len(trace(loop, Box(POINT, POINT), differentiable=True).flows) == STEPS
    nv.Bounded(loop, method="zonotope")(nv.Interval(POINT, POINT)).centre[0].backward()
    assert gain.grad.item() == pytest.approx(-0.3 * 0.1 * STEPS * 0.8 ** (STEPS - 1))
