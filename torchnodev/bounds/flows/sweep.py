"""One pass of the relaxed flow: carry a set through all steps of a window, for all cells at once.

Time is counted in steps, so each step solves x̃' = A x̃ + E ξ(t) + δ(t) over [0, 1], with |ξ| ≤ 1.
Its end is M x̃ + d, where M is the computed exp(A) and the disturbance d holds the noise, the
truncation and the rounding. Every later state is linear in the start set and the d's.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.exponential import Majorant, taylor
from torchnodev.arithmetic.rounding import Ball, gamma, round_up
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.flows.carry import carry
from torchnodev.bounds.flows.field import Inclusion

_DEGREE = 9
_FEW_OUTPUTS = 64


@dataclass(frozen=True)
class Sweep:
    """The leading axes are (steps, cells). All of it is true only if the assumed ranges hold."""

    # Over each whole step: the inclusion's readings, then x̃ itself.
    ranges: Ball
    # Half of how far each of those rows' centre moves in the step.
    motion: Tensor
    # Those rows' lower bounds at the step's two ends, but for rounding; one more axis in front.
    lowest_at_ends: Tensor
    # The readings' coefficients on the model's inputs, at the step's start.
    slopes: Tensor
    rate: Tensor
    # Each step's noise is the zonotope of these columns, plus the box `remainder`.
    noise: Tensor
    remainder: Tensor
    sources: Tensor  # The nonlinear output behind each column of the noise's first half.
    # x̃ at the window's end, (cells, size, columns): the centre, each symbol, then each step's d.
    end: Tensor

    def take(self, cells: Tensor) -> "Sweep":
        by_step = "motion", "slopes", "rate", "noise", "remainder", "sources"
        return Sweep(
            ranges=Ball(*(part[:, cells] for part in self.ranges)),
            lowest_at_ends=self.lowest_at_ends[:, :, cells],
            end=self.end[cells],
            **{name: getattr(self, name)[:, cells] for name in by_step},
        )

    def transitions(self) -> Tensor:
        """The (steps, cells, states, states) matrices from each step's d to the window's end."""
        steps, _, states = self.remainder.shape
        return (
            self.end[:, :states, -steps * states :]
            .unflatten(2, (steps, states))
            .permute(2, 0, 1, 3)
        )

    def end_set(self) -> Zonotope:
        """The state at the window's end. The noise of each step follows the start's symbols."""
        steps, cells, states = self.remainder.shape
        transitions = self.transitions()
        carried = self.end[:, :states, : -steps * states].mT
        noise = (transitions @ self.noise).permute(1, 0, 3, 2).reshape(cells, -1, states)
        slack = (transitions.abs() @ self.remainder[..., None]).sum(0)[..., 0]
        generators = torch.cat([carried[:, 1:], noise], 1)
        return Zonotope(carried[:, 0], generators, round_up(slack, states + steps))


def start_columns(start: Zonotope) -> Tensor:
    """The start set, which must have no slack, as the first columns of `Sweep.end`."""
    states = start.centre.shape[1]
    columns = torch.cat([start.centre[:, None], start.generators], 1).mT
    columns = pad(columns, (0, 0, 0, 1))
    columns[:, states, 0] = 1
    return columns


def sweep(inclusion: Inclusion, size: Tensor, step: Tensor, start: Tensor, inputs: int) -> Sweep:
    """`size` is the assumed bound on |x̃|, `step` each cell's (cells, 1, 1) length of a step."""
    steps, cells, width = size.shape
    states = width - 1
    step = step.repeat(steps, 1, 1)
    size = size.reshape(-1, width, 1)
    # `inclusion.error` leaves room for the rounding of these products, and of the step itself.
    system = inclusion.system * step
    noise, error, sources = _noise(inclusion, size)
    noise, error = noise * step, error * step
    majorant = Majorant.of(system.abs(), states)
    growth, rounding = majorant.growth, gamma(width + 4)
    square = system @ system
    matrices = taylor(system, square, _DEGREE)
    square_size = torch.add(square.abs(), majorant.outer, alpha=rounding)

    # The noise is ∫ exp(A s) E ξ ds. The chord (1 − s) I + s M stands in for exp(A s), which gives
    # the generators E/2 and M E/2, and is off by s (1 − s)/2 times the second derivative.
    generators = torch.cat([noise, matrices @ noise], 2) * 0.5
    push = noise.abs().sum(2, keepdim=True) + error
    grown_push = growth @ push
    # M's own error, and the rounding of two products: M E, or the readings times M times x̃.
    matrix_error = majorant.taylor_error(_DEGREE, 2 * width + 4)
    remainder = torch.baddbmm(growth @ error, matrix_error, size + push)
    remainder = torch.baddbmm(remainder, square_size, grown_push, alpha=1 / 12)
    terms = 3 * width + generators.shape[2] + 16
    spread = generators.abs().sum(2, keepdim=True)
    # The last term is the rounding of the generators' product with a transition, in `end_set`.
    remainder = round_up(torch.add(remainder, spread, alpha=rounding), terms)
    disturbance = round_up(spread + remainder, terms).view(steps, cells, width)[..., :states]

    readings = inclusion.readings
    centres, radii, slopes, end = carry(start, matrices, readings, disturbance, inputs)

    # Without noise, a path leaves its chord by at most 1/8 of its second derivative exp(A s) A² x̃.
    # That is the centre's A² x̃, which the readings meet with its signs, and a rest within `doubt`.
    bend = square @ centres[0][:, -width:]
    doubt = torch.baddbmm(
        square_size @ radii[0][:, -width:], majorant.outer, size, alpha=3 * rounding
    )
    doubt = torch.baddbmm(growth @ doubt, majorant.excess, bend.abs())
    doubt = torch.add(doubt, bend.abs(), alpha=rounding)
    # The noise within the step is E ξ, which the readings also meet with its signs, and what A
    # makes of that. `remainder` holds δ and M's errors; the last term is the rounding of the rest.
    rest = torch.baddbmm(torch.add(remainder, doubt, alpha=1 / 8), majorant.excess, push)
    rest = torch.add(rest, size + push, alpha=rounding)
    signed = torch.cat([bend * (1 / 8), noise], 2)
    wander = torch.baddbmm((readings @ signed).abs().sum(2, keepdim=True), readings.abs(), rest)
    wander = torch.cat([wander, signed.abs().sum(2, keepdim=True) + rest], 1)
    centre = torch.lerp(centres[0], centres[1], 0.5)
    motion = (centres[1] - centres[0]).abs() * 0.5
    radius = motion + torch.maximum(radii[0], radii[1]) + wander
    radius = round_up(radius, terms + end.shape[2] + 2 * width)

    shape = (steps, cells, -1)
    return Sweep(
        ranges=Ball(centre.view(shape), radius.view(shape)),
        motion=motion.view(shape),
        lowest_at_ends=(centres - radii).view(2, *shape),
        slopes=slopes,
        rate=majorant.rate.view(steps, cells),
        noise=generators.unflatten(0, (steps, cells))[:, :, :states],
        remainder=remainder.view(shape)[..., :states],
        sources=sources.unflatten(0, (steps, cells)),
        end=end,
    )


def _noise(inclusion: Inclusion, size: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """E, the bound on δ, and the nonlinear output that each column of E comes from.

    In a wide ReLU field most units keep their sign. Their noise is mere rounding, and joins δ.
    """
    noise, radius, error = inclusion.noise, inclusion.radius, inclusion.error[..., None]
    outputs = radius.shape[1]
    if outputs <= _FEW_OUTPUTS:
        sources = torch.arange(outputs, device=size.device).expand_as(radius)
        return noise * radius[:, None], error, sources
    matters = radius > 1e-8 * size.mean(1)
    kept, sources = radius.topk(int(matters.sum(1).max()), sorted=False)
    dropped = noise.abs() @ radius.scatter(1, sources, 0.0)[..., None]
    noise = noise.gather(2, sources[:, None].expand(-1, noise.shape[1], -1))
    return noise * kept[:, None], round_up(error + dropped, outputs + 2), sources
