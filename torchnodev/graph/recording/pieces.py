"""Joins the pieces of a field that switches with t into a chain of flows.

A flow's times are floats, and a break point need not be one. So a flow runs between floats near
its true ends, and its field is multiplied by the true duration over its own. That factor is a
constant within an `error` of 1, and the flow ends exactly where the true one does.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Sparse
from torchnodev.graph.builder import Builder, Symbols
from torchnodev.graph.nodes import NO_LAG, Affine, Flow, Graph, Lag, Term
from torchnodev.graph.recording.break_points import Instant
from torchnodev.graph.refusals import Refusal


class Piece(NamedTuple):
    """One recorded call of a field. It holds from `begin` to `end`, or for good if that is None."""

    field: Graph
    # Whether the entry after the user's state is the time.
    is_timed: bool
    # The values from outside that the field reads, which are its last states.
    captured: Symbols
    begin: Instant
    end: Instant | None
    has_switched: bool
    value: Tensor

    def does_the_same(self, other: "Piece") -> bool:
        is_alike = self.field is other.field and self.is_timed == other.is_timed
        return is_alike and np.array_equal(self.captured, other.captured)


class Span(NamedTuple):
    """The part of a piece that lies between two output times. It becomes one flow."""

    piece: Piece
    start: float
    end: float
    lag: Lag  # The true start minus `start`.
    rate_error: float  # How far the true duration, divided by `end` − `start`, can be from 1.


def spans(pieces: list[Piece], times: list[float]) -> Iterator[Span]:
    """The pieces in order, cut at each of the output times."""
    first = 0
    for start, end in pairwise(times):
        while (close := pieces[first].end) is not None and close.latest <= start:
            first += 1
        last = first
        while (close := pieces[last].end) is not None and close.earliest < end:
            last += 1
        if first == last:
            yield Span(pieces[first], start, end, NO_LAG, 0.0)
            continue
        own = pieces[first : last + 1]
        breaks = [_clipped(piece.begin, start, end) for piece in own[1:]]
        instants = [Instant.at(start), *breaks, Instant.at(end)]
        marks = zip(instants, _floats(breaks, start, end), strict=True)
        for piece, ((begin, low), (close, high)) in zip(own, pairwise(marks), strict=True):
            duration = Fraction(high) - Fraction(low)
            longest, shortest = close.latest - begin.earliest, close.earliest - begin.latest
            rate_error = max(longest - duration, duration - shortest) / duration
            lag = begin.earliest - Fraction(low), begin.latest - Fraction(low)
            yield Span(piece, low, high, lag, _rounded_up(rate_error))


def add_flows(builder: Builder, start: Symbols, chain: list[Span]) -> list[int]:
    """Gives the node of the start, and then that of each span's flow."""
    states: list[int] = []
    size, piece = start.size, None
    for span in chain:
        if span.piece is piece:
            source = states[-1]
        else:
            piece, state = span.piece, builder.entries(states[-1])[:size] if states else start
            time = [_start_time(builder, span)] if piece.is_timed else []
            source = builder.node(np.concatenate([state.ravel(), *time, piece.captured]))
            states = states or [source]
        field = piece.field
        if span.rate_error:
            field = _rescaled(field, size + piece.is_timed, span.rate_error, builder.device)
        states.append(builder.add(Flow(field.input_size, source, field, span.start, span.end)))
    return states


def _start_time(builder: Builder, span: Span) -> Symbols:
    time = builder.constant(span.start).reshape(1)
    shift = _rounded_up(max(map(abs, span.lag)))
    error = builder.constant(shift).reshape(1) if shift else None
    return builder.append(Affine(1, (), time, error), (1,))


def _rescaled(field: Graph, moving: int, error: float, device: torch.device) -> Graph:
    """The field times a factor within `error` of 1. Only its first entries are not zero."""
    size, rows = field.output_size, torch.arange(moving, device=device)
    ones = torch.ones_like(rows, dtype=torch.float64)
    factor = Sparse(ones, rows, rows, size, size, error=ones * error)
    nodes = *field.nodes, Affine(size, (Term(field.output, factor),))
    return replace(field, nodes=nodes, output=len(field.nodes))


def _clipped(instant: Instant, start: float, end: float) -> Instant:
    return Instant(max(instant.earliest, Fraction(start)), min(instant.latest, Fraction(end)))


def _floats(breaks: list[Instant], start: float, end: float) -> list[float]:
    """Times that ascend strictly from `start` to `end`, with one near each break point."""
    gap = math.ulp(max(abs(start), abs(end)))
    times = [start]
    for instant in breaks:
        times.append(max(float((instant.earliest + instant.latest) / 2), times[-1] + gap))
    times.append(end)
    for place in range(len(breaks), 0, -1):
        times[place] = min(times[place], times[place + 1] - gap)
    if not all(earlier < later for earlier, later in pairwise(times)):
        raise Refusal(
            "its field switches between two output times that are a rounding apart",
            "Leave one of them out.",
        )
    return times


def _rounded_up(value: Fraction) -> float:
    return math.nextafter(float(value), math.inf) if value else 0.0
