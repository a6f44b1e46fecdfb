"""The regions that proofs are about: the ball round a sample, and a box cut to `NormBall`s."""

import hashlib
import math
from typing import Any

import torch
from torch import Tensor

from torchnodev.arithmetic.cut_boxes import CutBox, NormBalls, in_balls
from torchnodev.arithmetic.interval import Interval, as_tensor
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.arithmetic.rounding import Box, add_down, add_up, cast_down, cast_up
from torchnodev.errors import SpecificationError

_SLACK = 1e-6  # Limits worked out in another precision than the data may miss them by this share.


class Perturbation:
    """The ball round each sample: its radius, its limits, and the entries that may move.

    Its methods take (samples, *shape) images, and give flat boxes in float64.
    """

    def __init__(
        self,
        eps: float,
        clip: Any,
        mask: Any,
        shape: torch.Size,
        device: torch.device,
        norm: float = math.inf,
    ) -> None:
        self.limits = Box(*(end.to(device) for end in limits_of(clip, shape)))
        self._eps, self._norm = eps, norm
        self._mask = spread(1 if mask is None else mask, shape, "mask").to(device)
        if not ((self._mask == 0) | (self._mask == 1)).all():
            raise SpecificationError("mask must hold True where an entry may move, else False.")
        self._radius = eps * self._mask

    @property
    def fingerprint(self) -> str:
        """Of the limits and the mask."""
        values = torch.cat([*self.limits, self._mask]) + 0.0  # Adding 0 drops the sign of -0.
        return hashlib.sha256(values.numpy(force=True).tobytes()).hexdigest()

    def ball(self, images: Tensor) -> Box:
        """Rounded outwards, so that a proof covers the exact ball."""
        centre = self._flat(images)
        box = self._cut(add_down(centre, -self._radius), add_up(centre, self._radius), centre)
        if self._norm == math.inf or not self._eps:
            return box
        owner, radius = self._mask.long() - 1, centre.new_full((len(centre), 1), self._eps)
        return CutBox.of(box, NormBalls(centre, owner.expand_as(centre), radius, (self._norm,)))

    def nearest(self, image: Tensor, point: Tensor) -> Tensor | None:
        """The point of one image's exact ball that is nearest to a flat one, in the same dtype.

        Here the rounding is inwards. None if the ball holds no point of that dtype. In the 1- and
        the 2-norm the point must be in the ball already.
        """
        centre = self._flat(image[None])
        box = self._cut(add_up(centre, -self._radius), add_down(centre, self._radius), centre)
        lower, upper = cast_up(box.lower, point.dtype), cast_down(box.upper, point.dtype)
        inside = point.clamp(lower, upper)
        is_in_box = ((lower <= inside) & (inside <= upper)).all()
        is_in_ball = is_in_box and in_balls(self.ball(image[None]), inside)
        return inside.reshape(image.shape) if is_in_ball else None

    def require_within_limits(self, images: Tensor, start: int = 0) -> None:
        """`start` is the number of the first image in its data set."""
        flat = images.reshape(len(images), -1)
        lower, upper = (end.cpu() for end in self.limits)
        lower, upper = lower - _SLACK * lower.abs(), upper + _SLACK * upper.abs()
        if (flat.amin(0) >= lower).all() and (flat.amax(0) <= upper).all():
            return
        sample, entry = ((flat < lower) | (flat > upper)).nonzero()[0].tolist()
        limits = ", ".join(f"{end[entry]:g}" for end in self.limits)
        raise SpecificationError(
            f"Sample {start + sample} holds {flat[sample, entry]:g}, outside clip=({limits}). "
            "eps and clip are in the units that the model takes. If the images are normalised, "
            "move the normalisation into the model, or give eps and clip in the normalised units. "
            "For pixels up to 255 in a config's file, set data.divide_by to 255. "
            "For data with no limits, pass clip=None."
        )

    def _flat(self, images: Tensor) -> Tensor:
        return images.reshape(len(images), -1).to(self._radius)

    def _cut(self, lower: Tensor, upper: Tensor, centre: Tensor) -> Box:
        """A centre that is outside the limits by their slack stays in its ball."""
        lower, upper = lower.maximum(self.limits.lower), upper.minimum(self.limits.upper)
        return Box(lower.minimum(centre), upper.maximum(centre))


def limits_of(clip: Any, shape: torch.Size) -> Box:
    """Those of each entry of a sample."""
    clip = (-torch.inf, torch.inf) if clip is None else clip
    if not isinstance(clip, tuple | list) or len(clip) != 2:
        raise SpecificationError(f"clip must be (lower, upper) or None, not {clip!r:.80}.")
    limits = Box(*(spread(end, shape, "clip") for end in clip))
    if not (limits.lower <= limits.upper).all():
        raise SpecificationError("clip's lower end is above its upper end. Swap them.")
    return limits


def spread(values: Any, shape: torch.Size, name: str) -> Tensor:
    """One number for each entry of a sample, from a number, one a channel, or what broadcasts."""
    given = tensor = as_tensor(values, name).detach().double()
    if tensor.ndim == 1 and len(shape) > 1 and len(tensor) == shape[0]:
        tensor = tensor.reshape(-1, *[1] * (len(shape) - 1))
    try:
        return tensor.expand(1, *shape).reshape(-1).clone()
    except RuntimeError as error:
        raise SpecificationError(
            f"{name} has the shape {tuple(given.shape)}, and a sample has {tuple(shape)}. "
            "Give a number, one for each channel, or one for each entry."
        ) from error


def cut_to_balls(cells: Box, arguments: list[Interval | NormBall], samples: int) -> Box:
    """The box round a model's varying arguments, cut to those of them that are balls.

    `cells` has one cell for each sample, or a single cell that holds all samples end to end.
    """
    if not any(isinstance(argument, NormBall) for argument in arguments):
        return cells
    centre, owner, radius, orders = _balls(arguments, samples)
    if len(cells.lower) < samples:  # In one cell, each sample's balls need numbers of their own.
        own = owner + len(orders) * torch.arange(samples)[:, None]
        owner, orders = own.where(owner >= 0, -1), orders * samples
    centre, owner, radius = (
        part.reshape(len(cells.lower), -1).to(cells.lower.device)
        for part in (centre, owner, radius)
    )
    return CutBox.of(cells, NormBalls(centre, owner, radius, orders))


def _balls(parts: list[Interval | NormBall], samples: int) -> NormBalls:
    """Those of the arguments' entries, end to end in each sample."""
    centres, owners, radii, orders = [], [], [], tuple[float, ...]()
    for part in parts:
        centres.append(part.centre.double().cpu().reshape(samples, -1))
        owners.append(torch.full(centres[-1].shape, -1))
        if isinstance(part, NormBall):
            count = len(part.centre) if part.centre.ndim > 1 else 1
            radii.append(part.radius.double().cpu().flatten().expand(count).reshape(samples, -1))
            numbers = len(orders) + torch.arange(count // samples)
            # A ball of radius 0 is its box.
            numbers = numbers.where(radii[-1] > 0, -1)
            owners[-1] = numbers.repeat_interleave(part.centre.numel() // count, 1)
            orders += (part.p,) * (count // samples)
    return NormBalls(torch.cat(centres, 1), torch.cat(owners, 1), torch.cat(radii, 1), orders)
