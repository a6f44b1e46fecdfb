"""Random ODEs, long or wide, and one call of `zonotope` checked against their trajectories."""

import math
import random
from collections import Counter
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torchdiffeq import odeint

import torchnodev as nv
from tests.bounds.flows.one_call import enclose
from tests.deadlines import CountedDeadline
from tests.random_models import weight
from tests.sampling import points
from torchnodev.deadline import OutOfTime

SMOOTH = [
    *(torch.tanh, torch.tanh, torch.sigmoid, torch.sin, torch.atan, torch.erf, F.softplus),
    *(F.silu, F.gelu, lambda z: z * z.flip(-1).tanh(), lambda z: torch.exp(-z * z)),
    lambda z: z / (1 + z**2).sqrt(),
]
KINKED = [F.relu, F.relu, F.leaky_relu, F.elu, F.hardtanh, F.hardswish, F.softsign, torch.abs]
ATTACKS = 12  # Of one model, each on one end of one output.
MOST_CHECKS = 1000  # Of its deadline by one bound. Most need fewer than a hundred.


class Drawn(NamedTuple):
    """`layers` makes the outputs of the input and of `solve`, which gives all later states."""

    field: Callable
    times: torch.Tensor
    box: nv.Interval
    layers: Callable = lambda solve, x: solve(x)

    def model(self, tolerance):
        def solve(x):
            states = odeint(self.field, x, self.times, rtol=tolerance, atol=tolerance)
            return states[1:].transpose(0, 1).flatten(1)

        return lambda x: self.layers(solve, x)


def activation(rng):
    return rng.choice(KINKED if rng.random() < 0.45 else SMOOTH)


def unchanged(x):
    return x


def normalisation(rng, channels):
    """A GroupNorm or a LayerNorm."""
    scale, shift = 1 + weight(channels) / 2, weight(channels)
    if rng.random() < 0.4:
        return lambda x: F.layer_norm(x, x.shape[1:])
    groups = rng.choice([count for count in (1, 2, 4) if channels % count == 0])
    return lambda x: F.group_norm(x, groups, scale, shift)


def network(rng, size, hidden, norm=unchanged):
    sizes = [size, *[hidden] * rng.choice([1, 1, 2])]
    layers = [(weight(hidden, inputs), weight(hidden), activation(rng)) for inputs in sizes[:-1]]
    last = weight(size, hidden)

    def forward(x):
        for matrix, bias, function in layers:
            x = function(norm(F.linear(x, matrix, bias)))
        return F.linear(x, last)

    return forward


def polynomial(size):
    """Quadratic terms that keep the length of x, and cubic ones that shorten it."""
    mixing, turn = weight(size, size), weight(size, size)
    return lambda x: (x @ mixing)[:, :1] * (x @ (turn - turn.T)) - 0.1 * x**3


def output_times(rng, horizon, counts):
    inner = sorted(rng.random() for _ in range(rng.choice(counts) - 1))
    return rng.choice([0, 0, -1.7]) + horizon * torch.tensor([0, *inner, 1], dtype=torch.float64)


def random_box(rng, size, widest):
    radius = 10 ** rng.uniform(rng.choice([-12, -4, -3]), math.log10(widest))
    radii = radius * torch.rand(size, dtype=torch.float64) * (torch.rand(size) > 0.1)
    return nv.Interval.around(torch.randn(size, dtype=torch.float64), radii)


def long_flow(rng):
    """A damped rotation of a few states plus a nonlinear term, for a time of 1 to 25."""
    size = rng.randint(2, 6)
    turn, push = weight(size, size), weight(size)
    linear = turn - turn.T - rng.choice([0, 0.1, 0.3, 1]) * torch.eye(size, dtype=torch.float64)
    term = polynomial(size) if rng.random() < 0.25 else network(rng, size, rng.choice([4, 16, 32]))
    gain, frequency = rng.choice([0.3, 1, 1]), rng.choice([0, 0, 0.5, 3])

    def field(t, x):
        slope = x @ linear + gain * term(x)
        return slope + push * torch.sin(frequency * t) if frequency else slope

    times = output_times(rng, 25 ** rng.random(), [1, 1, 3, 8, 40, 200])
    return field, times, random_box(rng, size, 0.1)


def convolutions(rng, is_normalised):
    channels, side = rng.choice([(1, 6), (1, 10), (1, 14), (2, 5), (2, 8), (3, 4), (3, 8), (4, 7)])
    hidden, function = rng.randint(1, 4), activation(rng)
    first = weight(hidden, channels * 9).view(hidden, channels, 3, 3)
    second, bias = weight(channels, hidden * 9).view(channels, hidden, 3, 3), weight(hidden)
    norm = normalisation(rng, hidden) if is_normalised else unchanged

    def forward(x):
        inner = F.conv2d(x.reshape(-1, channels, side, side), first, bias, padding=1)
        return F.conv2d(function(norm(inner)), second, padding=1).flatten(1)

    return forward, channels * side * side


def layers_round(rng, size):
    """Nonlinear layers before and after a solve, or after two, with or without a way past them."""
    inputs, function, last = rng.choice([2, 20, size]), activation(rng), activation(rng)
    first, mixing, head = weight(inputs, size), weight(size, size), weight(size, size)
    is_twice, skip = rng.random() < 0.4, rng.choice([0, 1, -1])

    def layers(solve, x):
        start = function(x @ first)
        end = solve(start)[:, -size:]
        if is_twice:
            end = solve(last(end @ mixing) + skip * end)[:, -size:] - skip * end
        end = end + skip * start if skip else end
        return torch.cat([end[:, :4], last(end @ head) @ mixing[:, :4]], 1)

    return layers, inputs


def wide_flow(rng, states=(33, 200)):
    """A dense or convolutional network of many states, for a time of 0.3 to 3."""
    is_normalised = rng.random() < 0.3
    if rng.random() < 0.5 and states[1] >= 200:
        term, size = convolutions(rng, is_normalised)
    else:
        size, hidden = rng.randint(*states), rng.choice([16, 64, 128])
        norm = normalisation(rng, hidden) if is_normalised else unchanged
        term = network(rng, size, hidden, norm)
    damping, is_timed = rng.choice([0, 0, 0.5]), rng.random() < 0.25

    def field(t, x):
        return term(x + t / 2 if is_timed else x) - damping * x

    times = output_times(rng, 0.3 * 10 ** rng.random(), [1, 1, 1, 3, 10])
    widest = 0.005 if is_normalised else 0.05
    if rng.random() < 0.6:
        return field, times, random_box(rng, size, widest)
    layers, inputs = layers_round(rng, size)
    return field, times, random_box(rng, inputs, widest), layers


def attacked(model, box, size):
    """The corners to which some outputs' gradients lead. Half are among the last `size`."""
    (lower, upper), count = box.box(), model(box.centre[None]).shape[1]
    outputs = torch.randint(count, (ATTACKS, 1))
    outputs[::2] = count - 1 - outputs[::2] % min(size, count)
    signs, starts = torch.randn(ATTACKS, 1).sign(), box.centre.repeat(ATTACKS, 1)
    for _ in range(2):
        starts.requires_grad_()
        (slopes,) = torch.autograd.grad((model(starts).gather(1, outputs) * signs).sum(), starts)
        starts = upper.where(slopes > 0, lower)
    return starts


def check(generator, seed):
    """Counts for one random flow and box. Keys that begin with "escape" are faults."""
    torch.manual_seed(seed)
    drawn = Drawn(*generator(random.Random(seed)))
    model, box, counts = drawn.model(1e-7), drawn.box, Counter(models=1)
    try:
        lower, upper = enclose(model, box, CountedDeadline(MOST_CHECKS)).box()
    except OutOfTime:
        return counts + Counter({"out of time": 1})

    def is_outside(outputs):
        slack = 1e-8 * (1 + outputs.abs().amax(1, keepdim=True))
        return ((outputs < lower - slack) | (outputs > upper + slack)).any(1)

    counts["finite" if (upper - lower).isfinite().all() else "no bound"] += 1
    starts = torch.cat([points(box, 24), attacked(drawn.model(1e-4), box, len(box))])
    # A bound can be closer than the solver's error, so a point outside it is solved again.
    suspects = starts[is_outside(model(starts))]
    if len(suspects) and is_outside(drawn.model(1e-12)(suspects)).any():
        counts[f"escape from {generator.__name__}, seed {seed}"] += 1
    return counts
