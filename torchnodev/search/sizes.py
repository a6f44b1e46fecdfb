"""What a search may hold in memory, checked before it is allocated."""

from torchnodev.bounds.limits import MAX_ROW_ENTRIES
from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Graph
from torchnodev.properties.base import Property, parts
from torchnodev.properties.linear import BoxProperty, HalfSpaces
from torchnodev.properties.satisfies import Satisfies
from torchnodev.properties.temporal import Temporal

FEW_INPUTS = 8  # If no more vary, a few hundred cells make a box much smaller.
_RUN_ENTRIES = 2**24  # The values of all nodes, at the points that are run together.


def points_at_once(graph: Graph) -> int:
    return max(_RUN_ENTRIES // graph.entries, 1)


def require_room_for_rows(graph: Graph, property: Property) -> None:
    """A property's rows are a dense matrix, with a column for each entry that they may read."""
    state = max((solve.size for solve in graph.solves), default=0)
    _require_room(property, graph.output_size, state)


def _require_room(property: Property, size: int, state: int) -> None:
    """For a property of a vector of `size` entries, whose clauses are about `state` entries."""
    rows = 0
    for part, _ in parts(property):
        columns = size
        match part:
            case Temporal():
                _require_room(part.property, state, 0)
                continue
            case Satisfies(graph=Graph(output_size=values)):
                rows, columns = rows + values, size + values  # Each value is a column too.
            case BoxProperty():
                finite = int(part.lower.isfinite().sum() + part.upper.isfinite().sum())
                rows += finite if part.lower.ndim else finite * size
            case _:
                rows += len(part.A) if isinstance(part, HalfSpaces) else size
        if rows * columns > MAX_ROW_ENTRIES:
            raise SpecificationError(
                f"The property has {rows:,} conditions on {columns:,} values, and the "
                f"limit on their product is {MAX_ROW_ENTRIES:,}. Constrain fewer entries at a "
                "time, or compare the bounds from reach() with your limits."
            )
