"""Models that store things: followed if no call reads an earlier one's, and left as found."""

import collections
import dataclasses
import functools
import itertools
import threading
import types
import weakref

import numpy as np
import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv
from tests.models.enclosure import BOX, assert_refused, assert_works

SPAN = torch.tensor([0.0, 0.5])
STATE = "from call to call"
FIRST = None


def solve(field, x):
    return odeint(field, x, SPAN, rtol=1e-6, atol=1e-7)[-1]


def in_a_closure(x):
    first = None

    def field(t, y):
        nonlocal first
        first = y if first is None else first
        return first.sin() - y

    return solve(field, x)


def in_a_global(x):
    def field(t, y):
        global FIRST
        FIRST = y.tanh() if FIRST is None else FIRST
        return FIRST * y

    global FIRST
    y, FIRST = solve(field, x), None
    return y


def in_a_dict(x):
    memory = {}
    return solve(lambda t, y: memory.setdefault("start", y) - 2 * y, x)


def in_a_list(x):
    states = []
    return solve(lambda t, y: states.append(y) or states[0] - 2 * y, x)


def in_a_buffer(x):
    previous = torch.zeros(1, 2)

    def field(t, y):
        derivative = previous - y
        previous.copy_(y)
        return derivative

    return solve(field, x)


def in_a_delay_line(x):
    line = collections.deque([torch.zeros(1, 2) for _ in range(9)], 9)
    return solve(lambda t, y: line.append(y) or line[0] - y, x)


def in_a_string(x):
    mode = types.SimpleNamespace(name="cold")

    def field(t, y):
        rate, mode.name = {"cold": 1, "warm": 2}[mode.name], "warm"
        return -rate * y

    return solve(field, x)


def in_an_array(x):
    rate = np.ones(2, np.float32)
    return solve(lambda t, y: -y * torch.tensor(np.multiply(rate, 1.01, out=rate)), x)


def in_an_iterator(x):
    rates = itertools.cycle([1.0, 1.1])
    return solve(lambda t, y: -next(rates) * y, x)


def in_a_vector_of_counts(x):
    calls = torch.zeros(2)
    return solve(lambda t, y: y if calls.add_(1)[0] > 500 else -y, x)


@pytest.mark.parametrize(
    ("model", "line"),
    [
        (in_a_closure, "first.sin()"),
        (in_a_global, "FIRST * y"),
        (in_a_dict, "setdefault"),
        (in_a_list, "states[0]"),
        (in_a_buffer, "previous - y"),
        (in_a_delay_line, "line[0]"),
        (in_a_string, "solve(field, x)"),
        (in_an_array, "np.multiply"),
        (in_an_iterator, "next(rates)"),
        (in_a_vector_of_counts, "> 500"),
    ],
)
def test_a_field_that_reads_an_earlier_call(model, line):
    with pytest.raises(nv.UnsupportedModelError, match=STATE) as refusal:
        nv.reach(model, BOX, check=False)
    place, code = str(refusal.value).splitlines()[-2:]
    assert __file__ in place and (line in code or "odeint(field" in code)
    assert FIRST is None


def test_a_model_that_reads_its_last_input_where_the_box_hides_it():
    class Rectified(nn.Module):
        last = torch.zeros(1, 2)

        def forward(self, x):
            y = x + (self.last - 0.6199).relu()
            self.last = x
            return y

    model = Rectified()
    assert_refused(model, BOX, "keeps a state", "self.last - 0.6199")
    assert "last" not in vars(model)


def test_a_state_that_is_no_tensor_is_refused_at_the_line_that_stores_it():
    seen = set()

    def model(x):
        y = -x if seen else x
        seen.add("called")
        return y

    assert_refused(model, BOX, "keeps a state", "seen.add")
    assert not seen


def test_a_list_may_be_read_only_where_the_present_call_has_filled_it():
    history = []

    def late(x):
        history.append(x)
        return x if len(history) < 500 else history[0]

    def latest(x):
        history.extend([x.sin(), x.cos()])
        return history[-1] + torch.stack(history[-2:]).sum(0)

    def emptying(x):
        history.clear()
        y = solve(lambda t, y: history.append(t) or -y, x)
        return y if len(history) else x

    assert_refused(late, BOX, STATE, "len(history)")
    assert_works(latest, BOX)
    assert_works(emptying, BOX)


def test_what_is_stored_and_never_read_again_is_no_reason_to_refuse():
    class Logging(nn.Module):
        def __init__(self):
            super().__init__()
            self.log, self.total = [], torch.zeros(1, 2)

        def field(self, t, y):
            self.latest = y.tanh()
            self.log.append(self.latest)
            return -self.latest

        def forward(self, x):
            self.total = self.total + x
            return solve(self.field, x)

    model = Logging()
    assert_works(model, BOX, "flow", reference=Logging())
    assert not model.log and not model.total.any() and not hasattr(model, "latest")


def target():
    return solve(lambda t, y: -y.tanh(), torch.ones(1, 2))


def cached_in_a_dict():
    cache = {}

    def model(x):
        if not cache:
            cache["target"] = 2 * target()
        return x - cache["target"] / 2

    return model


def cached_on_a_class():
    class Shared:
        def __call__(self, x):
            if not hasattr(Shared, "value"):
                Shared.value = target()
            return x - Shared.value

    return Shared()


def cached_by_a_decorator():
    cached = functools.cache(target)
    return lambda x: x - cached()


def cached_out_of_sight():
    cache = threading.local()

    def model(x):
        if not hasattr(cache, "target"):
            cache.target = target()
        return x - cache.target

    return model


def cached_as_a_property():
    class Reference(nn.Module):
        value = functools.cached_property(lambda self: target())

        def forward(self, x):
            return x - self.value

    return Reference()


@pytest.mark.parametrize(
    "make",
    [
        cached_in_a_dict,
        cached_on_a_class,
        cached_by_a_decorator,
        cached_out_of_sight,
        cached_as_a_property,
    ],
)
def test_a_cached_solve_has_its_real_value_in_the_bound_and_afterwards(make):
    model, expected = make(), BOX.centre - target()
    bound = nv.reach(model, BOX, check=False)
    torch.testing.assert_close(bound.centre.float(), expected.float(), rtol=0, atol=1e-3)
    torch.testing.assert_close(model(BOX.centre), expected, rtol=0, atol=1e-6)


def test_a_cache_does_not_hide_a_field_that_reads_its_count():
    cache = {}

    def model(x):
        if not cache:
            calls = []
            cache["end"] = solve(lambda t, y: calls.append(t) or y * (len(calls) < 9), SPAN)
        return x * cache["end"]

    assert_refused(model, BOX, STATE, "len(calls)")


def test_gradients_and_replaced_data_are_put_back():
    layer = nn.Linear(2, 2)
    weight = layer.weight.detach().clone()

    def model(x):
        layer.weight.data = layer.weight.data.clamp(min=0)
        with torch.enable_grad():
            layer(x).sum().backward()
        return layer(x)

    nv.reach(model, BOX, check=False)
    assert torch.equal(layer.weight, weight)
    assert layer.weight.grad is None and layer.bias.grad is None


@dataclasses.dataclass(slots=True, frozen=True)
class Frozen:
    net: nn.Module


class Private:
    __slots__ = ("__net", "unset")

    def __init__(self, net):
        self.__net = net

    def get(self):
        return self.__net


def in_a_module(net):
    module = types.ModuleType("layers")
    module.__file__, module.net = __file__, net
    return module


HOLDERS = {
    "a frozen dataclass": (Frozen, lambda held: held.net),
    "private slots": (Private, lambda held: held.get()),
    "a deque": (lambda net: collections.deque([net]), lambda held: held[0]),
    "a set": (lambda net: {net}, lambda held: next(iter(held))),
    "a weak reference": (weakref.ref, lambda held: held()),
    "a read-only dict": (lambda net: types.MappingProxyType({0: net}), lambda held: held[0]),
    "a long list": (lambda net: [net] * 2000, lambda held: held[-1]),
    "a static method": (
        lambda net: type("Held", (), {"get": staticmethod(lambda: net)}),
        lambda held: held.get(),
    ),
}


@pytest.mark.parametrize("holder", HOLDERS)
def test_dropout_is_off_whatever_holds_it(holder):
    hold, take = HOLDERS[holder]
    net = nn.Sequential(nn.Linear(2, 2), nn.Dropout())
    held = hold(net)
    bound = nv.reach(lambda x: take(held)(x), BOX)
    torch.testing.assert_close(bound.centre.float(), net[0](BOX.centre.float()))
    assert net.training and net[1].training


def test_dropout_is_off_in_a_global_of_another_file():
    layers = in_a_module(nn.Dropout())
    torch.testing.assert_close(nv.reach(lambda x: layers.net(x), BOX).centre, BOX.centre.double())
    assert layers.net.training
