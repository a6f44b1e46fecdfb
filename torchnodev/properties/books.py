"""Gathering the rows of a property's parts: on the output, and within `Always` on the state."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Graph
from torchnodev.properties.always import Always
from torchnodev.properties.base import Combiner, LinearProperty, Margins, Property
from torchnodev.properties.logic import Least
from torchnodev.properties.timeline import Timeline, Window

_MAX_ENTRIES = 2**25  # Of the rows' matrix.


@dataclass(frozen=True)
class Clause:
    """One `Always`. Its combiner reads the rows of the watch."""

    window: Window
    combiner: Combiner
    # From the claim's rows to the (..., steps) margins at the window's fixed steps, if it has any.
    at_steps: Combiner | None


@dataclass(frozen=True)
class _Part:
    """One part's margin, from its own rows."""

    combine: Combiner
    start: int
    stop: int

    def __call__(self, values: Tensor) -> Tensor:
        return self.combine(values[..., self.start : self.stop])


@dataclass(frozen=True)
class _EachStep:
    """The margin at each of some steps, each of which has `rows` rows."""

    combine: Combiner
    rows: int

    def __call__(self, values: Tensor) -> Tensor:
        return self.combine(values.unflatten(-1, (-1, self.rows)))


@dataclass(frozen=True)
class _WorstStep:
    at_steps: Combiner

    def __call__(self, values: Tensor) -> Tensor:
        return self.at_steps(values).amin(-1)


def _only(values: Tensor) -> Tensor:
    return values[..., 0]


class StateBook:
    def __init__(self, size: int) -> None:
        self.size, self.rows = size, 0
        self._parts: list[Margins] = []

    def add(self, part: LinearProperty) -> Combiner:
        try:
            self._parts.append(part.margins(self.size))
        except SpecificationError as error:
            message = str(error).replace("the model's output", "the ODE's state")
            raise SpecificationError(f"Within Always: {message}") from None
        first, self.rows = self.rows, self.rows + len(self._parts[-1].bias)
        return _Part(part.combine, first, self.rows)

    def add_always(self, part: Always) -> Combiner:
        raise SpecificationError("Always stands within Always. Join two of them with & instead.")

    def margins(self) -> Margins:
        columns = zip(*self._parts, strict=True)  # The parts may lie on different devices.
        return Margins(*(torch.cat([part.cpu() for part in column]) for column in columns))


class _Counter:
    """Counts the `Always` parts, whose placeholders must come first."""

    clauses = 0

    def add(self, part: LinearProperty) -> Combiner:
        return part.combine

    def add_always(self, part: Always) -> Combiner:
        self.clauses += 1
        return _only


class OutputBook:
    def __init__(self, graph: Graph, property: Property) -> None:
        property.enter(counter := _Counter())
        self.timeline = Timeline(graph) if counter.clauses else None
        self.state = StateBook(self.timeline.size if self.timeline else 0)
        self.clauses: list[Clause] = []
        self._outputs, self._rows = graph.output_size, 0
        self._blocks: list[tuple[int, Margins]] = []  # Each with its first column.
        placeholders = torch.full((counter.clauses,), -1.0, dtype=torch.float64)
        self._append(0, Margins(placeholders.new_zeros(counter.clauses, 0), placeholders))

    def add(self, part: LinearProperty) -> Combiner:
        first = self._rows
        self._append(0, part.margins(self._outputs))
        return _Part(part.combine, first, self._rows)

    def add_always(self, part: Always) -> Combiner:
        timeline, place = self.timeline, len(self.clauses)
        assert timeline is not None
        window = timeline.window(part.window)
        on_state, at_steps = part.property.enter(self.state), None
        margins: list[Combiner] = []
        if any(flow.meets(window) for flow in timeline.flows.values()):
            margins.append(_Part(_only, place, place + 1))
        if steps := timeline.steps_within(window):
            first, own = self._rows, StateBook(timeline.size)
            combiner = part.property.enter(own)
            for step in steps:
                self._append(self._outputs + step * timeline.size, own.margins())
            at_steps = _Part(_EachStep(combiner, own.rows), first, self._rows)
            margins.append(_WorstStep(at_steps))
        if not margins:
            raise SpecificationError(
                f"The window {part.window} holds none of the solver's fixed steps. "
                "Widen it, or use an adaptive solver, which stands for the flow at all times."
            )
        self.clauses.append(Clause(window, on_state, at_steps))
        return Least(tuple(margins))

    def margins(self) -> Margins:
        size = self._outputs + (
            len(self.timeline.steps) * self.timeline.size if self.timeline else 0
        )
        if self.timeline and self._rows * size > _MAX_ENTRIES:
            raise SpecificationError(
                f"Always at every fixed step needs {self._rows:,} rows on {size:,} values, and the "
                f"limit is {_MAX_ENTRIES:,} entries. Use fewer steps, or an adaptive solver."
            )
        weights = [
            torch.nn.functional.pad(weight.cpu(), (first, size - first - weight.shape[1]))
            for first, (weight, _) in self._blocks
        ]
        return Margins(torch.cat(weights), torch.cat([bias.cpu() for _, (_, bias) in self._blocks]))

    def _append(self, column: int, margins: Margins) -> None:
        self._blocks.append((column, margins))
        self._rows += len(margins.bias)
