"""How long the relaxed flow's steps should be. Nothing here bears on soundness."""

import math

import torch
from torch import Tensor

from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.flows.field import Field, Inclusion
from torchnodev.bounds.flows.sweep import Sweep

_MAX_RATE = 1.0  # The rate of |A| times the step, beyond which remainders grow fast.
_MAX_GROWTH = 16  # Of the state's ranges, over the second half of a window.
_TURN = 0.125  # How far the first window's steps may turn or stretch the state.
# The noise that is due to the steps' length may be this share of the set,
_TOLERANCE = 0.04
# plus this share of the noise that no shorter step would remove,
_INHERENT = 0.2
# plus this share of the way that the state travels.
_FLOOR = 1e-6


def full_steps(field: Field) -> int:
    """The steps of a full window: a power of two, up to 32."""
    # A pass costs steps² times this, plus Python's overhead, which fewer windows would save.
    cost = (field.readings + field.states) * field.states
    return 2 ** min(max(int(math.log2(2**19 / cost) / 2), 0), 5)


@torch.no_grad()
def first_step(tangent: Inclusion) -> Tensor:
    """A length of step for each cell, from the field's Jacobian. It may be infinite."""
    jacobian = tangent.system[:, :-1, :-1].double()
    turning, bounding = _spectral_radius(jacobian), _spectral_radius(jacobian.abs())
    return 1 / torch.maximum(turning / _TURN, 2 * bounding / _MAX_RATE)


def stretch(swept: Sweep, excess: Tensor) -> Tensor:
    """The factor by which the next window's steps should be longer than this one's."""
    return (0.9 * excess**-0.4).clamp(0.2, 2).minimum(_MAX_RATE / swept.rate.amax(0)).double()


def has_run_away(field: Field, swept: Sweep) -> Tensor:
    """Which cells' windows closed, but on ranges that their own errors may have blown up."""
    widths = swept.ranges.radius[..., field.readings : -1].sum(2)
    return widths[-1] > _MAX_GROWTH * widths[len(widths) // 2]


def review(field: Field, swept: Sweep, end: Zonotope, share: Tensor) -> tuple[Tensor, Tensor]:
    """How far a window, a `share` of the span, overshoots its tolerance; each input's blame."""
    transitions = swept.transitions().abs()
    radius, motion = swept.ranges.radius[..., : field.inputs], swept.motion[..., : field.inputs]
    # A relaxation's error goes with the square of its range, and motion is part of the range.
    avoidable = 1 - (1 - motion / radius) ** 2
    by_output = avoidable.new_zeros(*radius.shape[:2], field.outputs)
    avoidable = by_output.index_add_(2, field.owners, avoidable).clamp_(max=1)
    avoidable = avoidable.gather(2, swept.sources)
    noise = transitions @ (2 * swept.noise[..., : swept.sources.shape[2]].abs())
    spread = end.spread + end.slack
    spread = spread + 0.01 * spread.mean(1, keepdim=True)
    travel = 2 * swept.motion[..., field.readings :].sum(0).amax(1, keepdim=True)
    allowed = _TOLERANCE * share.sqrt()[:, None] * spread + _FLOOR * travel
    allowed = allowed + _INHERENT * noise.sum((0, 3))
    excess = ((noise @ avoidable[..., None]).sum(0)[..., 0] / allowed).mean(1)
    harm = torch.zeros_like(by_output).scatter_(
        2, swept.sources, (noise / spread[..., None]).sum(2)
    )
    harm = harm[..., field.owners] / radius
    feeds = swept.slopes[:, :, : field.inputs].abs()
    return excess.nan_to_num(0.0), (harm[:, :, None] @ feeds).sum(0)[:, 0]


def _spectral_radius(matrices: Tensor) -> Tensor:
    """A rough one, from the growth between the fourth and the eighth power."""
    square = matrices @ matrices
    fourth = square @ square
    ratio = (fourth @ fourth).abs().sum((1, 2)) / fourth.abs().sum((1, 2)).clamp(min=1e-300)
    return ratio**0.25
