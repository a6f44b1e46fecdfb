"""False or undefined claims, for every method, with the falsifier off so that it hides nothing."""

import math
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchnodev as nv
from torchnodev.arithmetic.rounding import Box
from torchnodev.bounds.method import Bounds
from torchnodev.bounds.table import METHODS
from torchnodev.search.attack.falsifier import Attack, Falsifier
from torchnodev.search.verifier import Verifier

UNIT = nv.Interval([-1.0], [1.1])
ANYTHING = nv.Inside(-1e300, 1e300)
every_method = pytest.mark.parametrize("method", METHODS)

UNDEFINED = {
    "log": torch.log,
    "log1p": lambda x: torch.log1p(2 * x),
    "root": torch.sqrt,
    "reciprocal root": torch.rsqrt,
    "power": lambda x: x**1.5,
    "division": lambda x: 1 / x,
    "quotient": lambda x: x / x,
}
AFTERWARDS = {
    "alone": lambda y: y,
    "times 0": lambda y: 0 * y,
    "zero weight": lambda y: y @ y.new_zeros(1, 1),
    "less itself": lambda y: y - y,
    "tanh": torch.tanh,
    "sin": torch.sin,
    "clamp": lambda y: y.clamp(-1, 1),
    "dead relu": lambda y: torch.relu(-y.abs() - 1),
}
# The model, the box, and a property that fails somewhere in it.
FALSE = {
    "overflow": (lambda x: (1000 * x).exp(), UNIT, nv.Inside(upper=1.7e308)),
    "overflow less overflow": (lambda x: (900 * x).exp() - (901 * x).exp(), UNIT, ANYTHING),
    "overflow in a product": (lambda x: x * 1e200 * 1e200, UNIT, nv.Inside(upper=1.7e308)),
    "NaN bias": (lambda x: x + math.nan, UNIT, ANYTHING),
    "infinite bias": (lambda x: x + math.inf, UNIT, nv.Inside(lower=0)),
    "NaN avoids nothing": (lambda x: x * math.nan, UNIT, nv.Avoid(5, 6)),
    "NaN has no label": (lambda x: torch.cat([x + 9, x * math.nan]), UNIT, nv.Label(0)),
    "first of &": (lambda x: x, UNIT, nv.Inside(upper=1) & ANYTHING),
    "last of &": (lambda x: x, UNIT, ANYTHING & nv.Inside(upper=1)),
    "all of | at a point": (lambda x: x, nv.Interval([-1], [1]), nv.Avoid(0, 9) | nv.Avoid(-9, 0)),
    "a gap in |": (lambda x: x, UNIT, nv.Inside(upper=0.3) | nv.Inside(lower=0.3 + 1e-12)),
    "tie everywhere": (lambda x: torch.cat([x, x]), UNIT, nv.Label(0)),
    "tie at a point": (lambda x: torch.cat([x.abs(), 0 * x]), UNIT, nv.Label(0)),
    "tie of zeros": (lambda x: torch.cat([x - 5, x - 6]).relu(), UNIT, nv.Label(0)),
    "cancellation": (lambda x: (x + 1e8) - 1e8, nv.Interval([0], [1e-9]), nv.Inside(upper=9e-10)),
    # The nearest float32 numbers to 0.7 and 0.1 lie inside this box.
    "decimal above": (lambda x: x.float(), nv.Interval([0.1], [0.7]), nv.Inside(upper=0.69999999)),
    "decimal below": (lambda x: x.float(), nv.Interval([0.1], [0.7]), nv.Inside(0.100000001, 1)),
}


@pytest.fixture
def no_falsifier(monkeypatch):
    monkeypatch.setattr(Falsifier, "attack", lambda *arguments, **options: Attack(None, None))
    monkeypatch.setattr(Verifier, "attack_rows", lambda *arguments, **options: None)


def verdict(model, box, property, method):
    try:
        return nv.verify(model, box, property, method=method, max_iterations=1).verdict
    except nv.UnsupportedModelError:
        return "refused"


@every_method
@pytest.mark.parametrize("function", UNDEFINED)
def test_the_edge_of_a_domain(method, function, no_falsifier):
    chosen = AFTERWARDS if function in ("root", "division") else ("times 0", "tanh")
    models = {
        name: lambda x, name=name: AFTERWARDS[name](UNDEFINED[function](x)) for name in chosen
    }
    assert [k for k in models if verdict(models[k], UNIT, ANYTHING, method) == "SAFE"] == []


@every_method
def test_the_edge_of_a_domain_in_a_field(method):
    model = nv.ODEBlock(lambda x: 0 * x.sqrt().tanh() - 1)
    assert nv.reach(model, nv.Interval([-0.01], [0.0]), method=method).upper == math.inf


@every_method
def test_false_properties(method, no_falsifier):
    assert [name for name in FALSE if verdict(*FALSE[name], method) == "SAFE"] == []


@every_method
def test_their_true_neighbours_are_proved(method):
    either = nv.Inside(upper=0.3) | nv.Inside(lower=-0.3)
    assert nv.verify(lambda x: x, UNIT, either & ANYTHING, method=method)
    assert verdict(lambda x: (x + 1e8) - 1e8, UNIT, nv.Inside(-1.001, 1.101), method) == "SAFE"
    assert verdict(lambda x: 0 * (x + 2).log(), UNIT, ANYTHING, method) == "SAFE"


@every_method
@pytest.mark.parametrize("error", [ZeroDivisionError, MemoryError])
def test_an_exception_in_a_bound(method, error, monkeypatch):
    def fail(*arguments):
        raise error

    monkeypatch.setattr(Verifier, "examine", fail)
    with ThreadPoolExecutor(1) as pool:
        for executor in None, pool:
            result = nv.verify(torch.tanh, UNIT, ANYTHING, method=method, executor=executor)
            assert result.verdict == "UNKNOWN"
            assert (
                "not enough memory" if error is MemoryError else error.__name__
            ) in result.reason


@pytest.mark.parametrize("value", [math.nan, math.inf])
@pytest.mark.parametrize("property", [ANYTHING, nv.Avoid(5, 6), nv.Label(0), ANYTHING | ANYTHING])
def test_a_bound_that_is_not_a_number(value, property, monkeypatch):
    class Broken(METHODS["interval"]):
        def bound(self, cells, deadline):
            box = super().bound(cells, deadline).box
            return Bounds(Box(*(torch.full_like(end, value) for end in box)))

    monkeypatch.setitem(METHODS, "interval", Broken)
    assert verdict(lambda x: torch.cat([x + 1, x]), UNIT, property, "interval") == "UNKNOWN"
