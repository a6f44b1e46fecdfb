"""One window of steps: assume ranges, bound what the deviation does, and check the ranges.

All steps and cells are handled at once. Tensors have the axes (steps · cells, rows, columns), or
(steps, cells, rows, columns) while they are carried from step to step.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import chebyshev, ellipsoid
from torchnodev.arithmetic.chebyshev import Line, at_nodes, norm
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import gamma, outward, plus_rounding
from torchnodev.bounds.flows.relaxed.field import LARGEST, MOST_STEPS, join
from torchnodev.bounds.flows.relaxed.linearisation import Disturbance, Linearisation
from torchnodev.bounds.flows.relaxed.state import State, longest, metric_of, read, spread


class Forcing(NamedTuple):
    """What each step adds to v: a polynomial in the inputs, and noise."""

    polynomial: Tensor  # The constant's row, then the monomials'.
    unevenness: Tensor  # How far it is from being added at an even rate.
    # The noise lies in the zonotope of the generators of both ends, plus the box.
    ends: Tensor
    box: Tensor
    remainder: Tensor  # (…, units): what each unit's gap leaves to noise.
    growth: Tensor  # For the step control: about its rise if the deviations grew by a half.


class Within(NamedTuple):
    """Throughout each step, v(s) is in a `State` plus s · motion, the window's noise and a box."""

    state: State
    motion: Tensor
    fresh: Tensor  # The generators of the window's noise.
    slack: Tensor
    hull: Tensor

    def slack_of(self, rows: Line) -> Tensor:
        """How far v(s) @ rows(s) is from a line between what the two ends read off the set."""
        return torch.baddbmm((self.slack @ rows.ends.abs()).amax(0), self.hull, rows.rest)


class Window:
    """Proves a window for some cells. What it holds is true of those in `is_closed`."""

    def __init__(
        self, linear: Linearisation, start: State, monomials: Monomials, kept_in_step: int
    ) -> None:
        self.linear, self.field, self.monomials = linear, linear.field, monomials
        self.cells, self.hull, self._kept_in_step = len(start.centre), start.hull(), kept_in_step
        self.steps = len(linear.step) // self.cells
        assert self.steps <= MOST_STEPS
        size = self.field.states
        carry, self._carry_size = _carries(self.by_step(linear.step))
        self._from_start, self._later = carry[:, :size], carry[:, size:]
        self.transition = self._from_start[..., -size:]
        # The start set, as the deviation that it would be at each step's end without forcing.
        parts = self._by_target(torch.cat(start[1:4], 1) @ self._from_start)
        matrices = self._by_target(self._from_start)
        shape = ellipsoid.image(start.shape.repeat(self.steps, 1, 1), matrices)
        generators, curved, kept = parts.split([part.shape[1] for part in start[1:4]], 1)
        self._free = free = State(start.centre, generators, curved, kept, shape)
        self._spread = free._replace(curved=curved[:, :0]).hull()
        # Each reading's deviation is a line in s that is linear in the inputs, and a rest.
        self._readings = side_by_side(linear.readings.ends)
        self.slopes = torch.bmm(generators[:, : monomials.inputs], self._readings)
        self.linear_radius = outward(greater_end(spread(self.slopes)))
        self._from_start_set = read(generators[:, monomials.inputs :], self._readings)
        self._from_start_set = self._from_start_set + free.noise_radii(self._readings)
        # What a gap adds to v is the product of two lines, or with monomials of four.
        self._node_count = 5 if monomials.count else 3
        if monomials.count:
            slopes = chebyshev.line_at_nodes(
                torch.stack(self.slopes.chunk(2, -1)), self._node_count
            )
            left, right = (slopes.index_select(-1, i) for i in (self.field.left, self.field.right))
            self._products = monomials.product(left, right)
        self._influence = chebyshev.line_at_nodes(linear.influence.ends, self._node_count)

    def unforced_rest(self) -> Tensor:
        """What the readings' rests would be if nothing moved v."""
        return greater_end(self._from_start_set + read(self._free.curved, self._readings))

    def check(self, assumed: Tensor) -> None:
        """Assume a bound on the rest of each reading's deviation, and see whether that holds."""
        self.disturbance = self.linear.disturbance(self.linear_radius + assumed)
        self.within = self._within(self._forcing(self.disturbance, assumed))
        self.beyond_line, self.slack = self._rest(self.within, self.disturbance)
        # No path can be the first to leave ranges that it provably stays strictly inside.
        # A NaN fails these comparisons, and so does an infinite range.
        is_bounded = self.everywhere(join([self.disturbance.largest, self.beyond_line]) < LARGEST)
        self.is_bounded = is_bounded & (self._carry_size.amax((1, 2)) < LARGEST)
        self.is_closed = self.everywhere(self.beyond_line < assumed) & self.is_bounded

    def narrow(self, chosen: Tensor) -> None:
        """Proved ranges prove narrower ones, which the `chosen` steps take."""
        disturbance = self.linear.disturbance(self.linear_radius + self.beyond_line)
        rest, _ = self._rest(
            self._within(self._forcing(disturbance, self.beyond_line)), disturbance
        )
        self.beyond_line = rest.where(chosen & (rest < self.beyond_line), self.beyond_line)

    def finish(self, most_kept: int) -> tuple[State, Tensor]:
        """The state at the window's end, and the generators of the noise that the window added.

        The ranges are proved by now, so the units are relaxed again on them, and not on the wider
        ones that were assumed.
        """
        self.final = self.linear.disturbance(self.linear_radius + self.beyond_line)
        forcing = self.forcing = self._forcing(self.final, self.beyond_line)
        last = slice(-self.cells, None)
        polynomial = self._polynomials(forcing)[last]
        centre = self.linear.end + polynomial[:, :1]
        error = (self._carry_error(forcing) + self.linear.end_error + forcing.box)[last]
        error = outward(plus_rounding(error, centre))
        own = forcing.ends.transpose(0, 1).flatten(1, 2)
        fresh = [own[last], error[:, 0].diag_embed()]
        if self.steps > 1:
            earlier = torch.cat([own, forcing.box[:, 0].diag_embed()], 1)
            fresh.append(self._carried(earlier, self._later[..., -self.field.states :]))
        noise, free = torch.cat(fresh, 1), self._free.take(last)
        metric = metric_of(self.within.hull[last])
        kept, others = longest(torch.cat([free.kept, noise], 1), most_kept, metric)
        shape = ellipsoid.total([free.shape, ellipsoid.around(others, metric)], metric)
        return State(centre, free.generators, polynomial[:, 1:], kept, shape), noise

    def _forcing(self, disturbance: Disturbance, assumed: Tensor) -> Forcing:
        linear, field, gap, count = self.linear, self.field, disturbance.gap, self._node_count
        radii = torch.cat([self.linear_radius, assumed + disturbance.direct, disturbance.radii], 1)
        line, rest, radius = radii.index_select(-1, field.left).chunk(3, 1)
        _, other_rest, other_radius = radii.index_select(-1, field.right).chunk(3, 1)
        span = radius * other_radius
        mean, known = span * (field.is_square / 2), at_nodes(gap.offset, count)
        # Either d₁ d₂ is all noise, or the product of its two lines is kept, and the rest is noise.
        growth = unknown = span - mean
        if self.monomials.count:
            beyond = torch.addcmul(rest * other_radius, line, other_rest)
            is_kept = beyond < unknown
            unknown, growth = beyond.minimum(unknown), span.where(is_kept, unknown)
            kept = at_nodes(gap.curvature * is_kept, count)
            known = pad(torch.addcmul(known, kept, mean, value=-1), (0, 0, 0, self.monomials.count))
            known = torch.addcmul(known, self._products, kept)
        rate = chebyshev.through(known @ self._influence)
        polynomial = chebyshev.integral(rate)
        polynomial[:, :1] += linear.drift
        # A running integral strays from its chord by no more than the integrand from a constant.
        unevenness = spread(norm(rate[1:])) + linear.drift_unevenness
        curvature = norm(gap.curvature)
        remainder = torch.addcmul(gap.remainder, curvature, unknown)
        ends, radii = linear.influence.ends, remainder.mT
        if field.is_piecewise_linear:  # Units that keep to one piece make no noise.
            units = (remainder != 0).any(0)[0].nonzero()[:, 0]
            ends, radii = ends.index_select(2, units), radii.index_select(1, units)
        growth = torch.addcmul(gap.remainder - gap.truncation, curvature, growth)
        return Forcing(polynomial, unevenness, ends * radii, disturbance.box, remainder, growth)

    def _within(self, forcing: Forcing) -> Within:
        polynomial, motion = self._polynomials(forcing), forcing.polynomial[:, :1] / 2
        state = self._free._replace(centre=polynomial[:, :1] - motion, curved=polynomial[:, 1:])
        # a G₀ + b G₁ = (a + b) / 2 (G₀ + G₁) + (a − b) / 2 (G₀ − G₁), and the second part is small.
        start, end = forcing.ends
        fresh, others = longest(start + end, self._kept_in_step, metric_of(self._spread))
        box = outward(forcing.box + spread(others) + spread(start - end))
        slack = forcing.unevenness + spread(forcing.polynomial[:, 1:]) + self._carry_error(forcing)
        if self.steps > 1:
            earlier = torch.cat([fresh, box[:, 0].diag_embed()], 1)
            fresh = torch.cat([fresh, self._by_target(self._carried(earlier, self._later))], 1)
        slack = slack + box
        hull = spread(torch.cat([state.centre, motion, state.curved, fresh], 1))
        return Within(state, motion, fresh, slack, outward(hull + self._spread + slack))

    def _rest(self, within: Within, disturbance: Disturbance) -> tuple[Tensor, Tensor]:
        """What the readings' deviations have beyond their lines, and the slack's part in that."""
        state, readings, states = within.state, self.linear.readings, self.field.states
        added = torch.cat([state.centre, within.motion, state.curved, within.fresh], 1)
        slack = within.slack_of(readings)
        slack[..., :states] += disturbance.direct[..., :states]
        rest = greater_end(self._from_start_set + read(added, self._readings)) + slack
        # Its sum with the line's radius rounds once, and this leaves room for that twice.
        return outward(torch.add(rest, self.linear_radius, alpha=gamma(2))), slack

    def _polynomials(self, forcing: Forcing) -> Tensor:
        """The centre and the monomials' generators of v at each step's end."""
        total = pad(self._free.curved, (0, 0, 1, 0)) + forcing.polynomial
        if self.steps == 1:
            return total
        earlier = self.by_step(forcing.polynomial)[:-1].permute(1, 2, 0, 3).flatten(2)
        return total + self._by_target(torch.bmm(earlier, self._later))

    def _carried(self, generators: Tensor, later: Tensor) -> Tensor:
        """What all steps but the last add, at the steps' ends that `later` has columns for."""
        earlier = self.by_step(generators)[:-1].transpose(0, 1)
        return (earlier @ later.unflatten(1, (self.steps - 1, -1))).flatten(1, 2)

    def _carry_error(self, forcing: Forcing) -> Tensor:
        """The rounding of carrying the start set and each step's forcing to each step's end."""
        own = torch.baddbmm(forcing.box, forcing.remainder, self.linear.influence_size)
        own = 2 * (own + spread(forcing.polynomial))
        sizes = self.by_step(torch.cat([self.hull, own[: -self.cells]])).permute(1, 2, 0, 3)
        return (self._by_target(sizes.flatten(2) @ self._carry_size) + own) * self.field.rounding

    def _by_target(self, values: Tensor) -> Tensor:
        """From (cells, rows, steps · states) to (steps · cells, rows, states)."""
        return values.unflatten(2, (self.steps, -1)).permute(2, 0, 1, 3).flatten(0, 1)

    def by_step(self, values: Tensor) -> Tensor:
        return values.unflatten(0, (self.steps, self.cells))

    def everywhere(self, holds: Tensor) -> Tensor:
        """For each cell, whether this holds in all steps and entries."""
        return self.by_step(holds.all(-1)[:, 0]).all(0)


def side_by_side(ends: Tensor) -> Tensor:
    return torch.cat(ends.unbind(), -1)


def greater_end(both: Tensor) -> Tensor:
    return torch.maximum(*both.chunk(2, -1))


def _carries(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """Products of the steps' matrices, and of their magnitudes: (cells, steps · n, steps · n).

    Block (j, k) takes a deviation from the start of step j to the end of step k.
    """
    steps = len(matrices)
    both = torch.cat([matrices, matrices.abs()], 1)
    carries = both[0]
    if steps > 1:
        places = torch.eye(steps, dtype=both.dtype, device=both.device)[:, None, :, None, None]
        products = list((places * both[:, :, None]).flatten(2, 3))
        for step, matrix in enumerate(both[1:], 1):
            products[step] = torch.baddbmm(products[step], products[step - 1], matrix)
        carries = torch.cat(products, 2)
    signed, magnitudes = carries.chunk(2)
    return signed, magnitudes
