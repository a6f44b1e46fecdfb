"""A wide flow's noise: a bound that is carried forwards, and its steps, to be read backwards."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.rounding import gamma, matmul_error, outward
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.flows.relaxed.wide.reduction import Choose, reduced, summed
from torchnodev.bounds.flows.relaxed.wide.series import Series, radii_of
from torchnodev.bounds.flows.relaxed.wide.tangent import Adjoint
from torchnodev.deadline import Deadline

_RESIDUAL_SHARE = 0.01  # Of the noise that is read backwards, over all steps.


class Added(NamedTuple):
    """In a step, the noise followed the tangent, and the units' gaps and two boxes moved it."""

    adjoint: Adjoint
    length: Tensor
    box: Tensor  # What was added to it, integrated.
    tangent_box: Tensor  # What the tangent was applied to beside it, integrated.
    hull: Tensor  # Bounds it throughout.


@dataclass(frozen=True)
class Noise:
    """It lies in the zonotope of the `kept` columns, plus the `factor`'s image of the unit ball.

    It is also what the `steps` made of the noise at the `start`.
    """

    kept: Tensor
    factor: Tensor
    start: "Noise | None" = None
    steps: tuple[Added, ...] = ()

    @classmethod
    def of(
        cls,
        start: Zonotope,
        cell: int,
        shared: int,
        bundled: Sequence["NoiseSymbols"],
        choose: Choose,
    ) -> "Noise":
        """What a cell of a zonotope has beside its centre and its first `shared` symbols."""
        columns, box, earlier = start.generators[cell], start.slack[cell], []
        for symbols in bundled:
            if (found := symbols.read(start, cell)) is not None:
                noise, matrix, error = found
                image, rounding = noise.image(matrix)
                earlier.append(image)
                box = outward(box + error + rounding)
                columns = columns.index_fill(0, symbols.indices(), 0)
        columns = columns[shared:]
        columns = torch.cat([columns[columns.ne(0).any(1)].T, *(n.kept for n in earlier)], 1)
        hull = radii_of(columns) + box + sum(radii_of(noise.factor, 2) for noise in earlier)
        hull = outward(hull + 0.1 * hull.mean()).detach()
        metric = (hull.min() / hull).square()
        shapes = [ellipsoid.of_factor(noise.factor) for noise in earlier]
        shapes.append(ellipsoid.around_box(box, metric))
        return cls(*reduced(columns, choose, shapes, metric), cls(columns, summed(shapes, metric)))

    def after(
        self,
        added: Added,
        columns: list[Tensor],
        factor: Tensor,
        ball: Tensor,
        metric: Tensor,
        choose: Choose,
    ) -> "Noise":
        """Past a step, which left these columns, this factor and a ball with these axes."""
        shapes = [ellipsoid.of_factor(factor), ellipsoid.of_axes(ball)]
        parts = reduced(torch.cat(columns, 1), choose, shapes, metric)
        return Noise(*parts, self.start, (*self.steps, added))

    def hull(self) -> Tensor:
        return outward(radii_of(self.kept) + radii_of(self.factor, 2))

    def image(self, matrix: Tensor) -> tuple["Noise", Tensor]:
        """The noise times a (states, size) matrix, and a bound on the rounding."""
        return Noise(matrix.T @ self.kept, matrix.T @ self.factor), matmul_error(
            self.hull(), matrix
        )

    def radii(self, columns: Tensor) -> Tensor:
        """Bounds on |noise @ columns|, from what was carried forwards."""
        image, error = self.image(columns)
        return outward(image.hull() + error)

    def radii_backwards(self, columns: Tensor, radii: Tensor, deadline: Deadline) -> Tensor:
        """Closer bounds than these `radii`, which meet each unit's gap in each step exactly."""
        assert self.start is not None
        total, tolerance = columns.new_zeros(columns.shape[1]), _RESIDUAL_SHARE / len(self.steps)
        wanted = float(radii.detach().sum()) * tolerance
        for adjoint, length, box, tangent_box, hull in reversed(self.steps):
            deadline.check()

            def is_negligible(term: Tensor, degree: int, hull: Tensor = hull) -> bool:
                return not float((hull @ term.abs()).detach().sum()) > wanted

            ends = adjoint.backward_ends(columns, length)
            series = Series.between(columns, ends, length)
            series = series.extended(adjoint.backward, length, is_negligible)
            *sizes, residual = (term.abs() for term in series.terms)
            size, slope = sum(sizes), sum(k * part for k, part in enumerate([*sizes, residual]))
            # The first two readings are the ends of a line, and the one of degree k meets aᵏ.
            gaps = sum(part / max(count, 2) for count, part in enumerate(series.readings, 1))
            total = total + (gaps + ends.change / 3) * length + box @ size + tangent_box @ slope
            # A term has at most seven roundings, five of them in the step's length, and the sum of
            # the terms one each. The share below is over twice that.
            total = total + hull @ (residual + (size + slope) * gamma(4 * len(sizes) + 16))
            columns = sum(series.terms[1:-1], columns)
        return outward(total + self.start.radii(columns))


class NoiseSymbols(NamedTuple):
    """Symbols of a zonotope that are the entries of a flow's noise, each over its radius.

    Each lies in [−1, 1], so code that takes them for independent symbols stays sound.
    """

    first: int
    hulls: Tensor  # (cells, states)
    noises: list[Noise | None]

    @classmethod
    def of(cls, first: int, noises: list[Noise | None], like: Tensor) -> "NoiseSymbols":
        """`like` is any (states,) tensor."""
        hulls = [torch.zeros_like(like) if noise is None else noise.hull() for noise in noises]
        return cls(first, torch.stack(hulls), noises)

    def indices(self) -> Tensor:
        return torch.arange(self.hulls.shape[1], device=self.hulls.device) + self.first

    def read(self, zonotope: Zonotope, cell: int) -> tuple[Noise, Tensor, Tensor] | None:
        """The noise, the matrix by which it enters a cell, and its quotient's one rounding."""
        rows, noise = zonotope.generators[cell, self.first :], self.noises[cell]
        rows = rows[: self.hulls.shape[1]]
        if noise is None or len(rows) < self.hulls.shape[1] or not rows.any():
            return None
        return noise, rows / self.hulls[cell, :, None], outward(rows.abs().sum(0) * gamma(1))

    def boxed(self, zonotope: Zonotope, deadline: Deadline | None = None) -> Zonotope:
        """With slack in place of these symbols. Given a `deadline`, noise is read backwards."""
        generators, slack = zonotope.generators.clone(), zonotope.slack.clone()
        for cell in range(len(slack)):
            if (found := self.read(zonotope, cell)) is None:
                continue
            noise, matrix, error = found
            radii = noise.radii(matrix).fmin(outward(self.hulls[cell] @ matrix.abs()))
            if deadline is not None and matrix.shape[1] <= 2 * len(matrix):
                radii = radii.fmin(noise.radii_backwards(matrix, radii, deadline))
            slack[cell] = outward(zonotope.slack[cell] + radii + error)
            generators[cell, self.indices()] = 0
        return Zonotope(zonotope.centre, generators, slack)
