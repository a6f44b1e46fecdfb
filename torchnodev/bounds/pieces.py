"""What a solver knows of a flow's state on short pieces of time, and a watch's rows there."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.linear import Dense
from torchnodev.arithmetic.rounding import Ball, Box, exact, gamma, outward
from torchnodev.bounds.conditions import Form, NoiseRadii, function_rows
from torchnodev.graph.nodes import Watch


class Section(NamedTuple):
    """Some sets of states, with the leading axes (pieces, cells)."""

    box: Box  # Encloses the states, followed by the watch's linear rows.
    form: Form | None = None  # Of the states. Only a watch with a function needs one.

    @classmethod
    def of_boxes(cls, watch: Watch, states: Box) -> "Section":
        """Of states that are known by their boxes alone. Entries beyond the user's are dropped."""
        own = Box(*(end[..., : watch.weight.shape[1]] for end in states))
        rows = Dense(watch.weight).enclose(own.ball()).plus(exact(watch.bias)).box()
        return cls(boxes.concatenate([own, rows], -1))

    def map(self, change: Callable[[Tensor], Tensor]) -> "Section":
        form = self.form and Form(*map(change, self.form))
        return Section(Box(*map(change, self.box)), form)

    def rows(
        self, watch: Watch, noise_radii: NoiseRadii | None = None
    ) -> tuple[Box, Tensor | None]:
        """All the watch's rows, and the function's slopes in the form's symbols, if it has any."""
        size = watch.weight.shape[1]
        states, linear = map(Box, *(end.tensor_split([size], -1) for end in self.box))
        if watch.function is None:
            return linear, None
        values, slopes = function_rows(watch.function, states, self.form, noise_radii)
        return boxes.concatenate([linear, values], -1), slopes


class Pieces(NamedTuple):
    """When a share λ of a piece has passed, the state is in (1 − λ) `first` + λ `last`."""

    first: Section
    last: Section
    noise_radii: NoiseRadii | None = None  # Holds throughout each piece.

    @classmethod
    def between(cls, marks: Section, noise_radii: NoiseRadii | None = None) -> "Pieces":
        """From each of some sections to the next."""
        return cls(marks.map(lambda x: x[:-1]), marks.map(lambda x: x[1:]), noise_radii)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Pieces":
        return Pieces(self.first.map(change), self.last.map(change))

    def swept(self) -> Section:
        """The states over each whole piece. The time within it becomes the form's last symbol."""
        box = boxes.hull(self.first.box, self.last.box)
        first, last = self.first.form, self.last.form
        if first is None or last is None:
            return Section(box)
        motion = (last.centre - first.centre)[..., None, :] / 2
        generators = torch.cat([(first.generators + last.generators) / 2, motion], -2)
        # Each generator stays within half its change of its mean.
        drift = (last.generators - first.generators).abs().sum(-2) / 2
        slack = first.slack.maximum(last.slack) + drift + _rounding(first, last)
        noise = first.noise.maximum(last.noise)
        return Section(
            box, Form((first.centre + last.centre) / 2, generators, noise, outward(slack))
        )

    def at(self, shares: Tensor) -> Section:
        """The states at (..., pieces, cells) shares of the pieces, between 0 and 1."""
        share, (first, last, _) = shares[..., None], self
        # A lerp takes up to four roundings.
        error = gamma(4) * (first.box.magnitude() + last.box.magnitude())
        lower, upper = (torch.lerp(a, b, share) for a, b in zip(first.box, last.box, strict=True))
        box = Box(Ball(lower, error).box().lower, Ball(upper, error).box().upper)
        if first.form is None or last.form is None:
            return Section(box)
        (c0, g0, n0, s0), (c1, g1, n1, s1) = first.form, last.form
        slack = outward(torch.lerp(s0, s1, share) + _rounding(first.form, last.form))
        generators = torch.lerp(g0, g1, share[..., None])
        noise = n0.maximum(n1).expand_as(slack)
        return Section(box, Form(torch.lerp(c0, c1, share), generators, noise, slack))


def watched_rows(watch: Watch, states: Box) -> Box:
    """The watch's rows over (..., size) boxes."""
    return Section.of_boxes(watch, states).rows(watch)[0]


def _rounding(first: Form, last: Form) -> Tensor:
    """The rounding error of a form that is a mean or a lerp of these two."""
    sizes = [
        form.centre.abs() + form.generators.abs().sum(-2) + form.slack for form in (first, last)
    ]
    return gamma(4) * (sizes[0] + sizes[1])
