"""Ways to change what the relaxed flow computes. Each gives a patch, which takes `monkeypatch`."""

import torch

from torchnodev.arithmetic import monomials
from torchnodev.bounds.flows.relaxed import ticks
from torchnodev.bounds.flows.relaxed.layer_units import LayerUnits
from torchnodev.bounds.flows.relaxed.linearisation import Linearisation
from torchnodev.bounds.flows.relaxed.proposals import window
from torchnodev.bounds.flows.relaxed.proposals.control import TICKS, Control
from torchnodev.bounds.flows.relaxed.proposals.plan import Plan


def changed(owner, name, change):
    """Passes each result of a function through `change`."""

    def patch(monkeypatch):
        function = getattr(owner, name)
        monkeypatch.setattr(owner, name, lambda *args, **named: change(function(*args, **named)))

    return patch


def zeroed(*names):
    """A change that sets some entries of a named tuple to zero."""
    return lambda found: found._replace(**{name: getattr(found, name) * 0 for name in names})


def linearised(name, change=torch.zeros_like):
    """Changes one attribute of each `Linearisation`."""

    def patch(monkeypatch):
        build = Linearisation.__init__

        def init(self, *args, **named):
            build(self, *args, **named)
            setattr(self, name, change(getattr(self, name)))

        monkeypatch.setattr(Linearisation, "__init__", init)

    return patch


def path(change):
    return changed(window, "reference_path", change)


def transition(name, change):
    return changed(
        window,
        "transitions",
        lambda found: found._replace(**{name: change(getattr(found, name))}),
    )


def guess(change):
    """Changes the radii for which the units' values and slopes are chosen."""

    def patch(monkeypatch):
        build = LayerUnits.__init__

        def init(self, layer, argument, radius, *args, **named):
            build(self, layer, argument, change(radius), *args, **named)

        monkeypatch.setattr(LayerUnits, "__init__", init)

    return patch


def plan(**choices):
    return changed(Plan, "of", lambda found: found._replace(**choices))


def no_monomials(monkeypatch):
    monkeypatch.setattr(monomials, "MOST_VARYING", 0)


def windows(*shares):
    """Windows of these shares of the span, in turn. Each that closes is taken, however poor."""

    def patch(monkeypatch):
        start, wanted = Control.start, []

        def first(self, *args):
            lengths = start(self, *args)
            wanted[:] = [share * TICKS for share in shares]
            return lengths._replace(wanted=torch.full_like(lengths.wanted, wanted[0]))

        def after(self, lengths, length, is_closed, *args):
            wanted.append(wanted.pop(0))
            return lengths._replace(wanted=is_closed.double() * wanted[0]), is_closed

        monkeypatch.setattr(Control, "start", first)
        monkeypatch.setattr(Control, "after", after)

    return patch


def stubborn(share, accepts):
    """A control that wants one length, and accepts all windows or none, closed or not."""

    def patch(monkeypatch):
        windows(share)(monkeypatch)
        monkeypatch.setattr(ticks, "_SPARE_TRIES", 3)
        monkeypatch.setattr(
            Control,
            "after",
            lambda self, lengths, length, *args: (lengths, (length > 0) == accepts),
        )

    return patch


def assuming(owner, change):
    """Changes the ranges that a window or a step is asked to check."""

    def patch(monkeypatch):
        check = owner.check
        monkeypatch.setattr(owner, "check", lambda self, assumed: check(self, change(assumed)))

    return patch


def both(*patches):
    return lambda monkeypatch: [patch(monkeypatch) for patch in patches]


def plus(*coefficients):
    """A change that adds a polynomial in the step's time to each entry of another."""

    def change(polynomial):
        polynomial = polynomial.clone()
        for degree, coefficient in enumerate(coefficients):
            polynomial[degree] += coefficient
        return polynomial

    return change
