"""Ways to change what a wide flow computes. Each gives a patch, which takes `monkeypatch`."""

import math

from tests.bounds.flows.tampering import changed
from torchnodev.bounds.flows.relaxed.wide import noise, proposals
from torchnodev.bounds.flows.relaxed.wide.proposals import Proposer, WidePlan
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
    return changed(proposals, "reference_path", change)


def guess(change):
    return given(Tangent, "__init__", 3, change)


def hints(**changes):
    def change(found):
        return found._replace(**{name: f(getattr(found, name)) for name, f in changes.items()})

    def patch(monkeypatch):
        truncation = Proposer.truncation

        def changed_first(self, length):
            self._hints = change(self._hints)
            return truncation(self, length)

        monkeypatch.setattr(Proposer, "truncation", changed_first)
        if "tolerance" in changes:
            monkeypatch.setattr(proposals, "_WIDTH_SHARE", 0.0)

    return patch


def plan(**choices):
    return changed(WidePlan, "of", lambda found: found._replace(**choices))


def short_series(monkeypatch):
    """Each series has as few terms as it may."""
    monkeypatch.setattr(proposals, "_RANGE_SHARE", math.inf)
    monkeypatch.setattr(noise, "_RESIDUAL_SHARE", math.inf)
    hints(tolerance=lambda _: math.inf)(monkeypatch)


def long_series(monkeypatch):
    monkeypatch.setattr(noise, "_RESIDUAL_SHARE", 1e-9)
    hints(tolerance=lambda _: 1e-9)(monkeypatch)
