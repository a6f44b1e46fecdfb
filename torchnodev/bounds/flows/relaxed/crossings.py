"""Takes back the noise that a set gathers while it crosses a jump.

A jump's value y is noise for as long as the set lies on both sides, which is of first order in the
set's width. But w = y z, for the jump's argument z, is continuous, and has w' = y z'. As one more
state, w gathers the same noise. Once the set is on one side, w − y z = 0 is linear in the state.
Any multiple of it may be subtracted from each entry, and the right one cancels that noise.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic import ellipsoid
from torchnodev.arithmetic.linear import Dense
from torchnodev.arithmetic.rounding import Ball, Box, gamma, outward
from torchnodev.arithmetic.zonotope import Zonotope, combination, join
from torchnodev.bounds.affine import zonotope_image
from torchnodev.bounds.flows.relaxed.noise import Added
from torchnodev.bounds.flows.relaxed.state import State, metric_of, read
from torchnodev.bounds.forms import forward_forms
from torchnodev.graph.evaluation import output_value
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Input, Node, Product, Term
from torchnodev.graph.pruning import renumbered

_MOST_JUMPS, _MOST_STATES = 8, 24  # More would cost more than splitting.


class Crossings:
    """A field's jumps whose arguments are affine in the state. `field` has their w as states."""

    def __init__(self, field: Graph, jumps: dict[int, Elementwise], forms: Ball) -> None:
        """`forms` have a column for each argument, a row for each state, and then one for 1."""
        self._jumps, self._states = list(jumps.values()), field.input_size
        (weight, bias), (error, bias_error) = (part.split(self._states) for part in forms)
        self._linear = Dense(weight.T, error=error.T)
        self._arguments = Affine(len(bias[0]), (Term(0, self._linear),), bias[0], bias_error[0])
        self._weight, self._bias, self._error, self._bias_error = weight, bias, error, bias_error
        self.field = self._with_states(field, list(jumps))

    @classmethod
    def of(cls, field: Graph, like: Tensor) -> "Crossings | None":
        jumps = {
            index: node
            for index, node in enumerate(field.nodes)
            if isinstance(node, Elementwise) and node.function.is_jump
        }
        if not jumps or field.input_size > _MOST_STATES:
            return None
        forms = forward_forms(field.nodes, [0], like)
        jumps = {
            index: node
            for index, node in jumps.items()
            if node.source in forms and not _moves_itself(field, index, forms[node.source].centre)
        }
        if not 0 < sum(node.size for node in jumps.values()) <= _MOST_JUMPS:
            return None
        parts = zip(*(forms[node.source] for node in jumps.values()), strict=True)
        return cls(field, jumps, Ball(*(torch.cat(part, 1) for part in parts)))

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

    def contracted(self, cells: Tensor, state: State) -> tuple[State, Added]:
        """Another set that holds the same solutions, and what it made of the noise."""
        size, count, hull = self.field.input_size, self._arguments.size, state.hull()
        sizes, weight = outward(state.centre.abs() + hull), pad(self._weight, (0, 0, 0, count))
        # How far the exact arguments are from the computed map's, its rounding included.
        slip = sizes[..., : self._states] @ self._error + self._bias_error
        slip = outward(slip + (sizes @ weight.abs() + self._bias.abs()) * gamma(4 * size + 8))
        radius = read(torch.cat(state[1:3], 1), weight.expand(len(hull), -1, -1))
        radius = radius + state.noise_radii(weight.expand(len(hull), -1, -1))
        middle = state.centre @ weight + self._bias
        value, spread = self._values(Ball(middle, outward(radius + slip)))
        # Each solution has |x @ rows + offset| ≤ slip. These are exact, as a value is 0 or ±1.
        is_known, identity = spread == 0, torch.eye(size).to(hull)
        rows = (identity[:, self._states :] - weight * value) * is_known
        offset = -self._bias * value * is_known
        gain = _gain(state, rows, slip)
        transition = identity - rows @ gain
        terms = sizes + (sizes @ rows.abs() + offset.abs()) @ gain.abs()
        error = outward(slip @ gain.abs() + terms * gamma(2 * size + 8))[:, 0].diag_embed()
        centre, generators, curved, kept = (part @ transition for part in state[:4])
        metric = metric_of(hull)
        shapes = ellipsoid.image(state.shape, transition), ellipsoid.around(error, metric)
        end = State(
            centre - offset @ gain, generators, curved, kept, ellipsoid.total(shapes, metric)
        )
        return end, Added(cells, transition, error, hull)


@torch.no_grad()
def _moves_itself(field: Graph, jump: int, form: Tensor) -> bool:
    """Whether z' seems to jump too. Then y z' has noise of its own, and little is gained."""
    points = torch.arange(4 * field.input_size).to(form).cos().view(4, -1)
    nodes, size, rates = list(field.nodes), field.nodes[jump].size, []
    for values in form.new_zeros(size), torch.arange(size).to(form).cos():
        nodes[jump] = Affine(size, (), values)
        rates.append(output_value(replace(field, nodes=tuple(nodes)), points) @ form[:-1])
    return not torch.allclose(rates[0], rates[1], rtol=1e-6, atol=0, equal_nan=True)


@torch.no_grad()
def _gain(state: State, rows: Tensor, slip: Tensor) -> Tensor:
    """The regression of the noise on its readings by the rows. Any finite gain is sound."""
    kept = state.kept
    covariance = state.shape + ellipsoid.around(kept, metric_of(state.hull()))
    mixed = rows.mT @ covariance
    floor = 1e-12 * (rows.abs().mT @ covariance.abs() @ rows.abs()).diagonal(dim1=1, dim2=2)
    variance = mixed @ rows + (floor + (100 * slip[:, 0]).square() + 1e-200).diag_embed()
    return torch.linalg.solve_ex(variance, mixed).result.nan_to_num(0.0, 0.0, 0.0)
