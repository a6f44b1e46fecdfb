"""A property's margin at points, for showing it."""

import torch
from torch import Tensor

from torchnodev.graph.simulation.instants import clause_margins
from torchnodev.properties.books import StateBook
from torchnodev.properties.parts import parts
from torchnodev.properties.satisfies import Satisfies
from torchnodev.properties.temporal import Temporal


def margins_at(clause: Temporal, states: Tensor) -> Tensor | None:
    """The clause's margin at each of the (..., size) states. None if a function is not at hand."""
    if any(isinstance(part, Satisfies) and not part.graph for part, _ in parts(clause.property)):
        return None
    book, states = StateBook(states.shape[-1]), states.double()
    book.enter(clause)
    with torch.no_grad():
        return clause_margins(book.watch(states), states)[..., 0]
