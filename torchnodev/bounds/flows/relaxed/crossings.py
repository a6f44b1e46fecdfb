"""Takes back the noise that a set gathers while it crosses a jump.

A jump's value y is noise for as long as the set lies on both sides, which is of first order in the
set's width. But w = y z, for the jump's argument z, is continuous, and has w' = y z'. As one more
state, w gathers the same noise. Once the set is on one side, w − y z = 0 is linear in the state.
Any multiple of it may be subtracted from each entry, and the right one cancels that noise.
Section 9 of docs/flow.md shows that this holds along a slide too.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.linear import Dense
from torchnodev.arithmetic.rounding import Ball, Box, exact, matmul_error, outward
from torchnodev.arithmetic.zonotope import Zonotope, combination, join
from torchnodev.bounds.affine import zonotope_image
from torchnodev.bounds.flows.relaxed.noise import Added
from torchnodev.bounds.flows.relaxed.state import State, metric_of, read
from torchnodev.bounds.forms import forward_forms
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Input, Node, Product, Term
from torchnodev.graph.pruning import renumbered

Gain = Callable[[State, Tensor, Tensor], Tensor]  # From the set, the rows and their error.


class Crossings:
    """A field's jumps whose arguments are affine in the state. `field` has their w as states."""

    def __init__(self, field: Graph, places: list[int], like: Tensor) -> None:
        self._states, nodes = field.input_size, [field.nodes[place] for place in places]
        self._jumps = [n for n in nodes if isinstance(n, Elementwise) and n.function.is_jump]
        assert len(self._jumps) == len(places)
        # A form has a column for each argument, a row for each state, and then one for 1.
        forms = forward_forms(field.nodes, [0], like)
        parts = zip(*(forms[node.source] for node in self._jumps), strict=True)
        (weight, bias), (error, bias_error) = (torch.cat(p, 1).split(self._states) for p in parts)
        self._linear = Dense(weight.T, error=error.T)
        self._arguments = Affine(len(bias[0]), (Term(0, self._linear),), bias[0], bias_error[0])
        self._weight, self._bias, self._error, self._bias_error = weight, bias, error, bias_error
        self.field = self._with_states(field, places)

    def _with_states(self, field: Graph, jumps: list[int]) -> Graph:
        count = self._arguments.size
        size, like = self._states + count, self._bias
        own, added = torch.eye(size).to(like).split([self._states, count])
        places = {index: index + 1 for index in range(len(field.nodes))}
        nodes: list[Node] = [Input(size), Affine(self._states, (Term(0, Dense(own)),))]
        nodes += [renumbered(node, places) for node in field.nodes[1:]]
        columns = torch.eye(count).to(like).split([node.size for node in self._jumps], 1)
        values = (Term(places[j], Dense(part)) for j, part in zip(jumps, columns, strict=True))
        first, rates = len(nodes), places[field.output]
        nodes += [
            Affine(count, tuple(values)),
            Affine(count, (Term(rates, self._linear),)),
            Product(count, first, first + 1),
            Affine(size, (Term(rates, Dense(own.T)), Term(first + 2, Dense(added.T)))),
        ]
        return Graph(tuple(nodes), first + 3, (size,), (size,), field.dtype)

    def _values(self, arguments: Ball) -> Ball:
        """The jumps' values. The radius is 0 where the arguments keep to one side."""
        ends = (end.split([node.size for node in self._jumps], -1) for end in arguments.box())
        lines = [n.function.relax(Box(*box)) for n, *box in zip(self._jumps, *ends, strict=True)]
        _, offset, radius = (torch.cat(part, -1) for part in zip(*lines, strict=True))
        return Ball(offset, radius)

    def with_start(self, start: Zonotope) -> Zonotope:
        """The start set, and w = y z."""
        ones = torch.ones_like(start.centre[:, :1])
        arguments = zonotope_image(self._arguments, {0: start}, ones)
        box = arguments.hull()
        value, radius = self._values(box.ball())
        rest = Ball(torch.zeros_like(value), outward(radius * box.magnitude()))
        return join([start, combination([(value, arguments)], rest)], -1)

    def without(self, states: Zonotope) -> Zonotope:
        """The field's own states, of some times one after the other."""
        size = self.field.input_size
        parts = states.centre, states.generators, states.slack
        return Zonotope(
            *(p.unflatten(-1, (-1, size))[..., : self._states].flatten(-2) for p in parts)
        )

    def contracted(self, cells: Tensor, state: State, propose: Gain) -> tuple[State, Added]:
        """Another set that holds the same solutions, and what it made of the noise."""
        size, count, hull = self.field.input_size, self._arguments.size, state.hull()
        sizes, weight = outward(state.centre.abs() + hull), pad(self._weight, (0, 0, 0, count))
        # How far the exact arguments are from what the stored weight and bias give.
        weight_error = outward(sizes[..., : self._states] @ self._error + self._bias_error)
        middle, rounding = exact(state.centre).matmul(exact(weight)).plus(exact(self._bias))
        argument_error = weight_error + rounding + matmul_error(hull, weight)
        columns = weight.expand(len(hull), -1, -1)
        radius = read(torch.cat(state[1:3], 1), columns) + state.noise_radii(columns)
        value, spread = self._values(Ball(middle, outward(radius + argument_error)))
        # Each solution has x @ rows = target ± weight_error. Both are exact: a value is 0 or ±1.
        is_known, identity = spread == 0, torch.eye(size).to(hull)
        rows = (identity[:, self._states :] - weight * value) * is_known
        target = Ball(self._bias * value * is_known, weight_error)
        # So x = x @ (I − rows @ gain) + target @ gain.
        gain = exact(propose(state, rows, argument_error))
        matrix = exact(identity).plus(exact(-rows).matmul(gain))
        centre, error = exact(state.centre).matmul(matrix).plus(target.matmul(gain))
        transition = matrix.centre
        error = error + hull @ matrix.radius + matmul_error(hull, transition)
        error = outward(error)[:, 0].diag_embed()
        generators, curved, kept = (part @ transition for part in state[1:4])
        metric = metric_of(hull)
        shapes = ellipsoid.image(state.shape, transition), ellipsoid.around(error, metric)
        end = State(centre, generators, curved, kept, ellipsoid.total(shapes, metric))
        return end, Added(cells, transition, error, hull)
