"""Ways to change what the relaxed flow computes. Each gives a patch, which takes `monkeypatch`."""

import torch

from torchnodev.arithmetic import monomials
from torchnodev.bounds.flows.relaxed import linearisation, march
from torchnodev.bounds.flows.relaxed.control import TICKS, Control
from torchnodev.bounds.flows.relaxed.layer_units import LayerUnits
from torchnodev.bounds.flows.relaxed.linearisation import Linearisation
from torchnodev.bounds.flows.relaxed.plan import Plan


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
    return changed(march, "reference_path", change)


def transition(name, change):
    return changed(
        linearisation,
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
    monkeypatch.setattr(monomials, "_MOST_VARYING", 0)


def windows(*shares):
    """Windows of these shares of the span, in turn. Each that closes is taken, however poor."""

    def patch(monkeypatch):
        start, ticks = Control.start, []

        def first(self, *args):
            clocks = start(self, *args)
            ticks[:] = [share * TICKS for share in shares]
            return clocks._replace(wanted=torch.full_like(clocks.wanted, ticks[0]))

        def after(self, clocks, length, window, *args):
            ticks.append(ticks.pop(0))
            moves = window.is_closed
            wanted = moves.double() * ticks[0]
            return clocks._replace(now=clocks.now + length * moves, wanted=wanted), moves

        monkeypatch.setattr(Control, "start", first)
        monkeypatch.setattr(Control, "after", after)

    return patch


def plus(*coefficients):
    """A change that adds a polynomial in the step's time to each entry of another."""

    def change(polynomial):
        polynomial = polynomial.clone()
        for degree, coefficient in enumerate(coefficients):
            polynomial[degree] += coefficient
        return polynomial

    return change
