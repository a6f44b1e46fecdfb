"""A module that runs the nodes of an ONNX graph, on any number of samples."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchnodev.errors import SpecificationError, UnsupportedModelError
from torchnodev.nn.onnx.operators import operator_of

Shape = tuple[int | None, ...]  # None is a length that the file leaves open.


class Node(NamedTuple):
    """An input that is left out has the name ""."""

    operator: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    attributes: dict[str, Any]


class OnnxNetwork(nn.Module):
    """The function of an ONNX file, applied to each sample.

    A sample has the shape of the file's input without its batch axis, or is flat, and then its
    output is flat too. Any axes before it are the batch. The module computes in the wider of its
    own dtype and the input's, and returns the input's.
    """

    def __init__(
        self,
        nodes: Sequence[Node],
        constants: Mapping[str, Tensor],
        inputs: Mapping[str, Shape],
        outputs: Sequence[str],
        version: int,
    ) -> None:
        super().__init__()
        self.nodes, self.version = tuple(nodes), version
        self.input_names, self.output_names = tuple(inputs), tuple(outputs)
        self._attribute_names: dict[str, str] = {}
        statistics = {
            name for n in nodes if n.operator == "BatchNormalization" for name in n.inputs[3:]
        }
        for name, value in constants.items():
            self._register(name, value, value.is_floating_point() and name not in statistics)
        # The file may fix the number of rows in a batch, or have no batch axis: then `rows` is 0.
        self.rows = self._count_rows(list(inputs.values()))
        self.sample_shapes = tuple(s if self.rows == 0 else s[1:] for s in inputs.values())

    def forward(self, x: Tensor, *others: Tensor) -> Tensor | tuple[Tensor, ...]:
        inputs = x, *others
        if len(inputs) != len(self.input_names):
            raise SpecificationError(
                f"The ONNX network takes the inputs {', '.join(self.input_names)}, and was given "
                f"{len(inputs)}. Pass one tensor for each, in that order."
            )
        layouts = list(map(_layout, inputs, self.sample_shapes))
        batch, _, flat = layouts[0]
        count = math.prod(batch)
        samples = [x.reshape(count, *s) for x, (_, s, _) in zip(inputs, layouts, strict=True)]
        if self.rows is None or self.rows == count == 1:
            outputs = [y if y.shape[:1] == (count,) else y[None] for y in self._run(*samples)]
        elif count == 1:
            outputs = [y[None] for y in self._run_sample(*(x[0] for x in samples))]
        else:
            outputs = torch.vmap(self._run_sample)(*samples)
        results = []
        for y in outputs:
            y = y.reshape((*batch, *([math.prod(y.shape[1:])] if flat else y.shape[1:])))
            results.append(y.to(inputs[0].dtype) if inputs[0].is_floating_point() else y)
        return results[0] if len(results) == 1 else tuple(results)

    def extra_repr(self) -> str:
        return ", ".join(node.operator for node in self.nodes)

    def _register(self, name: str, value: Tensor, is_weight: bool) -> None:
        attribute = re.sub(r"\W", "_", name)
        while hasattr(self, attribute) or attribute in ("rows", "sample_shapes"):
            attribute += "_"
        self._attribute_names[name] = attribute
        if is_weight:
            self.register_parameter(attribute, nn.Parameter(value))
        else:
            self.register_buffer(attribute, value)

    def _run_sample(self, *inputs: Tensor) -> list[Tensor]:
        """Inputs and outputs have no batch axis. The sample fills all rows that the file wants."""
        if not self.rows:
            return self._run(*inputs)
        outputs = self._run(*(x.expand(self.rows, *x.shape) for x in inputs))
        return [y[0] if y.shape[:1] == (self.rows,) else y for y in outputs]

    def _run(self, *inputs: Tensor) -> list[Tensor]:
        """The graph as the file states it."""
        values = {name: getattr(self, key) for name, key in self._attribute_names.items()}
        values |= zip(self.input_names, inputs, strict=True)
        dtypes = {value.dtype for value in values.values() if value.is_floating_point()}
        dtype = max(dtypes, key=lambda kind: kind.itemsize, default=torch.float32)

        def read(name: str) -> Tensor:
            value = values[name]
            return value.to(dtype) if value.is_floating_point() and value.dtype != dtype else value

        for node in self.nodes:
            operands = [read(name) if name else None for name in node.inputs]
            try:
                result = operator_of(node.operator, self.version)(*operands, **node.attributes)
            except UnsupportedModelError as error:
                raise UnsupportedModelError(
                    f"In the ONNX operator {node.operator}, {error}"
                ) from error
            values |= zip(
                node.outputs, result if isinstance(result, tuple) else [result], strict=False
            )
        return [read(name) for name in self.output_names]

    @torch.no_grad()
    def _count_rows(self, shapes: list[Shape]) -> int | None:
        """None if the batch may have any size. A trial run also finds faults of the file early."""
        rows = shapes[0][0] if min(map(len, shapes)) > 1 else 0
        if any(None in shape[1:] or shape == (None,) for shape in shapes):
            return rows
        generator = torch.Generator().manual_seed(0)
        trial = [
            torch.rand([size or 1 for size in shape], dtype=torch.float64, generator=generator)
            for shape in shapes
        ]
        outputs = self._run(*trial)
        if rows is None or rows <= 1:
            return rows
        # A longer first axis is a batch only if each row's output depends on that row alone.
        if any(len(x) != rows for x in trial) or any(y.shape[:1] != (rows,) for y in outputs):
            return 0

        def agree(others: list[Tensor], count: int) -> bool:
            return all(
                len(other) == count and torch.allclose(other, y[-1:], 1e-9, 1e-12, equal_nan=True)
                for other, y in zip(others, outputs, strict=True)
            )

        if not agree(self._run(*(x[-1:].expand_as(x) for x in trial)), rows):
            return 0
        try:
            return 1 if agree(self._run(*(x[-1:] for x in trial)), 1) else rows
        except (RuntimeError, IndexError):  # The file spells out its batch size, as in a Reshape.
            return rows


def _layout(x: Tensor, shape: Shape) -> tuple[Sequence[int], Sequence[int], bool]:
    """The batch's shape, a sample's shape in the file, and whether `x` holds its samples flat."""
    split = x.ndim - len(shape)
    if split >= 0 and all(a in (None, b) for a, b in zip(shape, x.shape[split:], strict=True)):
        return x.shape[:split], x.shape[split:], False
    known = [size for size in shape if size is not None]
    is_fixed = len(known) == len(shape)
    if is_fixed and x.shape[-1:] == (math.prod(known),):
        return x.shape[:-1], known, True
    flat = f", or flat with {math.prod(known)} entries" if is_fixed and len(shape) > 1 else ""
    raise SpecificationError(
        f"The ONNX network takes samples of shape {shape}{flat}, after any batch axes. "
        f"It was given a tensor of shape {tuple(x.shape)}."
    )
