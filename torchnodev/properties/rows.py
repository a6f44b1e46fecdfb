"""A property as rows to bound, and as the min and max that combine them into its margin."""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.graph.appending import side_by_side
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Graph, Watch
from torchnodev.graph.simulation.instants import clause_margins
from torchnodev.properties.base import (
    AllOf,
    Combiner,
    Joined,
    LinearProperty,
    Margins,
    Property,
    parts,
)
from torchnodev.properties.satisfies import Satisfies
from torchnodev.properties.temporal import Eventually, Temporal, clauses
from torchnodev.properties.timeline import Timeline, Window

_MAX_ENTRIES = 2**25  # Of the rows' matrix.


@dataclass(frozen=True)
class Clause:
    """One `Always` or `Eventually`."""

    window: Window
    is_eventual: bool
    # Maps all rows to the (..., steps) margins at the window's fixed steps, if it has any.
    at_steps: Combiner | None


@dataclass(frozen=True)
class _Stacked:
    """Several margins, along a last axis."""

    parts: tuple[Combiner, ...]

    def __call__(self, values: Tensor) -> Tensor:
        return torch.stack([part(values) for part in self.parts], -1)


class _Least(_Stacked):
    def __call__(self, values: Tensor) -> Tensor:
        return super().__call__(values).amin(-1)


class _Greatest(_Stacked):
    def __call__(self, values: Tensor) -> Tensor:
        return super().__call__(values).amax(-1)


@dataclass(frozen=True)
class _Part:
    """One part's margin, from its own rows."""

    combine: Combiner
    start: int
    stop: int | None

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
class _DecisiveStep:
    """The margin at the best step for an `Eventually`, and at the worst for an `Always`."""

    at_steps: Combiner
    is_eventual: bool

    def __call__(self, values: Tensor) -> Tensor:
        margins = self.at_steps(values)
        return margins.amax(-1) if self.is_eventual else margins.amin(-1)


def _least(values: Tensor) -> Tensor:
    return values.amin(-1)


class _Rows(ABC):
    """Collects the rows of a property's parts."""

    def add(self, property: Property) -> Combiner:
        """Append the property's rows, and return the map from all rows to its margin."""
        match property:
            case Joined():
                join = _Least if isinstance(property, AllOf) else _Greatest
                return join(tuple(map(self.add, property.parts)))
            case Temporal():
                return self._add_clause(property)
            case Satisfies():
                assert property.graph is not None, "a property is traced before it is used"
                return self._add_function(property.graph)
        assert isinstance(property, LinearProperty)
        return self._add_linear(property)

    @abstractmethod
    def _add_clause(self, part: Temporal) -> Combiner: ...

    @abstractmethod
    def _add_linear(self, part: LinearProperty) -> Combiner: ...

    @abstractmethod
    def _add_function(self, function: Graph) -> Combiner: ...


class StateRows(_Rows):
    """The rows of temporal clauses, on the ODE's state.

    The linear rows come first. The functions' rows follow, and are indexed from the end, since
    more linear rows may yet be added.
    """

    def __init__(self, size: int) -> None:
        self.size, self._linear_rows, self._function_rows = size, 0, 0
        self.functions: list[Graph] = []
        self._parts = [Margins(*(torch.zeros(s, dtype=torch.float64) for s in ((0, size), (0,))))]
        self._combiners: list[Combiner] = []
        self._clauses: list[Temporal] = []

    @property
    def rows(self) -> int:
        return self._linear_rows + self._function_rows

    def add_body(self, clause: Temporal) -> Combiner:
        """Append the rows of the property within the clause."""
        self._clauses.append(clause)
        self._combiners.append(self.add(clause.property))
        return self._combiners[-1]

    def _add_linear(self, part: LinearProperty) -> Combiner:
        try:
            self._parts.append(part.margins(self.size))
        except SpecificationError as error:
            message = str(error).replace("the model's output", "the ODE's state")
            raise SpecificationError(f"Within {self._clauses[-1].name}: {message}") from None
        first = self._linear_rows
        self._linear_rows += len(self._parts[-1].bias)
        return _Part(part.combine, first, self._linear_rows)

    def _add_function(self, function: Graph) -> Combiner:
        self.functions.insert(0, function)
        after = self._function_rows
        self._function_rows += function.output_size
        return _Part(_least, -self._function_rows, -after or None)

    def _add_clause(self, part: Temporal) -> Combiner:
        raise SpecificationError(
            f"{part.name} stands within {self._clauses[-1].name}. Join the two with & instead, "
            "each with its own window."
        )

    def margins(self) -> Margins:
        columns = zip(*self._parts, strict=True)  # The parts may lie on different devices.
        return Margins(*(torch.cat([part.cpu() for part in column]) for column in columns))

    def watch(self, like: Tensor) -> Watch:
        """The clauses that were added. The caller fills in what depends on the flow."""
        return Watch(
            *self.margins().to(like.device),
            _Stacked(tuple(self._combiners)),
            active=(),
            slices=0,
            function=side_by_side(self.functions, like) if self.functions else None,
            eventual=tuple(isinstance(clause, Eventually) for clause in self._clauses),
        )


class OutputRows(_Rows):
    """Rows whose columns are the output, the fixed steps' states, and the `functions`' values."""

    def __init__(self, graph: Graph, property: Property) -> None:
        temporal = clauses(property)  # Their placeholders must come first.
        self.timeline = timeline = Timeline(graph, temporal[0].name) if temporal else None
        self.state = StateRows(timeline.size if timeline else 0)
        self.clauses: list[Clause] = []
        self.functions: list[tuple[Graph, int]] = []  # Each with the node that it reads.
        self.output_functions: list[Graph] = []
        self._output, self._outputs, self._rows = graph.output, graph.output_size, 0
        self._columns = self._outputs + (len(timeline.steps) * timeline.size if timeline else 0)
        self._blocks: list[tuple[int, Margins]] = []  # Each with its first column.
        placeholders = torch.full((len(temporal),), -1.0, dtype=torch.float64)
        self._append(0, Margins(placeholders.new_zeros(len(temporal), 0), placeholders))

    def _add_linear(self, part: LinearProperty) -> Combiner:
        first = self._rows
        self._append(0, part.margins(self._outputs))
        return _Part(part.combine, first, self._rows)

    def _add_function(self, function: Graph) -> Combiner:
        first = self._rows
        self._append_function(function, self._output)
        self.output_functions.append(function)
        return _Part(_least, first, self._rows)

    def _add_clause(self, part: Temporal) -> Combiner:
        timeline, place = self.timeline, len(self.clauses)
        is_eventual = isinstance(part, Eventually)
        assert timeline is not None
        window, at_steps = timeline.window(part.window), None
        self.state.add_body(part)
        margins: list[Combiner] = []
        if any(flow.meets(window) for flow in timeline.flows.values()):
            margins.append(_Part(_least, place, place + 1))
        if steps := timeline.steps_within(window):
            first, own = self._rows, StateRows(timeline.size)
            combiner = own.add_body(part)
            for step in steps:
                self._append(self._outputs + step * timeline.size, own.margins())
                for function in own.functions:
                    self._append_function(function, timeline.steps[step][1])
            at_steps = _Part(_EachStep(combiner, own.rows), first, self._rows)
            margins.append(_DecisiveStep(at_steps, is_eventual))
        if not margins:
            raise SpecificationError(
                f"The window {part.window} holds none of the solver's fixed steps. "
                "Widen it, or use an adaptive solver, which stands for the flow at all times."
            )
        self.clauses.append(Clause(window, is_eventual, at_steps))
        return (_Greatest if is_eventual else _Least)(tuple(margins))

    def margins(self) -> Margins:
        size = self._columns
        if self.timeline and self._rows * size > _MAX_ENTRIES:
            raise SpecificationError(
                f"A property at every fixed step needs {self._rows:,} rows on {size:,} values, and "
                f"the limit is {_MAX_ENTRIES:,} entries. Use fewer steps, or an adaptive solver."
            )
        weights = [
            torch.nn.functional.pad(weight.cpu(), (first, size - first - weight.shape[1]))
            for first, (weight, _) in self._blocks
        ]
        return Margins(torch.cat(weights), torch.cat([bias.cpu() for _, (_, bias) in self._blocks]))

    def _append(self, column: int, margins: Margins) -> None:
        self._blocks.append((column, margins))
        self._rows += len(margins.bias)

    def _append_function(self, function: Graph, source: int) -> None:
        ones = torch.ones(function.output_size, dtype=torch.float64)
        self._append(self._columns, Margins(ones.diag(), 0 * ones))
        self.functions.append((function, source))
        self._columns += len(ones)


@torch.no_grad()
def margins_at(clause: Temporal, states: Tensor) -> Tensor | None:
    """The clause's margin at each of the (..., size) states. None if a function is not at hand."""
    graphs = [part.graph for part, _ in parts(clause.property) if isinstance(part, Satisfies)]
    if None in graphs:
        return None
    rows, states = StateRows(states.shape[-1]), states.double()
    rows.add_body(clause)
    return clause_margins(rows.watch(states), states)[..., 0]


@torch.no_grad()
def least_value(function: Graph, points: Tensor) -> Tensor:
    """A traced function's margin at (rows, size) points."""
    return output_value(function, points).amin(1)
