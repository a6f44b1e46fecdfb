"""Flows whose solutions mpmath gives, and the check of an enclosure against them."""

from collections.abc import Callable
from functools import cache
from itertools import product
from typing import NamedTuple

import torch
from torchdiffeq import odeint

from tests.arithmetic.functions.exact import mp
from tests.bounds.flows.one_call import enclose


class Solved(NamedTuple):
    """`field` maps the time and each state to the slopes, and `solution` to the states then."""

    field: Callable
    solution: Callable

    def model(self, times):
        def field(t, x):
            return torch.stack(self.field(t, *x.unbind(-1)), -1)

        times = torch.tensor([0, *times], dtype=torch.float64)
        return lambda x: odeint(field, x, times)[1:].transpose(0, 1)

    def enclose(self, box, times):
        return enclose(self.model(times), box)

    def escapes(self, box, times, enclosure):
        """The corners and centres whose exact trajectory leaves the enclosure."""
        sides = zip(box.lower.tolist(), box.centre.tolist(), box.upper.tolist(), strict=True)
        ends, escaped = [end.tolist() for end in enclosure.box()], []
        for start in product(*map(set, sides)):
            states = [y for t in times for y in self.solution(mp.mpf(t), *map(mp.mpf, start))]
            if not all(low <= y <= high for y, low, high in zip(states, *ends, strict=True)):
                escaped.append(start)
        return escaped


def evenly(end, count):
    return [end * (place + 1) / count for place in range(count)]


def _spiral(t, x, y):
    turned = mp.mpc(x, y) * mp.expj(2 * t) / mp.sqrt(1 + 2 * (x * x + y * y) * t)
    return turned.real, turned.imag


def _shear(t, x, y):
    turned = mp.mpc(x, y) * mp.expj((x * x + y * y) * t)
    return turned.real, turned.imag


@cache
def _pendulum(t, angle, speed):
    """For a pendulum that swings, and starts on its way up."""
    k = mp.sqrt(mp.sin(angle / 2) ** 2 + speed**2 / 4)
    phase = t + mp.ellipf(mp.asin(mp.sin(angle / 2) / k), k * k)
    sn, cn = (mp.re(mp.ellipfun(kind, phase, m=k * k)) for kind in ("sn", "cn"))
    return 2 * mp.asin(k * sn), 2 * k * cn


def _through_a_kink(t, x):
    """From x > 0, x' = −1 − relu(x) passes 0 at the time log(1 + x)."""
    return [(1 + x) * mp.exp(-t) - 1 if t < mp.log1p(x) else mp.log1p(x) - t]


def _into_saturation(t, x):
    """From 0 < x < 1, x' = min(x, 1) passes 1 at the time −log x."""
    return [x * mp.exp(t) if t < -mp.log(x) else 1 + t + mp.log(x)]


def _across_an_elu(t, x):
    """From x > 0, x' = −1 − elu(x) passes 0 at the time log(1 + x)."""
    return _through_a_kink(t, x) if t < mp.log1p(x) else [-mp.log1p(t - mp.log1p(x))]


SQUARE = Solved(lambda t, x: [x * x], lambda t, x: [x / (1 - x * t)])
SINE = Solved(lambda t, x: [x.sin()], lambda t, x: [2 * mp.atan(mp.tan(x / 2) * mp.exp(t))])
SHEAR = Solved(lambda t, x, y: [-y * (x * x + y * y), x * (x * x + y * y)], _shear)
PENDULUM = Solved(lambda t, x, y: [y, -x.sin()], _pendulum)
KINK = Solved(lambda t, x: [-1 - x.relu()], _through_a_kink)
PERIODIC = Solved(lambda t, x: [x * t.cos()], lambda t, x: [x * mp.exp(mp.sin(t))])

SMOOTH = {
    "pendulum": PENDULUM,
    "shear": SHEAR,
    "spiral": Solved(
        lambda t, x, y: [-2 * y - x**3 - x * y**2, 2 * x - y**3 - y * x**2],
        _spiral,
    ),
    "periodic": PERIODIC,
    "riccati": Solved(lambda t, x: [-t * x * x], lambda t, x: [x / (1 + x * t * t / 2)]),
    "gompertz": Solved(lambda t, x: [-x * x.log()], lambda t, x: [x ** mp.exp(-t)]),
    "nested": Solved(
        lambda t, x: [x.exp().reciprocal() * t.tanh()],
        lambda t, x: [mp.log(mp.exp(x) + mp.log(mp.cosh(t)))],
    ),
}
KINKED = {
    "relu": KINK,
    "clamp": Solved(lambda t, x: [x.clamp(max=1)], _into_saturation),
    "elu": Solved(lambda t, x: [-1 - torch.nn.functional.elu(x)], _across_an_elu),
    "abs of the time": Solved(
        lambda t, x: [-x * (t - 1).abs()],
        lambda t, x: [x * mp.exp(-((t - 1) * abs(t - 1) + 1) / 2)],
    ),
}
