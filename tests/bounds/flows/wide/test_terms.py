"""Each term of docs/wide_flow.md, with a flow that is enclosed with it and escapes without it.

The closer of the forward and the backward bound counts, so a term that either one lacks shows.
"""

from typing import NamedTuple

import pytest
import torch

from tests.arithmetic.functions.exact import mp
from tests.bounds.flows.exact import SINE, Solved, evenly
from tests.bounds.flows.one_call import enclose
from tests.bounds.flows.tampering import changed, plus, windows, zeroed
from tests.bounds.flows.test_terms import CANCELLING, GROWTH, STILL, Case, around, integrating
from tests.bounds.flows.wide.tampering import (
    given,
    guess,
    hints,
    long_series,
    path,
    plan,
    setting,
    short_series,
)
from torchnodev.arithmetic import chebyshev, ellipsoid
from torchnodev.arithmetic.linear import LinearMap
from torchnodev.bounds import zonotope_walk
from torchnodev.bounds.flows.relaxed import units
from torchnodev.bounds.flows.relaxed.wide import (
    dense_output,
    noise,
    proposals,
    reduction,
    step,
    tangent,
)
from torchnodev.bounds.flows.relaxed.wide.field import WideField
from torchnodev.bounds.flows.relaxed.wide.noise import Noise
from torchnodev.bounds.flows.relaxed.wide.series import Series
from torchnodev.bounds.flows.relaxed.wide.step import Step
from torchnodev.bounds.flows.relaxed.wide.tangent import Adjoint, Tangent


def unread(is_chosen):
    """The chosen passes move no reading."""

    def patch(monkeypatch):
        forward = Tangent.forward

        def weaker(self, columns, order=1, first=0):
            image = forward(self, columns, order, first)
            is_correction = columns.shape[1] == len(self.values[0]) + 1
            return zeroed("reading")(image) if is_chosen(order, first, is_correction) else image

        monkeypatch.setattr(Tangent, "forward", weaker)

    return patch


def backwards_without(name):
    return given(Noise, "after", 1, zeroed(name))


def without_fresh_columns(monkeypatch):
    extended = Step._extended

    def weaker(self, series, *args, **named):
        if "share" in named:
            series = Series(*([0 * part for part in parts] for parts in series))
        return extended(self, series, *args, **named)

    monkeypatch.setattr(Step, "_extended", weaker)


def without_errors(monkeypatch):
    build = Tangent.__init__

    def init(self, *args):
        build(self, *args)
        self.errors = {index: 0 * error for index, error in self.errors.items()}

    monkeypatch.setattr(Tangent, "__init__", init)


def without_growth(norm):
    """The number κ for which κ exp κ is this norm."""
    return norm.new_tensor(float(mp.lambertw(norm.item())))


def without_the_ends_reading(ends):
    return ends._replace(end=zeroed("reading")(ends.end))


def without_later_readings(series):
    return series._replace(readings=series.readings[:2])


def gap(*names):
    return changed(Tangent, "gap", zeroed(*names))


def of_two(function):
    """x and y stand still, and z integrates a function of them."""
    return Solved(
        lambda t, x, y, z: [0 * x, 0 * y, function(x, y)],
        lambda t, x, y, z: [x, y, z + t * function(x, y)],
    )


class FromNoise(NamedTuple):
    """A flow whose first state starts at 2 |x| − 1. For |x| ≤ 1 that is all noise."""

    flow: Solved

    def enclose(self, box, times):
        solve = self.flow.model(times)
        return enclose(lambda x: solve(torch.cat([2 * x[:, :1].abs() - 1, x[:, 1:]], 1)), box)

    def escapes(self, box, times, enclosure):
        return self.flow.escapes(box, times, enclosure)


def sign(x):
    return (2**20 * x).clamp(-1, 1)


def leaving_a_band(edge, from_noise=False):
    """From |x| ≤ 1, x grows, and y integrates how far it is above the edge."""

    def solution(t, x, y):
        end = max(x * mp.exp(t), edge)
        return [x * mp.exp(t), y + end - edge - edge * mp.log(end / edge)]

    flow = Solved(lambda t, x, y: [x, (x - edge).relu()], solution)
    flow = FromNoise(flow) if from_noise else flow
    flat, narrow = guess(torch.zeros_like), setting(proposals, "_RANGE_SHARE", 0.0)
    return (
        flow,
        around(0, 0, radius=1),
        [0.5],
        [windows(1), long_series, flat, narrow, LOW_HINT, plan(kept=0)],
    )


def switching(idle):
    """A gap changes its sign halfway, and so does its effect on y. It holds at the time 1 alone."""

    def field(t, x, y, *others):
        slope = sign(t - 0.5 + 0 * x)
        return [slope, x - slope / 2, *(0 * other for other in others)]

    flow = Solved(field, lambda t, x, y, *others: [x, y - 0.25 + mp.mpf(2) ** -40 / 3, *others])
    at_rest = path(lambda terms: torch.cat([0 * terms[..., :-1], terms[..., -1:]], -1))
    choices = [windows(1), long_series, at_rest, FLAT_SIGN]
    return flow, around(0, 0, *[0] * idle), [1.0], choices


ONE_STEP, FOUR_STEPS = [windows(1)], [windows(0.25)]
UNPOOLED = setting(WideField, "_is_pooled", lambda *args: False)
ALL_POOLED = [*FOUR_STEPS, setting(WideField, "_is_pooled", lambda *args: True)]
LOW_HINT = hints(added=lambda added: added / 50)
FLAT_SIGN = guess(lambda radius: radius + 1e12)  # So it has no slope, and is all gap.
LOW_PATH = [*ONE_STEP, path(plus(-0.01))]
SHORT = [*ONE_STEP, short_series]
ABOUT_ONE, TWO_STILL = around(1, radius=0.1), around(0, 0, 0, radius=1)
ABS = integrating(torch.abs, abs)
# The gap of a cube has no offset, and is greatest at the ends of the range.
CUBE_AND_GROWTH = Solved(
    lambda t, x, y: [0 * x, x**3 + y], lambda t, x, y: [x, (y + x**3) * mp.exp(t) - x**3]
)
# Two gaps whose columns are not parallel.
TWO_CUBES = Solved(
    lambda t, x, y, z, w: [0 * x, 0 * y, x**3 + y**3 / 2, y**3 / 4],
    lambda t, x, y, z, w: [x, y, z + t * (x**3 + y**3 / 2), w + t * y**3 / 4],
)
POOLED = Solved(
    lambda t, x, y, z: [0 * x, 0 * y, torch.stack([x, y], -1).square().sum(-1)],
    lambda t, x, y, z: [x, y, z + t * (x * x + y * y)],
)
POOLED_INTO_A_UNIT = POOLED._replace(
    field=lambda t, x, y, z: [0 * x, 0 * y, (POOLED.field(t, x, y, z)[2] + 8).relu() - 8]
)
NESTED = integrating(lambda x: (x.abs() - 0.875).relu(), lambda x: max(abs(x) - 0.875, 0))
SIGN_AND_GROWTH = Solved(
    lambda t, x, y: [0 * x, sign(x) + y], lambda t, x, y: [x, (y + x) * mp.exp(t) - x]
)
NESTED_SIGN = integrating(lambda x: sign(x).square(), abs)
# Only what the step itself adds to y takes it past the kink.
ABS_THEN_A_KINK = Solved(
    lambda t, x, y, z: [0 * x, x.abs(), (y - 0.5).relu()],
    lambda t, x, y, z: [x, t * abs(x), z + abs(x) * (t - 0.5) ** 2 / 2],
)
# The slope 1 − 2 t meets an argument that moves too.
TILTED = Solved(
    lambda t, x, y, z: [0 * x, x, (1 - 2 * t) * (y - x / 2) + x / 2],
    lambda t, x, y, z: [x, y + t * x, z + (t - t * t) * y + x * (t * t - 2 * t**3 / 3)],
)
# The same slope meets noise that stands still. What moves is the column that reads it backwards.
TILT_THEN_INTEGRAL = Solved(
    lambda t, x, y, z: [0 * x, (1 - 2 * t) * x, y - x / 2],
    lambda t, x, y, z: [x, x * (t - t * t), x * (t * t / 2 - t**3 / 3 - t / 2)],
)
TILT_THEN_TWO_INTEGRALS = Solved(
    lambda t, x, y, z, w: [0 * x, (1 - 2 * t) * x, y, z],
    lambda t, x, y, z, w: [
        x,
        x * (t - t * t),
        x * (t * t / 2 - t**3 / 3),
        x * (t**3 / 6 - t**4 / 12),
    ],
)
NOISY_GROWTH = FromNoise(Solved(lambda t, x: [(x + 9).relu() - 9], GROWTH.solution))
ABOUT_ZERO = around(0, radius=1)
# Each of 16 steps adds less than half a unit in the last place.
CREEPING = Solved(lambda t, x: [(-x).relu() + 1.5e-15], lambda t, x: [x + t * 1.5e-15])

CASES = {
    "the ball": Case(given(Noise, "after", 4, torch.zeros_like), GROWTH, ABOUT_ONE, [0.25], SHORT),
    "the ball's growth": Case(
        changed(ellipsoid, "spectral_norm", without_growth), GROWTH, ABOUT_ONE, [0.25], SHORT
    ),
    "the last term at the step's end": Case(
        given(Series, "end", 0, lambda series: series._replace(terms=series.terms[:-1])),
        GROWTH,
        ABOUT_ONE,
        [0.25],
        SHORT,
    ),
    "the last term within the step": Case(
        unread(lambda order, *_: order == 2), GROWTH, ABOUT_ONE, evenly(0.25, 8), SHORT
    ),
    "the reading at the line's other end": Case(
        changed(Tangent, "forward_ends", without_the_ends_reading), *leaving_a_band(1.1)
    ),
    "the readings of the later terms": Case(
        changed(Series, "extended", without_later_readings), *leaving_a_band(1.58)
    ),
    "the readings of the ellipsoid": Case(
        changed(Tangent, "forward_ends", without_the_ends_reading),
        *leaving_a_band(1.1, from_noise=True),
    ),
    "the ellipsoid's series": Case(
        changed(Series, "end", lambda end: 0.99 * end),
        NOISY_GROWTH,
        ABOUT_ZERO,
        [0.25],
        [*ONE_STEP, long_series, plan(kept=0)],
    ),
    "the last term of the ellipsoid's series": Case(
        given(Noise, "after", 4, torch.zeros_like),
        NOISY_GROWTH,
        ABOUT_ZERO,
        [0.25],
        [*SHORT, plan(kept=0)],
    ),
    "a start's slack": Case(
        changed(ellipsoid, "around_box", torch.zeros_like),
        NOISY_GROWTH,
        ABOUT_ZERO,
        [0.25],
        [*ONE_STEP, setting(zonotope_walk, "_LAYER_ENTRIES", 1)],
    ),
    "the fresh noise within the step": Case(
        without_fresh_columns, ABS, STILL, evenly(1.0, 8), ONE_STEP
    ),
    "the last term of the fresh noise": Case(
        unread(lambda order, *_: order == 2),
        SIGN_AND_GROWTH,
        STILL,
        [*evenly(0.499, 7), 0.5],
        [*SHORT, UNPOOLED, FLAT_SIGN],
    ),
    "the check of what was assumed": Case(
        changed(Step, "_added", torch.zeros_like),
        ABS_THEN_A_KINK,
        around(0, 0, 0, radius=[1, 0, 1]),
        [1.0],
        [*ONE_STEP, UNPOOLED, LOW_HINT, guess(torch.zeros_like)],
    ),
    "what a gap's column adds to later arguments": Case(
        unread(lambda order, first, _: first > 0),
        NESTED_SIGN,
        STILL,
        [1.0],
        [*ONE_STEP, UNPOOLED, FLAT_SIGN],
    ),
    "a tilt times the change between the passes": Case(
        changed(Tangent, "forward_ends", zeroed("change")),
        TILTED,
        around(0, 0, 0, radius=1),
        [1.0],
        [*ONE_STEP, UNPOOLED, long_series],
    ),
    "the correction": Case(
        changed(chebyshev, "antiderivative", lambda terms: 0.99 * terms),
        SINE,
        around(0.3),
        [0.25],
        ONE_STEP,
    ),
    "the correction's readings": Case(
        unread(lambda order, first, is_correction: is_correction),
        GROWTH,
        around(1),
        evenly(0.25, 8),
        LOW_PATH,
    ),
    "the correction's image": Case(without_fresh_columns, GROWTH, around(1), [0.25], LOW_PATH),
    "the correction's image, backwards": Case(
        backwards_without("box"), GROWTH, around(1), [0.25], LOW_PATH
    ),
    "the unevenness, as columns": Case(setting(step, "_UNEVENNESS", 0.24), *switching(20)),
    "the unevenness, in the ball": Case(setting(step, "_UNEVENNESS", 0.0), *switching(0)),
    "a kink's gap": Case(gap("remainder"), ABS, STILL, [1.0]),
    "a function's offset": Case(
        gap("offset"),
        integrating(torch.cos, mp.cos),
        STILL,
        [1.0],
        [*FOUR_STEPS, guess(torch.zeros_like)],
    ),
    "a square's offset": Case(
        gap("offset"), integrating(torch.square, lambda x: x * x), STILL, [1.0]
    ),
    "a square's curvature": Case(
        changed(units.Products, "gap", lambda gap: gap._replace(curvature=0.9 * gap.curvature)),
        integrating(lambda x: x * x, lambda x: x * x),
        STILL,
        [1.0],
    ),
    "a product's curvature": Case(
        changed(units.Products, "gap", lambda gap: gap._replace(curvature=0.9 * gap.curvature)),
        of_two(lambda x, y: x * y),
        TWO_STILL,
        [1.0],
    ),
    "what a gap adds to later arguments": Case(
        unread(lambda order, first, _: first > 0),
        NESTED,
        STILL,
        [1.0],
        [*FOUR_STEPS, guess(torch.zeros_like)],
    ),
    "pooled slack": Case(
        changed(Step, "_forcing", zeroed("slack")), POOLED, TWO_STILL, [0.02], ALL_POOLED
    ),
    "pooled slack, backwards": Case(
        backwards_without("box"), POOLED, TWO_STILL, [0.02], ALL_POOLED
    ),
    "pooled slack in the next unit's gap": Case(
        changed(LinearMap, "deviation", torch.zeros_like), POOLED_INTO_A_UNIT, TWO_STILL, [0.02]
    ),
    "the growth of a column that others merge with": Case(
        changed(reduction, "outward", lambda growth: growth.clamp(max=1)),
        ABS,
        STILL,
        [1.0],
        [*FOUR_STEPS, plan(kept=1)],
    ),
    "what a merged column differs by": Case(
        changed(reduction, "_merged", lambda parts: (parts[0], 0 * parts[1], parts[2])),
        TWO_CUBES,
        around(0, 0, 0, 0, radius=1),
        [0.1],
        [*ONE_STEP, UNPOOLED, plan(kept=1)],
    ),
    "the ellipsoid of earlier steps": Case(
        changed(ellipsoid, "of_factor", torch.zeros_like),
        ABS,
        STILL,
        [1.0],
        [*FOUR_STEPS, plan(kept=0)],
    ),
    "the kept columns at a stop": Case(
        setting(dense_output, "radii_of", lambda columns, order=1: 0 * columns.sum(1)),
        ABS,
        STILL,
        evenly(1.0, 8),
        FOUR_STEPS,
    ),
    "the ellipsoid at a stop": Case(
        setting(dense_output, "radii_of", lambda columns, order=1: 0 * columns.sum(1)),
        ABS,
        STILL,
        evenly(1.0, 8),
        [*FOUR_STEPS, plan(kept=0)],
    ),
    "the gaps, backwards": Case(
        changed(tangent, "_weighted", lambda met: met / 2),
        CUBE_AND_GROWTH,
        around(0, 0, radius=1),
        [1.0],
        [*FOUR_STEPS, UNPOOLED, long_series],
    ),
    "a tilt times the change between the passes, backwards": Case(
        changed(Adjoint, "backward_ends", zeroed("change")),
        FromNoise(TILT_THEN_INTEGRAL),
        around(0, 0, 0, radius=[1, 0, 0]),
        [1.0],
        [*ONE_STEP, UNPOOLED, long_series, LOW_HINT],
    ),
    "a tilt times the later terms, backwards": Case(
        given(Adjoint, "__init__", 3, lambda tilted: {}),
        FromNoise(TILT_THEN_TWO_INTEGRALS),
        around(0, 0, 0, 0, radius=[1, 0, 0, 0]),
        [1.0],
        [*ONE_STEP, UNPOOLED, long_series, LOW_HINT],
    ),
    "the forward series' last term, backwards": Case(
        backwards_without("tangent_box"),
        GROWTH,
        ABOUT_ONE,
        [0.25],
        [*SHORT, setting(noise, "_RESIDUAL_SHARE", 1e-9)],
    ),
    "the backward series' last term": Case(
        backwards_without("hull"),
        CUBE_AND_GROWTH,
        around(0, 0, radius=1),
        [4.0],
        [
            windows(1 / 8),
            UNPOOLED,
            long_series,
            LOW_HINT,
            setting(noise, "_RESIDUAL_SHARE", 1e9),
        ],
    ),
    "the reference's rounding": Case(without_errors, CANCELLING, around(0.3), [0.01], ONE_STEP),
    "the centre's rounding": Case(
        setting(step, "gamma", lambda roundings: 0.0), CREEPING, around(1), [1.0], [windows(1 / 16)]
    ),
}


@pytest.mark.parametrize("term", CASES)
def test_a_trajectory_escapes_without(term, monkeypatch):
    weaken, flow, box, times, choices = CASES[term]
    for choose in choices or FOUR_STEPS:
        choose(monkeypatch)
    enclosure = flow.enclose(box, times)
    assert enclosure.radius.isfinite().all()
    assert not flow.escapes(box, times, enclosure)
    weaken(monkeypatch)
    assert flow.escapes(box, times, flow.enclose(box, times))
