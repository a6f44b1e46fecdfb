"""A property's rows as one more node of the graph."""

import torch

from torchnodev.arithmetic.linear import Dense, LinearMap, Sparse
from torchnodev.bounds.limits import MAX_DENSE
from torchnodev.graph.nodes import Affine, Graph, Term
from torchnodev.graph.rewriting import with_output
from torchnodev.properties.base import Margins


def with_margins(graph: Graph, margins: Margins) -> Graph:
    """The graph whose output is the margins, followed by the model's own output."""
    size, weight = graph.output_size, margins.weight
    rows, columns = weight.nonzero().unbind(1)
    linear: LinearMap
    if len(rows) <= 2 * len(weight) or size > MAX_DENSE:
        own = torch.arange(size, device=weight.device)
        entries = torch.cat([weight[rows, columns], weight.new_ones(size)])
        rows, columns = torch.cat([rows, own + len(weight)]), torch.cat([columns, own])
        linear = Sparse(entries, rows, columns, len(weight) + size, size)
    else:
        linear = Dense(torch.cat([weight, torch.diag(weight.new_ones(size))]))
    bias = torch.cat([margins.bias, weight.new_zeros(size)])
    return with_output(graph, Affine(len(bias), (Term(graph.output, linear),), bias))
