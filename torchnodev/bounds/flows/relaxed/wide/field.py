"""A wide field's graph, with what all steps need to know of it.

The *readings* are the nodes whose ranges a step needs: the state, the units' arguments, and a
watch's rows.
"""

from torch.nn.functional import pad

from torchnodev.arithmetic.linear import Dense, Diagonal, LinearMap, Sparse
from torchnodev.arithmetic.rounding import gamma
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Node, Product, Term, Watch

_CHUNK_ENTRIES = 2**17  # Of a node's columns in one pass, so that they stay in the cache.
_MANY = 1024  # States, for which a column for each unit of the last layer costs too much.


class WideField:
    """The rows of a `watch` are one more node, the last."""

    def __init__(self, graph: Graph, watch: Watch | None) -> None:
        self.graph, self.states, self.nodes = graph, graph.input_size, list[Node](graph.nodes)
        self.units = [i for i, node in enumerate(graph.nodes) if _is_unit(node)]
        self.arguments = {source for i in self.units for source in graph.nodes[i].sources}
        read = {0, *self.arguments}
        if watch is not None:
            weight = pad(watch.weight, (0, self.states - watch.weight.shape[1]))
            read.add(len(self.nodes))
            self.nodes.append(Affine(len(weight), (Term(0, Dense(weight)),), watch.bias))
        # Where each reading lies in a vector that holds them all.
        self.places, self.readings = dict[int, slice](), 0
        for index in sorted(read):
            self.places[index] = slice(self.readings, self.readings + self.nodes[index].size)
            self.readings = self.places[index].stop
        affine = {i: node.terms for i, node in enumerate(self.nodes) if isinstance(node, Affine)}
        self.maps = {i: list(terms) for i, terms in affine.items()}
        self.transposed = {i: _transposed(terms) for i, terms in self.maps.items()}
        self._readers: list[list[int]] = [[] for _ in self.nodes]
        for index, node in enumerate(self.nodes):
            for source in node.sources:
                self._readers[source].append(index)
        self.last_reader = [max(readers, default=0) for readers in self._readers]
        self.pooled = {index for index in self.units if self._is_pooled(index)}
        self.chunk = max(_CHUNK_ENTRIES // graph.widest, 16)
        maps = [m for both in (self.maps, self.transposed) for ts in both.values() for _, m in ts]
        # A pass rounds once for each term of each map, and once for each node's sum. Eight times
        # that covers any node, forwards and backwards, and 64 more the sum of a series.
        roundings = sum(linear.fan_in + 1 for linear in maps) + len(self.nodes)
        self.rounding = gamma(8 * (roundings + 64))
        # The multiplications and additions that one column costs, with a pass over each node.
        self.work = sum(2 * m.shape[0] * m.fan_in for ts in affine.values() for _, m in ts)
        self.work += 20 * sum(node.size for node in self.nodes)

    def _is_pooled(self, unit: int) -> bool:
        """Whether its gaps go on as a box, and get their columns at the next unit.

        That loses nothing if each entry feeds one entry there. So the squares in a variance need
        one column a group, and a product before a ReLU none where that is off.
        """
        index, node = unit, self.nodes[unit]
        while len(readers := self._readers[index]) == 1:
            index = readers[0]
            if _is_unit(self.nodes[index]):
                return True
            if not all(_feeds_one(term.map) for term in self.maps[index]):
                return False
        is_sparse = isinstance(node, Elementwise) and node.function.is_piecewise_linear
        return not readers and self.states > _MANY and not is_sparse


def _feeds_one(linear: LinearMap) -> bool:
    is_grouped = isinstance(linear, Sparse) and linear.transposed().fan_in <= 1
    return is_grouped or isinstance(linear, Diagonal) or linear.shape[0] == 1


def _is_unit(node: Node) -> bool:
    return isinstance(node, Elementwise | Product)


def _transposed(terms: list[Term]) -> list[Term]:
    return [Term(source, linear.transposed()) for source, linear in terms]
