"""One step of a wide field: assume ranges, bound what the deviation does, and check the ranges.

With u the share of the step that has gone by, the state is the sum of

- the reference, and a `correction` that integrates its defect and the gaps' offsets;
- a `Series` in u of the start set's columns;
- the fresh noise: each unit's gap at each earlier instant, carried by a series of its own;
- a small rest, which lies in a ball.

The ranges that the first two give are known at once. Those of the others are what is assumed.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import chebyshev, ellipsoid
from torchnodev.arithmetic.chebyshev import at_ends, norm
from torchnodev.arithmetic.rounding import gamma, outward
from torchnodev.bounds.flows.relaxed.field import LARGEST
from torchnodev.bounds.flows.relaxed.wide.noise import Added, Noise
from torchnodev.bounds.flows.relaxed.wide.reduction import Choose
from torchnodev.bounds.flows.relaxed.wide.series import Series, radii_of
from torchnodev.bounds.flows.relaxed.wide.tangent import Adjoint, Tangent

_ROUNDING_ONLY = 1e-9  # A gap below this share of its unit's size gets no column.
_UNEVENNESS = 0.26  # At least ∫ |aᵏ − 1 / (k + 1)| da over [0, 1], for every k.


class WideSet(NamedTuple):
    """The states centre + symbols @ ξ + noise."""

    centre: Tensor
    symbols: Tensor
    noise: Noise


# Given the set's width, the columns' norm and their share, it says at which term a series may end.
Truncation = Callable[[Tensor, int, float], Callable[[Tensor, int], bool]]


class _Forcing(NamedTuple):
    """The units' gaps while the assumed ranges hold."""

    radii: Tensor  # Of the readings' deviations.
    adjoint: Adjoint  # It holds the bounds on the gaps that have columns.
    columns: Tensor  # What those add to the derivative.
    kinds: Tensor  # For the step control: each column's shares of truncation and of sweep.
    offset: Tensor  # What the gaps' offsets add to the derivative, as a polynomial.
    slack: Tensor  # Bounds all else that the derivative has beside the tangent's image.
    size: Tensor  # Bounds the magnitudes of all that the passes give for the derivative, summed.
    largest: Tensor  # Bounds every magnitude that an underflow could be multiplied by.


class Step:
    """What it holds is true if it `is_closed`."""

    def __init__(
        self, tangent: Tangent, start: WideSet, length: Tensor, truncation: Truncation
    ) -> None:
        self.tangent, self.start, self.length, self._truncation = tangent, start, length, truncation
        self.field, noise = tangent.field, start.noise
        columns = torch.cat([start.symbols, noise.kept], 1)
        self._width = radii_of(columns) + radii_of(noise.factor, 2)
        # What each reading has beside its line, as far as that meets the slopes' tilts.
        self.known = self._off_line = self._width.new_zeros(self.field.readings)
        self.zonotope, self.ellipsoid = self._carry(columns, 1), self._carry(noise.factor, 2)

    def _carry(self, columns: Tensor, order: int) -> Series:
        """The series of some columns of the start set, whose ranges become known."""
        ends = self.tangent.forward_ends(columns, self.length, order)
        series = self._extended(Series.between(columns, ends, self.length), order, self._width)
        later = sum(series.readings[2:])
        self.known = self.known + ends.start.reading.maximum(ends.end.reading) + later
        self._off_line = self._off_line + ends.change / 2 + later
        return series

    def _extended(self, series: Series, order: int, width: Tensor, share: float = 1) -> Series:
        is_negligible = self._truncation(width, order, share)
        return series.extended(
            partial(self.tangent.forward, order=order), self.length, is_negligible
        )

    def check(self, assumed: Tensor) -> None:
        """Assume a bound on what is added to each known range, and see whether that holds."""
        self.forcing = self._forcing(assumed)
        self.added = self._added(self.forcing)
        # No path can be the first to leave ranges that it provably stays strictly inside.
        # A NaN fails these comparisons, and so does an infinite range.
        magnitudes = torch.cat([self.added, self.forcing.largest[None], self._ball[None]])
        self.is_bounded = (magnitudes < LARGEST).all()
        self.is_closed = (self.is_bounded & (self.added < assumed).all())[None]

    def narrow(self) -> None:
        """Relax the units again, on the ranges that are proved."""
        self.forcing = self._forcing(self.added)
        self.added = self._added(self.forcing).minimum(self.added)

    def _forcing(self, added: Tensor) -> _Forcing:
        """Relax the units in order. Each gap adds to the ranges of the units after it."""
        tangent, field, states = self.tangent, self.field, self.field.states
        sizes, slacks = {0: 2 * (self.known + added)[:states]}, {0: added.new_zeros(states)}
        noise, tilted, offset = dict[int, Tensor](), dict[int, Tensor](), added.new_zeros(states, 2)
        columns, kinds = [added.new_zeros(states, 0)], [added.new_zeros(2, 0)]
        for index, node in enumerate(field.nodes[1:], 1):
            size = slack = tilt = added.new_zeros(node.size)
            for source, linear in tangent.middle[index]:
                room = (sizes[source] + slacks[source]) * field.rounding
                slack = slack + linear.deviation(sizes[source], outward(slacks[source] + room))
                size = size + linear.apply(linear.magnitude, sizes[source])
            for source, linear in tangent.tilts.get(index, []):
                tilt = tilt + linear((self._off_line + added)[field.places[source]])
                tilted[index] = linear(sizes[source] + slacks[source]) + tilted.get(index, 0)
            if index in field.units:
                gap = tangent.gap(index, outward(self.known + added))
                size = size + tilted.get(index, 0)
                slack = outward(slack + gap.remainder + tilt + size * field.rounding)
                size = size + norm(gap.offset) + slack
                scale = norm(tangent.values[index]) + size
                is_noisy = slack > _ROUNDING_ONLY * (scale + scale.mean())
                noise[index] = slack * (is_noisy & (index not in field.pooled))
                slack = slack - noise[index]
                shift, moved = tangent.forward(gap.offset.T, first=index)
                offset, added = offset + shift, added + moved
                shares = torch.stack([gap.truncation, gap.sweep + tilt]) / noise[index]
                for units in noise[index].nonzero()[:, 0].split(field.chunk):
                    own = added.new_zeros(node.size, len(units))
                    own = own.scatter(0, units[None], noise[index][None, units])
                    image, moved = tangent.forward(own, first=index)
                    added = added + moved
                    columns.append(image)
                    kinds.append(shares[:, units].detach())
            else:
                slack = slack + tangent.errors[index]
            sizes[index], slacks[index] = outward(size), outward(slack)
            if index in field.places:
                place = field.places[index]
                sizes[index] = 2 * (self.known + added)[place]
                added = added + pad(slacks[index], (place.start, field.readings - place.stop))
        output = field.graph.output
        return _Forcing(
            outward(self.known + added),
            Adjoint(tangent, noise, tilted),
            torch.cat(columns, 1),
            torch.cat(kinds, 1),
            offset.T,
            slacks[output],
            sizes[output],
            torch.cat([*sizes.values(), *slacks.values()]).max() * self.length.clamp(min=1),
        )

    def _added(self, forcing: _Forcing) -> Tensor:
        """What the correction, the fresh noise and the rest add to the readings' ranges."""
        tangent, length, states = self.tangent, self.length, self.field.states
        path, derivative = tangent.values[0], tangent.values[self.field.graph.output]
        rate = (derivative + pad(forcing.offset, (0, 0, 0, len(path) - 2))) * (length / 2)
        corrected = chebyshev.antiderivative(rate)
        corrected = corrected + pad(self.start.centre[None], (0, 0, 0, len(path)))
        self.centre = at_ends(corrected)[1]
        image, added = tangent.forward((corrected - pad(path, (0, 0, 0, 1))).T)
        # The correction moves the state in turn, which is small enough to count as noise.
        self._correction_image = image * length
        fresh = torch.cat([forcing.columns * length, self._correction_image], 1)
        series = Series.of(fresh, tangent.forward(fresh), length)
        self.fresh = self._extended(series, 1, self._width + radii_of(fresh), share=0.5)
        added = added + sum(part / count for count, part in enumerate(self.fresh.readings, 1))

        width = 2 * forcing.radii[:states] + forcing.size * length
        box = forcing.slack * length + width * self.field.rounding
        # The rate has seven roundings, which its integral at most doubles. The integral has one a
        # term, which count twice too, and its end one a term.
        self.box = outward(box + (norm(rate) + norm(corrected)) * gamma(4 * len(corrected) + 16))
        self.hull = self.known[:states] + added[:states] + self.box
        weights, tangent_norm, readings = self.unit_ball
        # Each series' last term is at most uᵖ times its ball, and Grönwall's inequality bounds what
        # the box and those terms become.
        all_series = [(self.zonotope, 1, 0), (self.ellipsoid, 2, 0), (self.fresh, 1, 1)]
        within = fed = self.box.new_zeros(())
        for series, order, integrals in all_series:
            last = (
                _length(radii_of(series.terms[-1], order) / weights)
                / (series.degree + 1) ** integrals
            )
            within, fed = within + last, fed + last / (series.degree + 1 + integrals)
        growth = tangent_norm.exp() * 1.001
        self._ball = outward((_length(self.box / weights) + tangent_norm * fed) * growth)
        return outward(added + (within + self._ball) * readings)

    @cached_property
    def unit_ball(self) -> tuple[Tensor, Tensor, Tensor]:
        """The weights of the ball's axes, the tangent's norm in them, and the readings' radii."""
        weights = axis_weights(self.hull)
        image, readings = self.tangent.forward(weights.diag(), order=2)
        return weights, ellipsoid.spectral_norm(image * (self.length / weights[:, None])), readings

    def finish(self, choose: Choose) -> WideSet:
        """The set at the step's end."""
        forcing, states, weights = self.forcing, self.field.states, self.unit_ball[0]
        symbols, old = self.zonotope.end().tensor_split([self.start.symbols.shape[1]], 1)
        # A gap acts on the series at its age, which is the series' mean and what departs from that.
        first, *later = self.fresh.terms
        columns = [old, sum((term / count for count, term in enumerate(later, 2)), first)]
        if 2 * first.shape[1] <= states:
            columns.append(later.pop(0) * _UNEVENNESS)
        uneven = sum(map(radii_of, later), torch.zeros_like(weights)) * _UNEVENNESS
        ball = outward((self._ball + _length(uneven / weights)) * weights)
        last = radii_of(self.zonotope.terms[-1][:, : symbols.shape[1]]) / (self.zonotope.degree + 1)
        added = Added(
            forcing.adjoint,
            self.length,
            outward(self.box + radii_of(self._correction_image)),
            outward(self.box + last),
            outward(2 * forcing.radii[:states] + last * (self.zonotope.degree + 1)),
        )
        metric = (1 + weights.min()).square() / (1 + weights).square()
        noise = self.start.noise.after(added, columns, self.ellipsoid.end(), ball, metric, choose)
        return WideSet(self.centre, symbols, noise)


def axis_weights(width: Tensor) -> Tensor:
    """About in proportion to the widths, with a mean near 1 and none near 0."""
    shares = (width / (width.mean() + 1e-300)).detach()
    return shares + 0.3 * shares.median() + 1e-4


def _length(vector: Tensor) -> Tensor:
    return outward(outward(vector.square().sum()).sqrt())
