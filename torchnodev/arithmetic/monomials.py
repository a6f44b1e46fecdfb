"""Symbols of a zonotope that are products of two of the inputs' symbols.

With them a zonotope is a polynomial of degree 2 in the inputs. They are ξ_i ξ_j for i < j, and
2 ξ_i² − 1. Each lies in [−1, 1], so code that takes them for independent symbols stays sound.
"""

import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.rounding import Ball, Box, gamma, outward
from torchnodev.arithmetic.zonotope import Zonotope

MOST_VARYING = 16  # The monomials' number grows with the square of this.


class Monomials:
    """The first `inputs` symbols are the inputs', and the `count` monomials follow them.

    There are none if many inputs vary.
    """

    def __init__(self, cells: Box, *, wanted: bool = True) -> None:
        self.inputs = cells.lower.shape[1]
        varying = (cells.lower < cells.upper).any(0).nonzero()[:, 0]
        self.varying = varying if wanted and len(varying) <= MOST_VARYING else varying[:0]
        size, device = len(self.varying), varying.device
        # The squares come first.
        squares = torch.arange(size, device=device).expand(2, -1)
        self._pairs = torch.cat([squares, torch.triu_indices(size, size, 1, device=device)], 1)
        self.count = self._pairs.shape[1]
        self.places = slice(self.inputs, self.inputs + self.count)

    def product(self, left: Tensor, right: Tensor) -> Tensor:
        """The product of two linear forms, each given by (..., inputs, size) coefficients.

        It has (..., 1 + count, size) coefficients: the constant's, then the monomials'.
        """
        left, right = left.index_select(-2, self.varying), right.index_select(-2, self.varying)
        first, second = self._pairs[:, len(self.varying) :]
        halves = left * right / 2
        mixed = left.index_select(-2, first) * right.index_select(-2, second)
        mixed = torch.addcmul(mixed, left.index_select(-2, second), right.index_select(-2, first))
        return torch.cat([halves.sum(-2, keepdim=True), halves, mixed], -2)

    def hull(self, zonotope: Zonotope) -> Box:
        """The box round a zonotope, which is exact in its polynomial where that is monotone.

        Put ξ_i = ±(1 − u_i), with u_i in [0, 2] and the sign that makes the linear part greatest.
        As u_i u_j ≤ u_i + u_j, the polynomial is at most its value at that corner, plus a term in
        each u_i: the curvature that works against the slope, less the slope.
        """
        plain = zonotope.hull()
        if not self.count or zonotope.symbols < self.places.stop:
            return plain
        generators, size = zonotope.generators, len(self.varying)
        linear, quadratic = generators[:, self.varying], generators[:, self.places]
        first, second = self._pairs
        signs = torch.ones_like(linear).copysign(linear.detach())
        aligned = quadratic * signs[:, first] * signs[:, second]
        # The lower end is the upper end of the negative, whose corner is the opposite one.
        opposed = torch.stack([aligned, -aligned]).relu()
        against = (4 * opposed[:, :, :size]).index_add(2, first[size:], opposed[:, :, size:])
        against = against.index_add(2, second[size:], opposed[:, :, size:])
        beyond = 2 * (outward(against) - linear.abs()).relu().sum(2)
        others = generators[:, : self.inputs], generators[:, self.places.stop :]
        radius = sum((part.abs().sum(1) for part in others), zonotope.slack)
        radius = torch.add(radius + beyond, zonotope.size, alpha=gamma(self.count + 1))
        below, above = Ball(zonotope.centre + aligned.sum(1), outward(radius)).box()
        return boxes.intersect(plain, Box(below[0], above[1]))
