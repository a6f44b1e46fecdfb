"""A property's margin at points, for showing it."""

import torch
from torch import Tensor

from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Graph
from torchnodev.graph.simulation.instants import clause_margins
from torchnodev.properties.books import StateBook
from torchnodev.properties.parts import parts
from torchnodev.properties.satisfies import Satisfies
from torchnodev.properties.temporal import Temporal


@torch.no_grad()
def margins_at(clause: Temporal, states: Tensor) -> Tensor | None:
    """The clause's margin at each of the (..., size) states. None if a function is not at hand."""
    graphs = [part.graph for part, _ in parts(clause.property) if isinstance(part, Satisfies)]
    if None in graphs:
        return None
    book, states = StateBook(states.shape[-1]), states.double()
    book.enter(clause)
    return clause_margins(book.watch(states), states)[..., 0]


@torch.no_grad()
def least_value(function: Graph, points: Tensor) -> Tensor:
    """A traced function's margin at (rows, size) points."""
    return output_value(function, points).amin(1)
