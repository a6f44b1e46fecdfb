"""Ways to change what a wide flow computes. Each gives a patch, which takes `monkeypatch`."""

import math

from tests.bounds.flows.tampering import changed
from torchnodev.bounds.flows.relaxed.plan import WidePlan
from torchnodev.bounds.flows.relaxed.wide import march, noise, step
from torchnodev.bounds.flows.relaxed.wide.tangent import Tangent


def given(owner, name, place, change):
    """Passes one argument of a function through `change`. A method's `self` has the place 0."""

    def patch(monkeypatch):
        function = getattr(owner, name)

        def call(*args, **named):
            return function(*args[:place], change(args[place]), *args[place + 1 :], **named)

        monkeypatch.setattr(owner, name, call)

    return patch


def setting(owner, name, value):
    return lambda monkeypatch: monkeypatch.setattr(owner, name, value)


def path(change):
    return changed(march, "reference_path", change)


def guess(change):
    return given(Tangent, "__init__", 3, change)


def hints(**changes):
    def change(found):
        return found._replace(**{name: f(getattr(found, name)) for name, f in changes.items()})

    return given(step.Step, "__init__", 4, change)


def plan(**choices):
    return changed(WidePlan, "of", lambda found: found._replace(**choices))


def short_series(monkeypatch):
    """Each series has as few terms as it may."""
    monkeypatch.setattr(step, "_RANGE_SHARE", math.inf)
    monkeypatch.setattr(noise, "_RESIDUAL_SHARE", math.inf)
    hints(tolerance=lambda _: math.inf)(monkeypatch)


def long_series(monkeypatch):
    monkeypatch.setattr(noise, "_RESIDUAL_SHARE", 1e-9)
    hints(tolerance=lambda _: 1e-9)(monkeypatch)
