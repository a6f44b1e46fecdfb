"""How recorded values come from one argument, entry by entry.

An expression can be recorded again on another argument, or bounded at a constant. Whatever is not
computed entry by entry, or is too long, stays as it was recorded.
"""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import Diagonal, LinearMap, Sparse
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.builder import Builder, Part, Symbols, entries_of, nodes_of
from torchnodev.graph.constants import Constant
from torchnodev.graph.nodes import Affine, Elementwise, Product

_MOST_NODES = 48  # Of one expression.


class Summands(NamedTuple):
    """Σ weight · symbols + bias."""

    terms: list[tuple[Symbols, Constant]]
    bias: Constant


class Expression(NamedTuple):
    """Flat `symbols`, as the argument itself, a sum, a product or a function of the `parts`.

    Without parts, they are a constant or some other value.
    """

    symbols: Symbols
    parts: tuple["Expression", ...] = ()
    form: Summands | ScalarFunction | None = None
    is_argument: bool = False

    @property
    def reads_argument(self) -> bool:
        return self.is_argument or any(part.reads_argument for part in self.parts)

    @property
    def is_affine(self) -> bool:
        is_sum = isinstance(self.form, Summands) or not self.parts
        return is_sum and all(part.is_affine for part in self.parts)

    @property
    def is_total(self) -> bool:
        """Whether it is defined whatever the argument is."""
        is_partial = isinstance(self.form, ScalarFunction) and self.form.has_domain
        return not (is_partial and self.reads_argument) and all(p.is_total for p in self.parts)

    def recorded(self, builder: Builder, argument: Symbols) -> Symbols:
        if not self.reads_argument:
            return self.symbols
        if self.is_argument:
            return argument
        parts = [part.recorded(builder, argument) for part in self.parts]
        if isinstance(self.form, ScalarFunction):
            return builder.function(parts[0], self.form.name, *self.form.parameters)
        if self.form is None:
            return builder.product(*parts)  # type: ignore[arg-type]
        # With its rows listed, a shift is a selection, which keeps a box's ends exact.
        rows, pairs = np.arange(argument.size), zip(parts, self.form.terms, strict=True)
        summands = [Part(part, weight, rows) for part, (_, weight) in pairs]
        return builder.linear(argument.shape, *summands, bias=self.form.bias)

    def bounds(self, builder: Builder, argument: Box) -> Box | None:
        """None if it reads anything but constants and the argument."""
        if self.is_argument:
            return argument
        if not self.parts:
            is_constant = builder.are_constant(self.symbols)
            return _box(Constant(builder.values(self.symbols))) if is_constant else None
        parts = [box for part in self.parts if (box := part.bounds(builder, argument))]
        if len(parts) < len(self.parts):
            return None
        if isinstance(self.form, ScalarFunction):
            return self.form.range(parts[0])
        if self.form is None:
            return boxes.multiply(*parts)
        total = _box(self.form.bias)
        for part, (_, weight) in zip(parts, self.form.terms, strict=True):
            if is_sign(weight):
                ends = [end * weight.value for end in part]
                total = boxes.add(total, Box(torch.minimum(*ends), torch.maximum(*ends)))
            else:
                total = boxes.add(total, boxes.multiply(part, _box(weight)))
        return total

    def is_defined_at(self, builder: Builder, argument: Box) -> bool:
        """As far as its parts in the argument alone tell."""
        if not self.reads_argument:
            return True
        if (box := self.bounds(builder, argument)) is not None:
            return bool(box.is_finite())
        return all(part.is_defined_at(builder, argument) for part in self.parts)


def expression(builder: Builder, values: Symbols, argument: Symbols) -> Expression:
    """For flat arrays of one length."""
    room, oldest = _MOST_NODES, nodes_of(argument)[0]

    def read(symbols: Symbols) -> Expression:
        nonlocal room
        room -= 1
        if np.array_equal(symbols, argument):
            return Expression(symbols, is_argument=True)
        index, *others = nodes_of(symbols)
        if others or room < 0 or index <= oldest:
            return Expression(symbols)
        node = builder.nodes[index]
        if type(node) is Elementwise:
            return Expression(symbols, (read(builder.arguments(symbols)),), node.function)
        if isinstance(node, Product):
            factors = (builder.originals(each)[entries_of(symbols)] for each in node.sources)
            return Expression(symbols, tuple(map(read, factors)))
        if (form := summands(builder, symbols)) is None:
            return Expression(symbols)
        return Expression(symbols, tuple(read(part) for part, _ in form.terms), form)

    return read(values)


def summands(builder: Builder, symbols: Symbols) -> Summands | None:
    """For flat symbols of one affine node, each of whose terms reads one entry for each."""
    index, *others = nodes_of(symbols)
    node = builder.nodes[index]
    if others or not isinstance(node, Affine) or not node.terms:
        return None
    rows, terms = torch.from_numpy(entries_of(symbols)).to(builder.device), []
    for source, linear in node.terms:
        if (found := _coefficients(linear, rows)) is None:
            return None
        places, columns = found
        weight = Constant(linear.weight, linear.error).take(places)
        terms.append((builder.originals(source)[columns.numpy(force=True)], weight))
    bias = builder.constant(0).expand(node.size) if node.bias is None else node.bias
    return Summands(terms, Constant(bias, node.bias_error).take(rows))


def is_sign(weight: Constant) -> bool:
    return weight.error is None and bool((weight.value.abs() == 1).all())


def _coefficients(linear: LinearMap, rows: Tensor) -> tuple[Tensor, Tensor] | None:
    """The place among the weights, and the column, of each row's one coefficient."""
    if isinstance(linear, Diagonal):
        return rows, rows
    if not isinstance(linear, Sparse) or linear.fan_in != 1:
        return None
    places = rows.new_full((linear.outputs,), -1)
    places[linear.rows] = torch.arange(len(linear.rows), device=rows.device)
    return None if (places[rows] < 0).any() else (places[rows], linear.columns[places[rows]])


def _box(constant: Constant) -> Box:
    return Box(constant.value, constant.value) if constant.error is None else constant.ball().box()
