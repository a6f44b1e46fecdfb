"""Each term of docs/flow.md, with a flow that is enclosed with it and escapes without it.

Good proposals keep most terms far below the others, so most cases force a poor one.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import pytest
import torch

import torchnodev as nv
from tests.arithmetic.functions.exact import mp
from tests.bounds.flows.exact import SHEAR, SINE, SQUARE, Solved, evenly
from tests.bounds.flows.tampering import (
    changed,
    guess,
    linearised,
    no_monomials,
    path,
    plan,
    plus,
    transition,
    windows,
    zeroed,
)
from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.functions import ScalarFunction, accuracy
from torchnodev.bounds.flows.relaxed import units
from torchnodev.bounds.flows.relaxed.field import Weights
from torchnodev.bounds.flows.relaxed.layer_units import LayerUnits
from torchnodev.bounds.flows.relaxed.linearisation import Linearisation
from torchnodev.bounds.flows.relaxed.window import Window


class Case(NamedTuple):
    weaken: Callable
    flow: Solved
    box: nv.Interval
    times: Sequence[float]
    choices: Sequence[Callable] = ()


def around(*centre, radius=0.0):
    return nv.Interval.around(torch.tensor(centre, dtype=torch.float64), radius)


def gap(*names):
    return changed(LayerUnits, "gap", zeroed(*names))


def forcing(*names):
    return changed(Window, "_forcing", zeroed(*names))


def smooth_error(place):
    """The errors are those in time, in the deviation, and of rounding."""
    return changed(
        units.Smooth, "_errors", lambda errors: [e * (i != place) for i, e in enumerate(errors)]
    )


def cube(x):
    return x**3


def ramp(z):
    """The integral of 1 + tanh."""
    return z + mp.log(2 * mp.cosh(z))


ONE_STEP = [plan(steps=1), windows(1)]
# The ReLU sends it through the relaxed flow, and adds no noise while x is positive.
GROWTH = Solved(lambda t, x: [x.relu()], lambda t, x: [x * mp.exp(t)])
SWITCH_IN_TIME = Solved(
    lambda t, x: [1 + torch.tanh(4096 * t - 4084)],
    lambda t, x: [x + (ramp(4096 * t - 4084) - ramp(mp.mpf(-4084))) / 4096],
)
SIXTEENTH_POWER = Solved(
    lambda t, x: [(2 * t - 1).square().square().square().square()],
    lambda t, x: [x + ((2 * t - 1) ** 17 + 1) / 34],
)
# The sum x + 2³⁰ loses the last 30 bits of x.
CANCELLING = Solved(lambda t, x: [(x + 2**30).relu() - 2**30], GROWTH.solution)


def integrating(function, exact):
    """x stands still, and y integrates a function of it."""
    return Solved(lambda t, x, y: [0 * x, function(x)], lambda t, x, y: [x, y + t * exact(x)])


# The solutions of the flows with `bent` hold at the time 1 alone.
def bent(t):
    """Over the times from 0 to 1 it is T₂, whose line is zero."""
    return 2 * (2 * t - 1) ** 2 - 1


def identity_of_two_terms(adjoint):
    identity = torch.eye(adjoint.shape[-1]).expand_as(adjoint[0]).double()
    return torch.stack([identity, 0 * identity])


BENT_SLOPE = Solved(lambda t, x: [-bent(t) * x / 8], lambda t, x: [x * mp.exp(t / 24)])
BENT_INFLUENCE = Solved(
    lambda t, x, y: [0 * x, bent(t) * x.abs()], lambda t, x, y: [x, y - abs(x) / 3]
)
BENT_READING = Solved(
    lambda t, x, y: [0 * x, (bent(t) * x).square()], lambda t, x, y: [x, y + x * x * 7 / 15]
)
STILL = around(0, 0, radius=[1, 0])

CASES = {
    "the defect's drift": Case(
        linearised("drift"), SINE, around(0.3), [0.5], [*ONE_STEP, path(plus(1e-3, 1e-3))]
    ),
    "the path's jump": Case(
        linearised("_reference_error"), SINE, around(0.3), [0.5], [*ONE_STEP, path(plus(1e-3))]
    ),
    "the residual of a wrong adjoint": Case(
        linearised("_residuals"),
        GROWTH,
        around(1, radius=0.1),
        [0.5],
        [*ONE_STEP, transition("adjoint", plus(-0.02, 0.02))],
    ),
    "the residual of an adjoint that does not end in I": Case(
        linearised("_residuals"),
        GROWTH,
        around(1, radius=0.1),
        [0.5],
        [*ONE_STEP, transition("adjoint", lambda adjoint: 0.98 * adjoint)],
    ),
    "the residual of a slope's product": Case(
        linearised("_residuals"),
        BENT_SLOPE,
        around(0, radius=1),
        [1.0],
        [*ONE_STEP, transition("adjoint", identity_of_two_terms)],
    ),
    "the mismatch": Case(
        linearised("_mismatch"),
        GROWTH,
        around(1, radius=0.1),
        evenly(0.5, 8),
        [*ONE_STEP, transition("inverse", lambda inverse: 0.98 * inverse)],
    ),
    "what the readings miss": Case(
        changed(Linearisation, "disturbance", zeroed("direct")),
        GROWTH,
        around(1, radius=0.1),
        evenly(0.5, 8),
        [*ONE_STEP, transition("inverse", lambda inverse: 0.98 * inverse)],
    ),
    "the interpolation's error in time": Case(
        smooth_error(0), SWITCH_IN_TIME, around(0), [1.0], ONE_STEP
    ),
    "the interpolation's error in the deviation": Case(
        smooth_error(1),
        integrating(lambda x: torch.tanh(1024 * x - 1016), lambda x: mp.tanh(1024 * x - 1016)),
        STILL,
        [1.0],
    ),
    "a function's offset": Case(
        gap("offset"), integrating(torch.cos, mp.cos), STILL, [1.0], [guess(torch.zeros_like)]
    ),
    "a square's mean": Case(gap("offset"), SQUARE, around(0.15, radius=0.05), [1.0]),
    "a function's curvature": Case(gap("curvature"), integrating(torch.cos, mp.cos), STILL, [1.0]),
    "a product's curvature": Case(gap("curvature"), SHEAR, around(0.3, 0.8, radius=0.01), [1.0]),
    "a function's remainder": Case(gap("remainder"), integrating(cube, cube), STILL, [1.0]),
    "a function's range, if the set has no monomials": Case(
        changed(units, "_deviation_values", torch.zeros_like),
        integrating(torch.cos, mp.cos),
        STILL,
        [1.0],
        [no_monomials],
    ),
    "a kink's remainder": Case(gap("remainder"), integrating(torch.abs, abs), STILL, [1.0]),
    "a product's remainder": Case(gap("remainder"), SIXTEENTH_POWER, around(0), [1.0], ONE_STEP),
    "a square's noise beyond its line": Case(forcing("ends"), SQUARE, around(0, radius=0.2), [1.0]),
    "the unevenness of the drift": Case(
        linearised("drift_unevenness"),
        GROWTH,
        around(1),
        evenly(0.5, 8),
        [*ONE_STEP, path(plus(-1e-3, 0, 1e-3))],
    ),
    "the unevenness of the gaps": Case(
        forcing("unevenness"),
        Solved(
            lambda t, x, y: [0 * x, (2 * t - 1) * (x * x)],
            lambda t, x, y: [x, y + (t * t - t) * x * x],
        ),
        STILL,
        evenly(1.0, 8),
        ONE_STEP,
    ),
    "the influence's rest": Case(
        linearised("influence", zeroed("rest")), BENT_INFLUENCE, STILL, [1.0], ONE_STEP
    ),
    "the readings' rest": Case(
        linearised("readings", zeroed("rest")), BENT_READING, STILL, [1.0], ONE_STEP
    ),
    "the noise in the ellipsoid": Case(
        changed(ellipsoid, "around", torch.zeros_like),
        integrating(torch.abs, abs),
        STILL,
        evenly(1.0, 8),
        [plan(steps=1, kept=0), windows(0.25)],
    ),
    "the noise before a restart": Case(
        changed(ellipsoid, "around", torch.zeros_like),
        integrating(torch.abs, abs),
        STILL,
        [1.0],
        [plan(steps=1, kept=0, remembered=2), windows(0.25)],
    ),
    "an affine map's rounding": Case(
        changed(Weights, "error", torch.zeros_like), CANCELLING, around(0.3), [0.01], ONE_STEP
    ),
    "the error of torch's functions": Case(
        smooth_error(2),
        integrating(torch.exp, mp.exp),
        around(0, 0),
        [1.0],
        [changed(ScalarFunction, "__call__", lambda y: y * (1 + 4 * accuracy.RELATIVE_ERROR))],
    ),
}


@pytest.mark.parametrize("term", CASES)
def test_a_trajectory_escapes_without(term, monkeypatch):
    weaken, flow, box, times, choices = CASES[term]
    for choose in choices:
        choose(monkeypatch)
    enclosure = flow.enclose(box, times)
    assert enclosure.radius.isfinite().all()
    assert not flow.escapes(box, times, enclosure)
    weaken(monkeypatch)
    assert flow.escapes(box, times, flow.enclose(box, times))
