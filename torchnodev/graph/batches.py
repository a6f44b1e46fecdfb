"""Tells whether the graph of a batch is the graph of one sample, row by row.

Comparing values would miss a weak link between rows, or one behind a ReLU that happens to be off.
So both graphs are evaluated exactly, in the integers modulo a prime, with every weight and every
function replaced by a hash of it. Entries that are computed differently then differ, but for a
chance of about 1 in the prime for each salt. The solves' states are compared too, since a link
may take any number of steps to reach the output. So are the conditions of branches: the batch must
have just those of its rows.
"""

import zlib

import torch
from torch import Tensor

from torchnodev.graph.conditions import Check
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Product

# Below 2**15, so that a sum of 2**23 products of two residues is exact in float64.
_PRIME = 32749
_STEPS = 2  # The steps that stand for a flow. A link between rows shows after one.


def batch_axis(sample: Graph, batch: Graph, device: torch.device, salts: int) -> int | None:
    """The output's axis along which `batch` applies `sample` to its input's rows, if it does."""
    rows = batch.input_shape[0]
    if batch.output_size != rows * sample.output_size:
        return None
    axes = [axis for axis, size in enumerate(batch.output_shape) if size == rows]
    for salt in range(salts):
        generator = torch.Generator().manual_seed(salt)
        points = torch.randint(_PRIME, (rows, sample.input_size), generator=generator)
        points, hashing = points.to(device, torch.float64), _Hashing(salt)
        each, conditions = hashing.values(sample, points), hashing.take_conditions()
        whole = hashing.values(batch, points.view(1, -1))
        if conditions != hashing.take_conditions():
            return None
        if not torch.equal(_states(sample, each), _states(batch, whole)):
            return None
        apart, together = each[sample.output], whole[batch.output].reshape(batch.output_shape)
        axes = [a for a in axes if torch.equal(together.movedim(a, 0).reshape(rows, -1), apart)]
    return axes[0] if axes else None


def _states(graph: Graph, values: list[Tensor]) -> Tensor:
    """Every entry of the flows' end states, sorted, so that the rows' layout does not matter."""
    flows = [solve for solve in graph.solves if solve.semantics == "flow"]
    ends = [
        values[state][:, : solve.size].flatten() for solve in flows for state in solve.states[1:]
    ]
    return torch.cat([values[0][0, :0], *ends]).sort().values


class _Hashing:
    def __init__(self, salt: int) -> None:
        self._salt = salt
        self._hashes: dict[int, Tensor] = {}
        self._checked: list[float] = []

    def take_conditions(self) -> list[float]:
        """Every entry that was checked since the last call, sorted."""
        checked, self._checked = self._checked, []
        return sorted(checked)

    def values(self, graph: Graph, points: Tensor) -> list[Tensor]:
        values = [points]
        for node in graph.nodes[1:]:
            match node:
                case Affine():
                    value = points.new_zeros(len(points), node.size)
                    if node.bias is not None:
                        value += self._constant(node.bias)
                    for source, linear in node.terms:
                        value += linear.apply(self._constant(linear.weight), values[source])
                case Check():
                    hashes = self._scrambled(values[node.source].long(), node.function)
                    self._checked += hashes.flatten().tolist()
                    value = torch.zeros_like(hashes)
                case Elementwise() if node.function.name == "power" and (
                    node.function.parameters == (2.0,)
                ):
                    value = values[node.source].square()
                case Elementwise():
                    value = self._scrambled(values[node.source].long(), node.function)
                case Product():
                    value = values[node.left] * values[node.right]
                case Flow():
                    value = values[node.source]
                    for _ in range(_STEPS):
                        slope = self.values(node.field, value)[node.field.output]
                        pairs = (value * _PRIME + slope).long()
                        value = self._scrambled(pairs, (node.start, node.end))
            values.append(value.remainder(_PRIME))
        return values

    def _constant(self, values: Tensor) -> Tensor:
        if id(values) not in self._hashes:
            hashes = self._scrambled(values.detach().contiguous().view(torch.int64), None)
            # 0 and 1 stay, so that it does not matter where entries are merely gathered.
            self._hashes[id(values)] = hashes.where((values != 0) & (values != 1), values.detach())
        return self._hashes[id(values)]

    def _scrambled(self, integers: Tensor, label: object) -> Tensor:
        integers = integers + zlib.crc32(repr((self._salt, label)).encode())
        for _ in range(2):
            integers = (integers ^ (integers >> 31)) * 0x2545F4914F6CDD1D
        return (integers >> 24).remainder(_PRIME).double()
