"""Paths, slopes, hints and the choice of columns are trusted with nothing."""

import math
from contextlib import suppress

import pytest
import torch

import torchnodev as nv
from tests.bounds.flows.exact import KINK, SHEAR, SINE, evenly
from tests.bounds.flows.tampering import assuming, both, changed, stubborn, windows
from tests.bounds.flows.test_proposals import FAULTS, shaken, spoilt
from tests.bounds.flows.wide.tampering import (
    given,
    guess,
    hints,
    path,
    plan,
    setting,
    short_series,
)
from torchnodev.bounds.flows.relaxed import ticks
from torchnodev.bounds.flows.relaxed.wide import march, step
from torchnodev.bounds.flows.relaxed.wide.reduction import Merges
from torchnodev.bounds.flows.relaxed.wide.tangent import WideField

TIMES = evenly(0.5, 7)
FLOWS = [
    (SINE, nv.Interval.around(torch.tensor([0.3]).double(), 1e-12)),
    (SHEAR, nv.Interval.around([0.3, 0.4], 0.02)),
    (KINK, nv.Interval.around([0.3], 0.02)),
]


def wrong_shares(choice):
    return choice and choice._replace(shares=shaken(0.5)(choice.shares))


def forgetful(choice):
    """It says nothing of most columns."""
    return choice and Merges(choice.staying[:1], *(part[:0] for part in choice[1:]))


POOR = {
    "a path that is slightly off": path(shaken(1e-9)),
    "a path that is far off": path(shaken(1e-4)),
    "a straight path": path(lambda terms: torch.cat([terms[:2], 0 * terms[2:]])),
    "slopes for a point": guess(torch.zeros_like),
    "slopes for a wide set": guess(lambda radius: radius + 1),
    "short series": short_series,
    "no columns kept": plan(kept=0),
    "wrong shares of merged columns": both(plan(kept=2), changed(march, "merges", wrong_shares)),
    "a choice that forgets columns": both(plan(kept=2), changed(march, "merges", forgetful)),
    "every gap pooled": setting(WideField, "_is_pooled", lambda *args: True),
    "uneven weights": changed(
        step, "axis_weights", lambda weights: shaken(0.3)(weights.log()).exp()
    ),
    "a hint of nothing added": hints(added=torch.zeros_like),
    "a hint of no norm": hints(norm=lambda _: 0.0),
    "ragged steps": windows(0.47, 1e-5, 0.31),
}
HOPELESS = {
    "a path at zero": path(torch.zeros_like),
    "a path with a NaN": path(spoilt(math.nan)),
    "a path with an infinity": path(spoilt(math.inf)),
    "a huge path": path(spoilt(1e200)),
    "slopes for NaN": guess(spoilt(math.nan)),
    "slopes for an infinite set": guess(spoilt(math.inf)),
    "slopes for a negative radius": guess(torch.neg),
    "a negative hint": hints(added=lambda added: -20 * added),
    "a hint with a NaN": hints(added=spoilt(math.nan)),
    "an infinite hint": hints(added=spoilt(math.inf)),
    "a norm and a tolerance of NaN": hints(norm=lambda _: math.nan, tolerance=lambda _: math.nan),
    "a weight of zero": changed(step, "axis_weights", spoilt(0.0)),
    "a metric with a NaN": both(plan(kept=2), given(march, "merges", 2, spoilt(math.nan))),
    "steps longer than the span": windows(1e3),
    "steps of a negative length": windows(0.5, -0.25),
    "steps of no length": windows(0),
    "steps of the length NaN": windows(0.5, math.nan),
    "steps of an infinite length": windows(math.inf),
    "a control that creeps": stubborn(1e-12, accepts=True),
    "a control that accepts nothing": stubborn(0.5, accepts=False),
    "negative weights": changed(step, "axis_weights", torch.neg),
}


@pytest.mark.parametrize("name", [*POOR, *HOPELESS])
def test_no_trajectory_escapes(name, monkeypatch):
    # The step control would refuse most of these steps, and so hide what they claim.
    windows(0.34)(monkeypatch)
    (POOR | HOPELESS)[name](monkeypatch)
    for flow, box in FLOWS:
        enclosure = flow.enclose(box, TIMES)
        assert not flow.escapes(box, TIMES, enclosure)
        assert name in HOPELESS or enclosure.radius.isfinite().all()


@pytest.mark.parametrize("value", [0, -1, math.nan, 10**9])
@pytest.mark.parametrize("name", ["finest", "sweep_share", "kept"])
def test_an_absurd_plan_raises_or_gives_a_true_bound(name, value, monkeypatch):
    plan(**{"finest": 2, name: value})(monkeypatch)
    monkeypatch.setattr(ticks, "_SPARE_TRIES", 3)
    (flow, box), enclosure = FLOWS[1], None
    with suppress(*FAULTS):
        enclosure = flow.enclose(box, [0.1])
    assert enclosure is None or not flow.escapes(box, [0.1], enclosure)


def test_no_control_takes_a_cell_past_a_step_that_is_not_closed(monkeypatch):
    stubborn(1, accepts=True)(monkeypatch)
    box = nv.Interval.around([0.3, 0.4], 0.02)
    assert SHEAR.enclose(box, [0.1]).radius.isfinite().all()
    assuming(step.Step, torch.zeros_like)(monkeypatch)
    assert not SHEAR.enclose(box, [0.1]).radius.isfinite().any()
