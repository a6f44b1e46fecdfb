"""What a closed window says of the times between its ends: states at given times, and a tube.

Both read x(s) = x̂(s) + v(s) Φ(s), which is off by at most the state's `direct` bound.
"""

import math
from collections.abc import Sequence
from fractions import Fraction

import numpy as np
import torch
from numpy.polynomial import chebyshev as series
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.chebyshev import at_points, constant, norm, transform
from torchnodev.arithmetic.linear import Dense
from torchnodev.arithmetic.rounding import Ball, Box, gamma, outward
from torchnodev.arithmetic.zonotope import Zonotope
from torchnodev.bounds.conditions import Form
from torchnodev.bounds.flows.relaxed.state import read, spread
from torchnodev.bounds.flows.relaxed.ticks import TICKS
from torchnodev.bounds.flows.relaxed.window import Window, side_by_side
from torchnodev.bounds.monitor import Monitor
from torchnodev.bounds.pieces import Pieces, Section

_PIECES = 32  # Of a window's tube. It is a power of two, so that their ends are exact.


class Stops:
    """Collects the states at the times strictly within a flow."""

    def __init__(self, times: Sequence[Fraction], steps: int, device: torch.device) -> None:
        # Counted exactly, in a unit so fine that a window of `length` ticks has steps of `length`.
        self._steps, rate = steps, TICKS * steps / times[-1]
        places = [divmod(time * rate, 1) for time in times[1:-1]]
        self._whole = torch.tensor([whole for whole, _ in places], device=device)
        fractions = [float(fraction) for _, fraction in places]
        self._fraction = torch.tensor(fractions, dtype=torch.float64, device=device)
        self._found: list[tuple[Tensor, Tensor, Tensor]] = []

    def within(
        self, now: Tensor, length: Tensor, moves: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The stops in the windows of the cells that move: each one's cell, number, step and s."""
        since = self._whole - now[:, None] * self._steps
        is_within = (since >= 0) & (since < length[:, None] * self._steps) & moves[:, None]
        places, stops = is_within.nonzero().unbind(1)
        since, length = since[places, stops], length[places]
        times = 2 * (since % length + self._fraction[stops]) / length - 1
        return places, stops, since // length, times[:, None, None]

    def add(self, cells: Tensor, stops: Tensor, rows: Tensor) -> None:
        """Each stop's rows are its centre, its generators and its slack."""
        self._found.append((cells, stops, rows))

    def states(self, like: Tensor) -> Zonotope:
        """At all stops, one after the other. Those that a cell did not reach are NaN.

        `like` has the shape of one state's generators.
        """
        count, symbols, size = like.shape
        whole = like.new_zeros(count, len(self._whole), symbols + 2, size)
        whole[:, :, -1] = math.nan
        if self._found:
            cells, stops, rows = map(torch.cat, zip(*self._found, strict=True))
            whole = whole.index_put((cells, stops), rows)
        whole = whole.transpose(1, 2).flatten(2)
        return Zonotope(whole[:, 0], whole[:, 1:-1], whole[:, -1])


def read_stops(
    stops: Stops, window: Window, cells: Tensor, now: Tensor, length: Tensor, moves: Tensor
) -> None:
    """Take the stops that lie in the windows of the cells that move."""
    places, found, steps, times = stops.within(now, length, moves)
    steps = steps * window.cells + places
    path, inverse = window.linear.path[:, steps], window.linear.inverse[:, steps]
    matrix, within = at_points(inverse, times), window.within
    state, size = within.state.take(steps), window.field.states
    slack = torch.baddbmm(
        window.disturbance.direct[steps, :, :size], within.slack[steps], matrix.abs()
    )
    slack = slack + state.noise_radii(matrix) + read(within.fresh[steps], matrix)
    sizes = torch.baddbmm(norm(path), within.hull[steps], norm(inverse))
    # Beyond the polynomials' values: the product with the matrix, the motion's two, and a sum.
    slack = torch.add(slack, sizes, alpha=chebyshev.point_rounding(len(path)) + gamma(size + 3))
    centre = torch.addcmul(state.centre, times, within.motion[steps])
    centre = torch.baddbmm(at_points(path, times), centre, matrix)
    rows = centre, state.symbols(window.monomials) @ matrix, outward(slack)
    stops.add(cells[places], found, torch.cat(rows, 1))


class Tube:
    """The watch's states and rows over equal pieces of a window, for these `members` of a batch."""

    def __init__(
        self, window: Window, monitor: Monitor, members: Tensor, now: Tensor, length: Tensor
    ) -> None:
        assert _PIECES % window.steps == 0
        self._monitor, self._window, self._steps = monitor, window, window.steps
        linear, within, watch = window.linear, window.within, monitor.watch
        states = window.field.states
        size, inputs = watch.weight.shape[1], window.monomials.inputs
        weight = torch.cat([watch.weight.new_ones(size).diag(), watch.weight])
        reading, bias = Dense(pad(weight, (0, states - size))), pad(watch.bias, (size, 0))
        path, rows = reading(linear.path), linear.as_line(reading(linear.inverse))
        state, self._ends = within.state, rows.ends[..., :size]
        on_inputs = state.generators[:, :inputs] @ rows.ends
        others = state.generators[:, inputs:], state.curved, within.motion, within.fresh
        self._others = torch.cat(others, 1)
        noise = torch.stack(self._noise_radii(side_by_side(rows.ends)).chunk(2, -1))
        centre, radius = state.centre @ rows.ends, spread(on_inputs) + noise
        sizes = torch.baddbmm(norm(linear.path), within.hull, norm(linear.inverse))
        slack = reading.deviation(sizes, window.disturbance.direct[..., :states])

        pieces, device = _PIECES // window.steps, path.device
        shares, (knots, chord_error) = _knots(pieces, device), along_pieces(path, pieces)
        knots = knots + torch.lerp(centre[0], centre[1], shares) + bias
        widths = torch.lerp(radius[0], radius[1], shares)
        slack = slack + within.slack_of(rows) + chord_error
        sizes = norm(path) + norm(centre) + norm(radius) + bias.abs()
        slack = torch.add(slack, sizes, alpha=chebyshev.point_rounding(len(path)))
        box = Box(*(end[:, :, 0] for end in Ball(knots, outward(widths + slack)).box()))
        sharp_box = Box((knots - widths)[:, :, 0], (knots + widths)[:, :, 0])
        form = sharp_form = None
        if watch.function is not None:
            centres, noises, slacks = (
                part.expand_as(knots)[:, :, 0, :size]
                for part in (knots, outward(torch.lerp(noise[0], noise[1], shares)), outward(slack))
            )
            generators = torch.lerp(on_inputs[0], on_inputs[1], shares)[..., :size]
            form = Form(centres, generators, noises, slacks)
            sharp_form = form._replace(slack=torch.zeros_like(slacks))
        exact, self._sharp = Pieces.between(Section(box, form)), Section(sharp_box, sharp_form)
        exact = exact.map(self._in_order)._replace(noise_radii=self._noise_along)
        slopes = self._in_order(on_inputs[1, ..., size:].detach().mT.expand(pieces, -1, -1, -1))
        self._reading = monitor.read(members, piece_times(now, length, _PIECES), exact, slopes)

    def _in_order(self, values: Tensor) -> Tensor:
        """From (pieces, steps · cells, …) to (steps · pieces, cells, …)."""
        return values.unflatten(1, (self._steps, -1)).transpose(0, 1).flatten(0, 1)

    def _noise_radii(self, columns: Tensor) -> Tensor:
        """What all but the inputs' symbols add to v @ columns."""
        return read(self._others, columns) + self._window.within.state.noise_radii(columns)

    def _noise_along(self, directions: Tensor) -> Tensor:
        """The same for the state on each piece, along (steps · pieces, cells, size, count) rows."""
        pieces, count = _PIECES // self._steps, directions.shape[-1]
        by_step = directions.unflatten(0, (self._steps, pieces)).permute(0, 2, 3, 1, 4)
        columns = by_step.flatten(0, 1).flatten(2)
        radii = torch.stack(self._noise_radii(side_by_side(self._ends @ columns)).chunk(2, -1))
        sizes = self._window.within.hull @ self._ends.abs() @ columns.abs()
        radii = torch.add(radii, sizes, alpha=self._window.field.rounding)
        start, end = radii[:, :, 0].unflatten(2, (pieces, count)).transpose(1, 2)
        # The bound is a line in time, so it is greatest at one of a piece's ends.
        shares = _knots(pieces, start.device)[..., 0]
        ends = (torch.lerp(start, end, share) for share in (shares[:-1], shares[1:]))
        return self._in_order(outward(torch.maximum(*ends)))

    def is_blurred(self) -> Tensor:
        sharp = Pieces.between(self._sharp)
        return self._monitor.is_blurred(self._reading, lambda: sharp.map(self._in_order))

    def report(self, moves: Tensor) -> None:
        """Tell the monitor of the cells that move past the window."""
        self._monitor.record(self._reading.take(moves))


def along_pieces(path: Tensor, pieces: int) -> tuple[Tensor, Tensor]:
    """A polynomial at the ends of equal pieces, and how far it is from the chords between them."""
    knots = transform(_at_knots(len(path), pieces, path.device), path)
    # Between knots that are h apart, a function leaves its chord by at most h² |f''| / 8.
    chord_error = chebyshev.taylor_bounds(path)[1] / pieces**2
    return knots, torch.add(chord_error, norm(path), alpha=chebyshev.point_rounding(len(path)))


def piece_times(now: Tensor, length: Tensor, pieces: int) -> Tensor:
    """The (pieces + 1, cells) ends of the windows' pieces, as shares of the flow's span."""
    return (now + _knots(pieces, now.device)[:, 0, 0] * length) / TICKS


@constant
def _knots(pieces: int) -> np.ndarray:
    """The pieces' ends, as shares of the whole."""
    return (np.arange(pieces + 1) / pieces)[:, None, None, None]


@constant
def _at_knots(terms: int, pieces: int) -> np.ndarray:
    return series.chebvander(2 * np.arange(pieces + 1) / pieces - 1, terms - 1)
