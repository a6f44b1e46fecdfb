"""The graph: what a model computes for one sample, as plain data.

Every node is a flat vector, and names its sources by their places in `Graph.nodes`. Sources come
first, and node 0 is the input. The graph stands for a function in real arithmetic: a constant that
float64 cannot hold, such as the 1/3 of a mean, carries a bound on its error.

A field with `compare=False` states what follows from the other nodes. A method may ignore it, and
it is no part of a graph's fingerprint.
"""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass, field
from fractions import Fraction
from functools import cached_property
from typing import Literal, NamedTuple, TypeGuard

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import LinearMap

Semantics = Literal["flow", "solver"]
# The least and the most by which the true time is later than the float that stands for it.
Lag = tuple[Fraction, Fraction]
NO_LAG: Lag = Fraction(0), Fraction(0)


class Term(NamedTuple):
    source: int
    map: LinearMap


@dataclass(frozen=True, eq=False)
class Input:
    size: int

    @property
    def sources(self) -> tuple[int, ...]:
        return ()


@dataclass(frozen=True, eq=False)
class Affine:
    """Σ map(source) + bias. With no terms it is a constant. None stands for zeros."""

    size: int
    terms: tuple[Term, ...]
    bias: Tensor | None = None
    bias_error: Tensor | None = None

    @property
    def sources(self) -> tuple[int, ...]:
        return tuple(term.source for term in self.terms)


@dataclass(frozen=True, eq=False)
class Elementwise:
    """A scalar function of each entry. Whatever the input, no argument that exists is below
    `floor` or above `ceiling`.
    """

    size: int
    source: int
    function: ScalarFunction
    floor: float | None = field(default=None, compare=False)
    ceiling: float | None = field(default=None, compare=False)

    @property
    def sources(self) -> tuple[int, ...]:
        return (self.source,)


@dataclass(frozen=True, eq=False)
class Channel:
    """A `Disturbance`, called with a time or without. `number` is that of its `Signal`.

    The bounds have the module's shape. The flat `centre` ± `radius` holds them.
    """

    number: int
    is_timed: bool
    lower: Tensor
    upper: Tensor
    centre: Tensor
    radius: Tensor


@dataclass(frozen=True, eq=False, kw_only=True)
class Disturbed(Elementwise):
    """Any values in [−1, 1], whatever the source and the other nodes. In a field, they may change
    at every instant. A simulation takes 0, which is the channel's centre.

    Only a counterexample needs the rest: the number of a `call` without a time, or else the time,
    which is `time` + `rate` · the field's own.
    """

    channel: Channel
    call: int
    time: float
    rate: float


@dataclass(frozen=True, eq=False)
class Product:
    """The product of two vectors, entry by entry. Whatever the input, it is within ± `limit`."""

    size: int
    left: int
    right: int
    limit: float | None = field(default=None, compare=False)

    @property
    def sources(self) -> tuple[int, ...]:
        return self.left, self.right


@dataclass(frozen=True, eq=False)
class Watch:
    """Conditions, the clauses, that a flow's state must meet at every instant, or at some.

    The rows are `weight @ state + bias`, and then `function(state)`. `combine` maps them to a
    margin for each clause, and rises with every row. All flows of a graph have the same rows and
    clauses. The graph's first outputs are placeholders, one a clause, for its least margin over the
    flows in which it is `active`, or for its greatest if it is `eventual`.
    """

    weight: Tensor
    bias: Tensor
    combine: Callable[[Tensor], Tensor]
    active: tuple[bool, ...]
    slices: int  # The equal stretches of time in which the flow's tube is reported.
    shift: float = 0.0  # The global time of all solves, minus the flow's local time.
    function: "Graph | None" = None
    eventual: tuple[bool, ...] = ()
    fringe: float = 0.0  # The most time by which an active flow passes either end of its window.
    # The clauses whose windows this flow may miss, though it is active. It meets no such goal.
    doubtful: tuple[int, ...] = ()


@dataclass(frozen=True, eq=False)
class Flow:
    """The exact solution of x' = field(x) at `end`, from x = source at `start` < `end`.

    The field is autonomous and holds no `Flow`. The user's state comes first in x. If the field
    reads them, time and captured values follow, with the derivatives 1 and 0.
    """

    size: int
    source: int
    field: "Graph"
    start: float
    end: float
    watch: Watch | None = None

    @property
    def sources(self) -> tuple[int, ...]:
        return (self.source,)


Node = Input | Affine | Elementwise | Product | Flow


def is_relu(node: Node) -> TypeGuard[Elementwise]:
    return isinstance(node, Elementwise) and node.function.name == "relu"


@dataclass(frozen=True)
class Solve:
    """One call of an ODE solver. `states[i]` is the node whose first entries are the state at
    `times[i]`.

    With the semantics "flow" these are the output times, and each state but the first is a `Flow`
    of the one before. With "solver" they are the solver's steps, whose arithmetic is in the graph.
    Times ascend: a solve that runs backwards has them negated, and `backwards` set.

    If a flow's field switches with t, its break points are among the times, and `output_times` are
    the model's own. Each piece has a field of its own, and starts from a node that holds the state
    before it, with the time and the captured values that this field reads. A break point need not
    be a float, so each of the times then has one of the `lags`.
    """

    semantics: Semantics
    times: tuple[float, ...]
    states: tuple[int, ...]
    size: int
    backwards: bool
    method: str
    rtol: float
    atol: float
    output_times: tuple[float, ...] | None = field(default=None, compare=False)
    lags: tuple[Lag, ...] = field(default=(), compare=False)

    @property
    def is_switched(self) -> bool:
        return self.output_times is not None

    def stretch_at(self, time: float) -> int:
        """The place of the last of the times that is not after this one, and is not the end."""
        return min(max(bisect_right(self.times, time), 1), len(self.times) - 1) - 1

    def is_plainly_in_a_piece(self, time: float) -> bool:
        """Whether the time is so far from any break point that float32 puts it in its piece."""
        place, room = self.stretch_at(time), 2.0**-16 * max(-self.times[0], self.times[-1])
        return (
            not self.is_switched or self.times[place] + room < time < self.times[place + 1] - room
        )


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes in order of evaluation, and how their flat input and output looked to the model.

    `dtype` is the dtype in which the model takes its input; the graph's constants are float64.
    If the output is a softmax or log-softmax of one whole vector, `logits` is that vector's node.
    """

    nodes: tuple[Node, ...]
    output: int
    input_shape: tuple[int, ...]
    output_shape: tuple[int, ...]
    dtype: torch.dtype = torch.float64
    solves: tuple[Solve, ...] = ()
    logits: int | None = None

    @property
    def input_size(self) -> int:
        return self.nodes[0].size

    @property
    def output_size(self) -> int:
        return self.nodes[self.output].size

    @property
    def flows(self) -> list[Flow]:
        return [node for node in self.nodes if isinstance(node, Flow)]

    @property
    def is_long_loop(self) -> bool:
        """Whether it has so many flows that a pass over it costs much, even for one cell."""
        return len(self.flows) >= 16

    @property
    def horizon(self) -> float:
        """The time that all its flows take together."""
        return sum(flow.end - flow.start for flow in self.flows)

    @property
    def with_fields(self) -> list["Graph"]:
        """Itself, then each of its flows' fields once."""
        return [self, *dict.fromkeys(flow.field for flow in self.flows)]

    @cached_property
    def disturbances(self) -> list[Disturbed]:
        """Its own nodes of that kind, its fields' aside."""
        return [node for node in self.nodes if isinstance(node, Disturbed)]

    @property
    def is_disturbed(self) -> bool:
        return any(part.disturbances for part in self.with_fields)

    @property
    def widest(self) -> int:
        """The size of its largest node, its fields' aside."""
        return max(node.size for node in self.nodes)

    @property
    def entries(self) -> int:
        """The sizes of all nodes together, its fields' included."""
        return sum(node.size for part in self.with_fields for node in part.nodes)

    @property
    def is_affine(self) -> bool:
        return all(isinstance(node, Affine) for node in self.nodes[1:])

    @property
    def semantics(self) -> Semantics:
        """It is "solver" as soon as one solve has fixed steps."""
        return "solver" if any(solve.semantics == "solver" for solve in self.solves) else "flow"
