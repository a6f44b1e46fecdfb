"""Steps that check, branch or choose on their argument. Some branches vary over the box."""

import torch

from tests.campaign.parts import STEPS, among


@among(STEPS)
def checked(writer):
    layer = writer.layer()
    holds = writer.pick(
        [
            lambda x: not x.isnan().any(),
            lambda x: x.isfinite().all(),
            lambda x: x.abs().max() < 50,
            lambda x: ((x > -40) & (x <= 40)).all().item(),
            lambda x: (x > 30).sum() == 0,
        ]
    )

    def step(x):
        assert holds(x)
        return layer(x).tanh()

    return step


@among(STEPS)
def branching(writer):
    """At 0.6 and above, the level is within the box's first side."""
    level = writer.pick([-5, 0.1, 0.6, 0.609])
    return lambda x: x.sin() if x[0, 0] < level else x.cos()


@among(STEPS)
def choosing(writer):
    level = writer.pick([-0.4, 0.0, 0.609])
    return writer.pick(
        [
            lambda x: torch.where(x > level, x, level + 0.2 * (x - level)),
            lambda x: torch.where(x <= level, (x - level).expm1(), (x - level).tanh()),
            lambda x: torch.where(x > x.flip(1), x, x.flip(1)) / 2,
            lambda x: torch.where(x > level, (x - level + 1).sqrt(), 1.0),
            lambda x: x.tanh().masked_fill((x > 7) | (x < -9), 0.5),
        ]
    )


@among(STEPS)
def scored_by_a_density(writer):
    kind = writer.pick([torch.distributions.Normal, torch.distributions.Cauchy])
    centre = writer.tensor(2)
    return lambda x: kind(centre, 1 + x.flip(1).sigmoid()).log_prob(x).tanh()
