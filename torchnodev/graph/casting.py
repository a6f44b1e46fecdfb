"""A rough copy of a graph, for attacks and for training. It never enters a verdict."""

from dataclasses import replace

import torch

from torchnodev.graph.nodes import Affine, Flow, Graph, Term


def in_float32(graph: Graph) -> Graph:
    """The graph with float32 constants, and without their errors."""
    nodes, fields = list(graph.nodes), {}
    for index, node in enumerate(nodes):
        if isinstance(node, Affine):
            terms = tuple(Term(source, linear.to(torch.float32)) for source, linear in node.terms)
            bias = None if node.bias is None else node.bias.float()
            nodes[index] = Affine(node.size, terms, bias)
        elif isinstance(node, Flow):
            if node.field not in fields:
                fields[node.field] = in_float32(node.field)
            nodes[index] = replace(node, field=fields[node.field])
    return replace(graph, nodes=tuple(nodes))
