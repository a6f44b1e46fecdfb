"""A nonlinear field in a form that is quick to relax for many steps and cells at once.

The variables are v = (x, 1, y): the state, the number one, and the outputs y of the nonlinear
nodes. The nodes' inputs z and the derivative are affine in v. A level holds the nodes that read
earlier levels only.
"""

import math
from collections import defaultdict
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.rounding import Ball, Box, gamma, round_up
from torchnodev.arithmetic.zonotope import relax_product
from torchnodev.bounds.forms import forward_forms
from torchnodev.bounds.limits import require_dense
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product


class Inclusion(NamedTuple):
    """What holds while the assumed ranges do, with x̃ = (x, 1) and |η| ≤ `radius`:

    x̃' = system x̃ + noise η ± `error`, and z = `readings` x̃ ± a fuzz that is accounted for.
    The relaxations hold while `readings` x̃ stays between `lowest` and `highest`.
    The first axis runs over steps and cells.
    """

    system: Tensor
    noise: Tensor
    radius: Tensor
    error: Tensor
    readings: Tensor
    lowest: Tensor
    highest: Tensor


@dataclass(frozen=True)
class _Rows:
    """Affine forms in (x, 1, earlier y)."""

    weight: Tensor
    # At least |weight|, and large enough that `Field.rounding` times it covers the weight's error.
    size: Tensor

    def substitute(self, outputs: Tensor | None) -> Tensor:
        """The forms in (x, 1, η), from y = outputs · (x, 1, earlier η) + η."""
        if outputs is None:
            return self.weight
        through = self.weight[:, -outputs.shape[1] :] @ outputs
        return self.weight + pad(through, (0, self.weight.shape[1] - outputs.shape[2]))


@dataclass(frozen=True)
class _Level:
    """The rows are the functions' inputs in order, then all left factors, then all right ones."""

    rows: _Rows
    functions: list[tuple[ScalarFunction, int]]
    products: int
    relus: Tensor | None  # Which rows feed a ReLU, if any do.

    def relax(self, box: Box) -> tuple[Tensor, Tensor, Tensor]:
        """A slope for each input; an offset and a radius for each output."""
        if len(self.functions) == 1 and not self.products:
            return self.functions[0][0].relax(box)
        sizes = [size for _, size in self.functions] + [self.products] * 2
        *parts, left, right = map(Box, box.lower.split(sizes, -1), box.upper.split(sizes, -1))
        lines: list[tuple[Tensor, Tensor, Tensor]] = [
            function.relax(part) for (function, _), part in zip(self.functions, parts, strict=True)
        ]
        if self.products:
            *slopes, offset = relax_product(left, right)
            lines.append((torch.cat(slopes, -1), *offset))
        slope, centre, radius = (torch.cat(part, -1) for part in zip(*lines, strict=True))
        return slope, centre, radius

    def validity(self, assumed: Box, fuzz: Tensor) -> Box:
        """Where the relaxations hold: a ReLU that keeps its sign is exact on its half-line."""
        if self.relus is None:
            return assumed
        on, off = self.relus & (assumed.lower > fuzz), self.relus & (assumed.upper < -fuzz)
        return Box(
            torch.where(on, fuzz, assumed.lower.masked_fill(off, -math.inf)),
            torch.where(off, -fuzz, assumed.upper.masked_fill(on, math.inf)),
        )

    def merge(self, values: Tensor) -> Tensor:
        """From a value for each input, on axis 1, to their sum for each output."""
        if not self.products:
            return values
        single, left, right = values.tensor_split([-2 * self.products, -self.products], 1)
        return torch.cat([single, left + right], 1)


class Field:
    def __init__(self, flow: Flow, like: Tensor) -> None:
        graph = flow.field
        self.states = graph.input_size
        layout = _layout(graph)
        nonlinear = [index for level in layout for group in level.values() for index in group]
        self.outputs = sum(graph.nodes[index].size for index in nonlinear)
        require_dense(self.states + self.outputs, "A field's state with its nonlinear units")
        forms = forward_forms(graph.nodes, [0, *nonlinear], like)
        # Relative to a form's size: its evaluation, and the few operations that follow it.
        self.rounding = 16 * gamma(self.states + self.outputs + 16)
        self.levels: list[_Level] = []
        owners, columns = [], self.states + 1
        for level in layout:
            products = [graph.nodes[index] for index in level.pop(None, [])]
            singles = [graph.nodes[index] for group in level.values() for index in group]
            sources = [node.sources[0] for node in singles + products]
            sources += [node.sources[1] for node in products]
            functions = [
                (function, sum(graph.nodes[index].size for index in group))
                for function, group in level.items()
                if function is not None
            ]
            count = sum(node.size for node in products)
            rows = self._rows([forms[source] for source in sources], columns)
            relus = [f.name == "relu" for f, size in functions for _ in range(size)]
            mask = (
                torch.tensor(relus + [False] * 2 * count, device=like.device)
                if any(relus)
                else None
            )
            self.levels.append(_Level(rows, functions, count, mask))
            first, columns = columns, columns + len(rows.weight) - count
            owners += [*range(first, columns), *range(columns - count, columns)]
        derivative = Ball(*(pad(part, (0, 1)) for part in forms[graph.output]))
        self.derivative = self._rows([derivative], columns)
        self.inputs = len(owners)
        # A watch's rows are read like the nodes' inputs, after them, and no relaxation needs them.
        self.watched = like.new_zeros(0, self.states + 1)
        if flow.watch is not None:
            weight = pad(flow.watch.weight, (0, self.states - flow.watch.weight.shape[1]))
            self.watched = torch.cat([weight, flow.watch.bias[:, None]], 1).to(like)
        self.readings = self.inputs + len(self.watched)
        # The output that each input feeds.
        self.owners = torch.tensor(owners, device=like.device, dtype=torch.long) - self.states - 1

    def _rows(self, forms: list[Ball], columns: int) -> _Rows:
        # Later columns are exactly zero, since the level does not read those nodes.
        weight, error = (torch.cat(part, 1)[:columns].T for part in zip(*forms, strict=True))
        size = round_up(torch.add(weight.abs(), error, alpha=2 / self.rounding), 3)
        return _Rows(weight.contiguous(), size)

    def relax(self, size: Tensor, assumed: Box | Tensor) -> Inclusion:
        """Relax every node, assuming that |x̃| ≤ `size` and that `readings` x̃ lies in `assumed`.

        Given points x̃ in place of a box, it takes the tangents there.
        """
        width, start = self.states + 1, 0
        outputs: Tensor | None = None
        valid = []
        radius, readings = size[:, :0], []
        for level in self.levels:
            forms = level.rows.substitute(outputs)
            reading = forms[..., :width].expand(len(size), -1, -1)
            # `size` bounds |x̃| and |outputs| |(x̃, η)| + |η|, so this bounds every term of z.
            input_size = size @ level.rows.size.T
            fuzz = input_size * self.rounding
            if outputs is not None:
                fuzz = fuzz + (forms[..., width:].abs() @ radius[..., None])[..., 0]
            if isinstance(assumed, Tensor):
                lower = upper = (reading @ assumed[..., None])[..., 0]
            else:
                lower, upper = (end[:, start : start + reading.shape[1]] for end in assumed)
            slope, offset, error = level.relax(Box(lower - fuzz, upper + fuzz))
            output_size = level.merge(slope.abs() * input_size) + offset.abs() + error
            # η is whatever the computed form of y leaves out, rounding included.
            error = round_up(torch.add(error, output_size, alpha=self.rounding), 2)
            lines = level.merge(slope[..., None] * forms)
            lines[..., self.states] += offset
            if outputs is not None:
                lines = torch.cat([pad(outputs, (0, lines.shape[2] - outputs.shape[2])), lines], 1)
            outputs, start = lines, start + reading.shape[1]
            size, radius = torch.cat([size, output_size], 1), torch.cat([radius, error], 1)
            readings.append(reading)
            valid.append(level.validity(Box(lower, upper), fuzz))
        readings.append(self.watched.expand(len(size), -1, -1))
        anywhere = size.new_full(readings[-1].shape[:2], math.inf)
        valid.append(Box(-anywhere, anywhere))
        forms = self.derivative.substitute(outputs).expand(len(size), -1, -1)
        error = round_up(size @ self.derivative.size.T * self.rounding, 0)
        return Inclusion(
            forms[..., :width],
            forms[..., width:],
            radius,
            error,
            torch.cat(readings, 1),
            *boxes.concatenate(valid, 1),
        )


def _layout(graph: Graph) -> list[dict[ScalarFunction | None, list[int]]]:
    """The nonlinear nodes by level, then by function. Products come last, under None."""
    depths = [0]
    levels: dict[int, dict[ScalarFunction | None, list[int]]] = defaultdict(dict)
    for index, node in enumerate(graph.nodes[1:], 1):
        depth = max((depths[source] for source in node.sources), default=0)
        depths.append(depth if isinstance(node, Affine) else depth + 1)
        if isinstance(node, Elementwise | Product):
            kind = node.function if isinstance(node, Elementwise) else None
            levels[depth].setdefault(kind, []).append(index)
    return [
        dict(sorted(levels[depth].items(), key=lambda group: group[0] is None))
        for depth in sorted(levels)
    ]
