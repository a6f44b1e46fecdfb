"""Fields that jump with the state, or have a root at 0. None slides, or solvers would crawl."""

import torch

from tests.campaign.parts import FIELDS, among

SIGNS = [torch.sign, torch.sgn, lambda z: z.sign() * z.abs().sqrt(), lambda z: z.abs() ** 0.75]
SIGNS += [lambda z: torch.where(z > 0, 1 - z.tanh(), -z.cos())]
BOUNDED = [
    lambda y: y.norm(dim=1, keepdim=True) * y,
    lambda y: y.relu().sqrt(),
    lambda y: y / (1 + y * y).sqrt(),
    lambda y: y.flip(1) / (2 - y.cos() ** 2),
]


@among(FIELDS, 2)
def crossing_a_jump(writer):
    """The first state passes the jump in either direction of time."""
    sign, push = writer.pick(SIGNS), writer.store(torch.tensor([writer.pick([0.0, 0.5, -0.5]), 1]))
    level, drift = writer.pick([0.4, 0.6, 0.8]), writer.store(torch.tensor([2.0, 0.0]))
    writer.slack = max(writer.slack, 1e-3)  # Solvers misjudge their error at a jump.
    return lambda x: lambda t, y: drift.to(y) + push.to(y) * sign(y[:, :1] - level)


@among(FIELDS)
def with_a_root_or_a_quotient(writer):
    function, shift = writer.pick(BOUNDED), writer.store(torch.tensor([0.6, -0.4]))
    writer.slack = max(writer.slack, 1e-3)
    return lambda x: lambda t, y: 1.5 - function(y - shift.to(y))
