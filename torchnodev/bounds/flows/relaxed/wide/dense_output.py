"""What a closed step says of the times between its ends: states at given times, and a tube."""

import torch
from torch import Tensor

from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.chebyshev import at_points, norm
from torchnodev.arithmetic.rounding import Ball, Box, outward
from torchnodev.bounds.conditions import Form
from torchnodev.bounds.flows.relaxed.dense_output import Stops, along_pieces, piece_times
from torchnodev.bounds.flows.relaxed.wide.series import radii_of
from torchnodev.bounds.flows.relaxed.wide.step import Step
from torchnodev.bounds.monitor import Monitor
from torchnodev.bounds.pieces import Pieces, Section

_PIECES = 8  # Of a step's tube.


def read_stops(stops: Stops, step: Step, member: Tensor, now: Tensor, length: Tensor) -> None:
    """Each is the reference and the symbols' series there, with all else as slack."""
    _, found, _, times = stops.within(now, length, length > 0)
    path, states = step.tangent.values[0], step.field.states
    shares, symbols = (times + 1) / 2, step.start.symbols.shape[1]
    generators, slack = times.new_zeros(()), step.added[:states]
    for degree, term in enumerate(step.zonotope.terms[:-1]):
        generators = generators + shares**degree * term[:, :symbols].T
        slack = slack + shares**degree * radii_of(term[:, symbols:])
    for degree, term in enumerate(step.ellipsoid.terms[:-1]):
        slack = slack + shares**degree * radii_of(term, 2)
    sizes = norm(path) + 4 * step.forcing.radii[:states]
    slack = outward(slack + sizes * chebyshev.point_rounding(len(path) + step.zonotope.degree))
    centre = at_points(path[:, None, None], times)
    stops.add(member.expand(len(found)), found, torch.cat([centre, generators, slack], 1))


class StepTube:
    """The watch's states and rows over equal pieces of a step, for this `member` of a batch."""

    def __init__(
        self,
        step: Step,
        monitor: Monitor,
        member: Tensor,
        used: Tensor,
        inputs: int,
        now: Tensor,
        length: Tensor,
    ) -> None:
        """The step's symbols are the `used` ones of a zonotope, whose first are the `inputs`."""
        self._monitor, weight = monitor, monitor.watch.weight
        size, own = weight.shape[1], used < inputs
        readings = _reading(step, 0, size), _reading(step, len(step.field.nodes) - 1, len(weight))
        knots, radii, known = (torch.cat(pair, -1) for pair in zip(*readings, strict=True))
        form = sharp_form = None
        if monitor.watch.function is not None:
            form = _form(step, size, used, inputs)
            sharp_form = form._replace(slack=torch.zeros_like(form.slack))
        pieces = Pieces.between(Section(Ball(knots, radii).box(), form))
        self._sharp = Section(Box(knots - known, knots + known), sharp_form)
        slopes = weight @ step.start.symbols[:size, own].detach()
        slopes = slopes.new_zeros(len(weight), inputs).index_copy(1, used[own], slopes)
        times = piece_times(now, length, _PIECES)
        self._reading = monitor.read(member, times, pieces, slopes.expand(_PIECES, 1, -1, -1))

    def is_blurred(self) -> Tensor:
        return self._monitor.is_blurred(self._reading, lambda: Pieces.between(self._sharp))

    def report(self) -> None:
        self._monitor.record(self._reading)


def _reading(step: Step, node: int, size: int) -> tuple[Tensor, Tensor, Tensor]:
    """A node's first entries at the knots, their radii, and those for steps of no length."""
    knots, chord_error = along_pieces(step.tangent.values[node][:, None], _PIECES)
    place = step.field.places[node]
    radii = outward(step.forcing.radii[place] + chord_error)
    return knots[..., :size], radii[..., :size], step.known[place][:size]


def _form(step: Step, size: int, used: Tensor, inputs: int) -> Form:
    """The states at the knots, as in `read_stops` but with the inputs' symbols alone."""
    path, columns = step.tangent.values[0][:, None, :size], (used < inputs).nonzero()[:, 0]
    centre, slack = along_pieces(path, _PIECES)
    shares = torch.arange(_PIECES + 1).to(path)[:, None, None] / _PIECES
    generators, noise = centre.new_zeros(_PIECES + 1, len(columns), size), torch.zeros_like(centre)
    # The radii are convex in time, so their chords lie above them.
    for degree, term in enumerate(step.zonotope.terms[:-1]):
        own = term[:size, columns]
        generators = generators + shares**degree * own.T
        noise = noise + shares**degree * radii_of(term[:size].index_fill(1, columns, 0))
        slack = slack + degree * (degree - 1) / (8 * _PIECES**2) * radii_of(own)
    for degree, term in enumerate(step.ellipsoid.terms[:-1]):
        noise = noise + shares**degree * radii_of(term[:size], 2)
    rounding = chebyshev.point_rounding(len(path) + step.zonotope.degree)
    slack = outward(slack + step.added[:size] + 4 * rounding * step.forcing.radii[:size])
    whole = generators.new_zeros(_PIECES + 1, inputs, size).index_copy(1, used[columns], generators)
    return Form(centre, whole[:, None], outward(noise), slack.expand_as(centre))
