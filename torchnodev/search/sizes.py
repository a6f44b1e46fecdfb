"""What a search may hold in memory, checked before it is allocated."""

from torchnodev.bounds.limits import MAX_ROW_ENTRIES
from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Graph
from torchnodev.properties.base import Combiner, LinearProperty, Property
from torchnodev.properties.box import BoxProperty
from torchnodev.properties.half_spaces import HalfSpaces
from torchnodev.properties.temporal import Temporal

FEW_INPUTS = 8  # If no more vary, a few hundred cells make a box much smaller.
_RUN_ENTRIES = 2**24  # The values of all nodes, at the points that are run together.


def points_at_once(graph: Graph) -> int:
    return max(_RUN_ENTRIES // graph.entries, 1)


def require_room_for_rows(graph: Graph, property: Property) -> None:
    """A property's rows are a dense matrix, with a column for each entry that they may read."""
    state = max((solve.size for solve in graph.solves), default=0)
    property.enter(_RowCounter(graph.output_size, state))


class _RowCounter:
    def __init__(self, size: int, state: int) -> None:
        self._size, self._state, self._rows = size, state, 0

    def add(self, part: LinearProperty) -> Combiner:
        if isinstance(part, BoxProperty):
            finite = int(part.lower.isfinite().sum() + part.upper.isfinite().sum())
            self._rows += finite if part.lower.ndim else finite * self._size
        else:
            self._rows += len(part.A) if isinstance(part, HalfSpaces) else self._size
        self._require_room(self._size)
        return part.combine

    def add_function(self, function: Graph) -> Combiner:
        """Each of its values is a row, and a column too."""
        self._rows += function.output_size
        self._require_room(self._size + function.output_size)
        return lambda values: values

    def add_clause(self, part: Temporal) -> Combiner:
        return part.property.enter(_RowCounter(self._state, 0))

    def _require_room(self, columns: int) -> None:
        if self._rows * columns > MAX_ROW_ENTRIES:
            raise SpecificationError(
                f"The property has {self._rows:,} conditions on {columns:,} values, and the "
                f"limit on their product is {MAX_ROW_ENTRIES:,}. Constrain fewer entries at a "
                "time, or compare the bounds from reach() with your limits."
            )
