"""How long the relaxed flow's steps and windows are. Nothing here bears on soundness."""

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
FEW_STEPS = 8
# In the units of `_work`: the most for one cell, and from where Python's overhead no longer counts.
_MOST_WORK, _MUCH_WORK = 2**19, 2**21
_FINER = 3  # A ceiling makes steps up to this many times finer before it makes them fewer.


def most_steps(field: Field) -> int:
    """The steps of a full window: a power of two, up to 32."""
    return 2 ** min(max(int(math.log2(_MOST_WORK / _work(field, 1)) / 2), 0), 5)


def count_steps(field: Field, room: Tensor) -> int:
    """The steps of the next window, given for how many each cell has room below its ceiling.

    A step costs more the more there are before it. So a window far shorter than its pace would
    allow gets fewer steps, and a large batch takes shorter windows.
    """
    steps, typical = most_steps(field), float(room.median())
    least = min(FEW_STEPS, steps)
    if len(room) * _work(field, steps) > _MUCH_WORK:
        steps = max(steps // 2, least)
    while steps > least and steps > _FINER * typical:
        steps //= 2
    return steps


def fitted(wanted: Tensor, left: Tensor) -> Tensor:
    """A whole length near the wanted one, at most `left`, such that equal windows fill that."""
    windows = (left / wanted.nan_to_num(1.0).clamp(min=1) - 0.1).ceil().clamp(min=1).long()
    return (left + windows - 1) // windows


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


def _work(field: Field, steps: int) -> int:
    """About the arithmetic of one pass for one cell."""
    return (field.readings + field.states) * field.states * steps**2


def _spectral_radius(matrices: Tensor) -> Tensor:
    """A rough one, from the growth between the fourth and the eighth power."""
    square = matrices @ matrices
    fourth = square @ square
    ratio = (fourth @ fourth).abs().sum((1, 2)) / fourth.abs().sum((1, 2)).clamp(min=1e-300)
    return ratio**0.25
