"""Chains of affine nodes as dense matrices, rounding enclosed."""

from collections.abc import Collection, Sequence

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Dense
from torchnodev.arithmetic.rounding import Ball, exact
from torchnodev.bounds.affine import ball_image
from torchnodev.graph.nodes import Affine, Node, Term


def forward_forms(nodes: Sequence[Node], variables: Sequence[int], like: Tensor) -> dict[int, Ball]:
    """Every node that is affine in `variables`, as (columns, size) coefficients.

    The columns are the variables' entries in order, with the number 1 put in after the first
    variable. This is cheap when the variables are few.
    """
    sizes = [nodes[index].size for index in variables]
    sizes.insert(1, 1)
    blocks = list(torch.eye(sum(sizes), dtype=like.dtype, device=like.device).split(sizes, 1))
    one = blocks.pop(1)
    forms = {index: exact(block) for index, block in zip(variables, blocks, strict=True)}
    for index, node in enumerate(nodes):
        if isinstance(node, Affine) and index not in forms and forms.keys() >= set(node.sources):
            forms[index] = ball_image(node, {source: forms[source] for source in node.sources}, one)
    return forms


def backward_form(
    nodes: Sequence[Node], target: int, inner: Collection[int], like: Tensor
) -> Affine:
    """The target as one dense node, with the affine nodes `inner` substituted into it.

    This is cheap when the target is small.
    """
    size = nodes[target].size
    pending = {target: exact(torch.eye(size, dtype=like.dtype, device=like.device))}
    bias = exact(like.new_zeros(size))
    for index in sorted(inner, reverse=True):
        node = nodes[index]
        if index not in pending:
            continue
        assert isinstance(node, Affine)
        rows = pending.pop(index)
        if (own := bias_ball(node)) is not None:
            bias = bias.plus(rows.matmul(own))
        for source, linear in node.terms:
            part = linear.transposed().enclose(rows)
            pending[source] = pending[source].plus(part) if source in pending else part
    terms = tuple(Term(source, dense(rows)) for source, rows in pending.items())
    return Affine(size, terms, *bias)


def dense(matrix: Ball) -> Dense:
    return Dense(matrix.centre, error=matrix.radius)


def bias_ball(node: Affine) -> Ball | None:
    if node.bias_error is None:
        return None if node.bias is None else exact(node.bias)
    centre = torch.zeros_like(node.bias_error) if node.bias is None else node.bias
    return Ball(centre, node.bias_error)
