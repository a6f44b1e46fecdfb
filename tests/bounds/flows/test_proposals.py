"""Paths, transitions, slopes and steps are trusted with nothing: wrong ones only cost width."""

import math
from contextlib import suppress

import pytest
import torch

import torchnodev as nv
from tests.bounds.flows.exact import KINK, PENDULUM, SHEAR, evenly
from tests.bounds.flows.tampering import (
    assuming,
    changed,
    guess,
    no_monomials,
    path,
    plan,
    stubborn,
    transition,
    windows,
)
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.bounds.flows.relaxed import ticks, units
from torchnodev.bounds.flows.relaxed.window import Window

TIMES = evenly(1.0, 7)
FLOWS = [(PENDULUM, [0.3, 0.8]), (SHEAR, [0.3, 0.4]), (KINK, [0.3])]


def shaken(size):
    return lambda values: values + size * torch.randn_like(values)


def spoilt(value):
    """One entry of each tensor is replaced."""

    def change(values):
        return (
            values.flatten()
            .index_fill(0, torch.randint(values.numel(), ()), value)
            .view(values.shape)
        )

    return change


def wrong_lines(monkeypatch):
    """A smooth function's value and slope come from a fit, and a kink's from its relaxation."""
    changed(units, "_fit", shaken(1e-7))(monkeypatch)
    relax = ScalarFunction.relax

    def tilted(self, box):
        line = relax(self, box)
        if self.is_piecewise_linear:
            return line._replace(slope=shaken(0.1)(line.slope), offset=shaken(0.1)(line.offset))
        return line

    monkeypatch.setattr(ScalarFunction, "relax", tilted)


POOR = {
    "a path that is slightly off": path(shaken(1e-9)),
    "a path that is far off": path(shaken(1e-4)),
    "a straight path": path(lambda terms: torch.cat([terms[:2], 0 * terms[2:]])),
    "a wrong adjoint": transition("adjoint", shaken(1e-4)),
    "a wrong inverse": transition("inverse", shaken(1e-2)),
    "wrong values and slopes": wrong_lines,
    "slopes for a point": guess(torch.zeros_like),
    "slopes for a wide set": guess(lambda radius: radius + 1),
    "low orders": plan(slope_terms=1, transition_terms=2),
    "no monomials": no_monomials,
    "single steps": plan(steps=1),
    "no generators kept": plan(kept=0, kept_in_step=0, kept_at_end=1, remembered=1),
    "one window": windows(1),
    "ragged windows": windows(0.37, 1e-5, 0.11),
}
HOPELESS = {
    "a path at zero": path(torch.zeros_like),
    "a path with a NaN": path(spoilt(math.nan)),
    "a path with an infinity": path(spoilt(math.inf)),
    "a huge path": path(spoilt(1e200)),
    "an adjoint of zero": transition("adjoint", torch.zeros_like),
    "a negated adjoint": transition("adjoint", torch.neg),
    "an adjoint with a NaN": transition("adjoint", spoilt(math.nan)),
    "an inverse of zero": transition("inverse", torch.zeros_like),
    "an inverse with a NaN": transition("inverse", lambda terms: spoilt(math.nan)(terms[:2])),
    "slopes for NaN": guess(spoilt(math.nan)),
    "slopes for an infinite set": guess(spoilt(math.inf)),
    "slopes for a negative radius": guess(torch.neg),
    "windows longer than the span": windows(1e3),
    "windows of no length": windows(0),
    "windows of a negative length": windows(0.5, -0.25),
    "windows of the length NaN": windows(0.5, math.nan),
    "windows of an infinite length": windows(math.inf),
    "a control that creeps": stubborn(1e-12, accepts=True),
    "a control that accepts nothing": stubborn(0.5, accepts=False),
    "ranges of NaN": assuming(Window, spoilt(math.nan)),
    "negative ranges": assuming(Window, torch.neg),
    "infinite ranges": assuming(Window, spoilt(math.inf)),
}
ABSURD_PLANS = {
    "steps": [0, -1, 3, 64, math.nan],
    "slope_terms": [0, -1, 40],
    "transition_terms": [0, 1, 40],
    "finest": [0, -1, math.nan],
    "kept": [-1],
    "kept_in_step": [-1],
    "kept_at_end": [0, -1],
    "cells": [0, -1],
    "remembered": [0, -1],
}
FAULTS = (
    AssertionError,
    AttributeError,
    ArithmeticError,
    LookupError,
    RuntimeError,
    TypeError,
    ValueError,
)


@pytest.mark.parametrize("name", [*POOR, *HOPELESS])
def test_no_trajectory_escapes(name, monkeypatch):
    # The step control would refuse most of these windows, and so hide what they claim.
    windows(0.34)(monkeypatch)
    (POOR | HOPELESS)[name](monkeypatch)
    for flow, start in FLOWS:
        boxes = nv.Interval.around(torch.tensor([start] * 3).double(), [[0], [1e-6], [0.03]])
        for box, enclosure in zip(boxes, flow.enclose(boxes, TIMES), strict=True):
            assert not flow.escapes(box, TIMES, enclosure)
            assert name in HOPELESS or enclosure.radius.isfinite().all()


@pytest.mark.parametrize(
    ("name", "value"), [(name, value) for name, values in ABSURD_PLANS.items() for value in values]
)
def test_an_absurd_plan_raises_or_gives_a_true_bound(name, value, monkeypatch):
    plan(**{name: value})(monkeypatch)
    monkeypatch.setattr(ticks, "_SPARE_TRIES", 3)
    box, times, enclosure = nv.Interval.around([0.3, 0.8], 0.03), evenly(0.1, 1), None
    with suppress(*FAULTS):
        enclosure = PENDULUM.enclose(box, times)
    assert enclosure is None or not PENDULUM.escapes(box, times, enclosure)


@pytest.mark.parametrize("choice", [{"steps": 64}, {"transition_terms": 12}])
def test_a_plan_beyond_the_share_for_rounding_is_refused(choice, monkeypatch):
    plan(**choice)(monkeypatch)
    with pytest.raises(AssertionError):
        PENDULUM.enclose(nv.Interval.around([0.3, 0.8], 0.03), [0.1])


def test_no_control_takes_a_cell_past_a_window_that_is_not_closed(monkeypatch):
    stubborn(1, accepts=True)(monkeypatch)
    box = nv.Interval.around([0.3, 0.4], 0.02)
    assert SHEAR.enclose(box, [0.1]).radius.isfinite().all()
    assuming(Window, torch.zeros_like)(monkeypatch)
    assert not SHEAR.enclose(box, [0.1]).radius.isfinite().any()
