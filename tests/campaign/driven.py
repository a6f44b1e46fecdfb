"""The ways to write a field that switches with t. Each has a break point within every span."""

import math

import torch

from tests.campaign.parts import FIELDS, STEPS, among

SIGNALS = []


@among(SIGNALS)
def by_a_branch(writer, table):
    return lambda t: table[0] if t < 0.11 else table[1] * t


@among(SIGNALS)
def held(writer, table):
    index = writer.pick([int, lambda s: s.floor().long(), lambda s: math.floor(s.item())])
    return lambda t: table[index(t / 0.11 + 2) % len(table)]


@among(SIGNALS)
def interpolated(writer, table):
    knots = writer.store(torch.tensor([-0.2, 0.03, 0.11, 0.3], dtype=writer.dtype))

    def signal(t):
        k = (torch.searchsorted(knots, t.detach().to(knots.dtype)) - 1).clamp(0, 2)
        return table[k] + (table[k + 1] - table[k]) * (t - knots[k]) / (knots[k + 1] - knots[k])

    return signal


@among(SIGNALS)
def periodic(writer, table):
    is_on = writer.pick([lambda t: t % 0.21 < 0.11, lambda t: torch.sin(28 * t) > 0])
    return lambda t: torch.where(is_on(t), table[0], table[1])


@among(FIELDS, 3)
def driven(writer):
    step, levels, is_observed = writer.write(STEPS), writer.tensor(4, 1, 2), writer.pick([0, 1])
    seed, write = writer.random.random(), writer.pick(SIGNALS)
    # A solver's estimate of its own error is poor at a jump.
    writer.slack = max(writer.slack, 3e-3)

    def field_for(x):
        own = type(writer)(seed)
        own.dtype = writer.dtype
        signal = write(own, levels + x if is_observed else levels)
        return lambda t, y: step(y) + signal(t).to(y.dtype)

    return field_for
