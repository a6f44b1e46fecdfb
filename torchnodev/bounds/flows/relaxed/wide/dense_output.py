"""What a closed step says of the times between its ends: states at given times, and a tube."""

import torch
from torch import Tensor

from torchnodev.arithmetic import chebyshev
from torchnodev.arithmetic.chebyshev import at_points, norm
from torchnodev.arithmetic.rounding import Ball, Box, outward
from torchnodev.bounds.flows.relaxed.dense_output import Stops, along_pieces, piece_times
from torchnodev.bounds.flows.relaxed.wide.series import radii_of
from torchnodev.bounds.flows.relaxed.wide.step import Step
from torchnodev.bounds.monitor import Monitor

_PIECES = 8  # Of a step's tube.


def read_stops(stops: Stops, step: Step, member: Tensor, now: Tensor, length: Tensor) -> None:
    """Each is the reference and the symbols' series there, with all else as slack."""
    _, found, _, times = stops.within(now, length, length > 0)
    path, states = step.tangent.values[0], step.field.states
    shares, symbols = (times + 1) / 2, step.start.symbols.shape[1]
    generators, slack = times.new_zeros(()), step.added[:states]
    for degree, term in enumerate(step.plain.terms[:-1]):
        generators = generators + shares**degree * term[:, :symbols].T
        slack = slack + shares**degree * radii_of(term[:, symbols:])
    for degree, term in enumerate(step.round.terms[:-1]):
        slack = slack + shares**degree * radii_of(term, 2)
    sizes = norm(path) + 4 * step.forcing.radii[:states]
    slack = outward(slack + sizes * chebyshev.point_rounding(len(path) + step.plain.degree))
    centre = at_points(path[:, None, None], times)
    stops.add(member.expand(len(found)), found, torch.cat([centre, generators, slack], 1))


class StepTube:
    """The watch's states and rows over equal pieces of a step, for this `member` of a batch."""

    def __init__(
        self, step: Step, monitor: Monitor, member: Tensor, used: Tensor, inputs: int
    ) -> None:
        """The step's symbols are the `used` ones of a zonotope, whose first are the `inputs`."""
        self._monitor, self._member, weight = monitor, member, monitor.watch.weight
        self._states, _ = self._boxes(step, 0)
        self._rows, self._sharp = self._boxes(step, len(step.field.nodes) - 1)
        slopes = weight @ step.start.symbols[: weight.shape[1], used < inputs].detach()
        slopes = slopes.new_zeros(len(weight), inputs).index_copy(1, used[used < inputs], slopes)
        self._slopes = slopes.expand(_PIECES, 1, -1, -1)

    @staticmethod
    def _boxes(step: Step, reading: int) -> tuple[Box, Tensor]:
        """Over each piece, and the lower ends that steps of no length would give."""
        path = step.tangent.values[reading][:, None]
        marks, bend = along_pieces(path, _PIECES)
        place = step.field.places[reading]
        lower, upper = Ball(marks, outward(step.forcing.radii[place] + bend)).box()
        box = Box(lower[:-1].minimum(lower[1:]), upper[:-1].maximum(upper[1:]))
        return box, marks - step.known[place]

    def is_blurred(self) -> Tensor:
        return self._monitor.is_blurred(self._member, self._rows.lower, self._sharp[None])

    def report(self, now: Tensor, length: Tensor) -> None:
        times = piece_times(now, length, _PIECES)
        self._monitor.record(self._member, times, self._states, self._rows, self._slopes)
