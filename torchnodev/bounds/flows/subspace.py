"""Flows through narrow layers, as flows of few states between affine nodes.

Let x' = a x + U w + b with a number a, where the narrow nodes w read x only through z = V x. Then

    z' = a z + V U w + V b,    y' = a y + w,    y(0) = 0

is a flow of its own, and x(t) = exp(a t) x(0) + U y(t) + b ∫ exp(a s) ds.
"""

from collections.abc import Collection, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchnodev.arithmetic.exponential import exponential
from torchnodev.arithmetic.linear import Diagonal, LinearMap, Sparse
from torchnodev.arithmetic.rounding import Ball, exact
from torchnodev.bounds.affine import ball_image
from torchnodev.bounds.flows.affine import durations_of, is_narrow
from torchnodev.bounds.forms import backward_form, dense, forward_forms
from torchnodev.bounds.limits import MAX_ENTRIES
from torchnodev.bounds.trajectories import runs_of
from torchnodev.graph.nodes import Affine, Flow, Graph, Input, Node, Term
from torchnodev.graph.pruning import ancestors, prune
from torchnodev.graph.rewriting import Add, rewrite, with_output


class _Subspace(NamedTuple):
    field: Graph  # Of the states (z, y).
    inward: LinearMap  # From x(0) to (z, y) at the start.
    outward: LinearMap  # From (z, y) to U y.
    drift: Ball  # b
    rate: Ball | None  # a, if there is such a term.


def reduce_flows(graph: Graph, like: Tensor) -> Graph:
    """The same output, with each flow in its subspace if that has under half as many states.

    A watched flow stays as it is, since its tube is of all states.
    """
    fields = dict.fromkeys(flow.field for flow in graph.flows if flow.watch is None)
    subspaces = {field: found for field in fields if (found := _subspace(field, like))}
    if not subspaces:
        return graph
    runs = {run[0]: run for run in runs_of(graph)}
    continued = {index for run in runs.values() for index in run[1:]}
    read = {s for i, node in enumerate(graph.nodes) if i not in continued for s in node.sources}
    ends: dict[int, Affine] = {}

    def reduce(index: int, node: Node, add: Add) -> int:
        if not isinstance(node, Flow) or node.watch is not None or node.field not in subspaces:
            return add(node)
        if index in runs:
            flows = [flow for i in runs[index] if isinstance(flow := graph.nodes[i], Flow)]
            states = _add_run(subspaces[node.field], flows, node.source, add)
            ends.update(zip(runs[index], states, strict=True))
        return add(ends[index]) if index in read or index == graph.output else -1

    return rewrite(replace(graph, solves=(), logits=None), reduce)


def _add_run(subspace: _Subspace, flows: list[Flow], source: int, add: Add) -> list[Affine]:
    """Add the small flows side by side, so that they can be joined. Give x at the end of each."""
    field, inward, outward, drift, rate = subspace
    size, like = flows[0].size, drift.centre
    durations = durations_of([flow.end - flows[0].start for flow in flows], like)
    if rate is None:
        decays, integrals = [Diagonal(like.new_ones(size))] * len(flows), durations
    else:
        # exp([[a, 1], [0, 0]] t) has exp(a t) and its integral in the first row.
        system = Ball(*(pad(part, (0, 1, 0, 1)) for part in rate))
        system = system.plus(exact(like.new_tensor([[0, 1], [0, 0]])))
        solved = exponential(system.times(durations), 1)
        decays = [_multiple(Ball(c[0, 0], r[0, 0]), size) for c, r in zip(*solved, strict=True)]
        integrals = Ball(*(part[:, :1, 1:] for part in solved))
    shifts = zip(*(part[:, 0] for part in integrals.times(drift)), strict=True)
    small, ends = add(Affine(field.input_size, (Term(source, inward),))), []
    for flow, decay, shift in zip(flows, decays, shifts, strict=True):
        small = add(Flow(field.input_size, small, field, flow.start, flow.end))
        ends.append(Affine(size, (Term(source, decay), Term(small, outward)), *shift))
    return ends


def _subspace(field: Graph, like: Tensor) -> _Subspace | None:
    if not is_narrow(field, 1):
        return None
    tail = _tail(field)
    rate = None
    if any(0 in field.nodes[index].sources for index in tail):
        if (damped := _damped(field, tail, like)) is None:
            return None
        field, rate = damped
        tail = _tail(field)
    nodes = field.nodes
    exits = sorted({source for index in tail for source in nodes[index].sources} - {0, *tail})
    if not exits or (entries := _entries(field, exits)) is None:
        return None
    read, moved = _size(nodes, entries), _size(nodes, exits)
    if not is_narrow(field, read + moved) or (read + moved) * field.input_size > MAX_ENTRIES:
        return None
    forms = {index: backward_form(nodes, index, inner, like) for index, inner in entries.items()}
    maps = [dict(form.terms)[0] for form in forms.values()]
    errors = [linear.error for linear in maps if linear.error is not None]
    reading = Ball(torch.cat([linear.weight for linear in maps]), torch.cat(errors))
    basis, drift = _outward(field, tail, exits, like)
    return _Subspace(
        _small_field(field, forms, exits, reading.matmul(basis), reading.matmul(drift), rate),
        dense(Ball(*(pad(part, (0, 0, 0, moved)) for part in reading))),
        dense(Ball(*(pad(part, (read, 0)) for part in basis))),
        drift,
        rate,
    )


def _tail(field: Graph) -> set[int]:
    """The wide affine nodes and the constants from which only such nodes lead to the output."""
    narrow = {
        i for i, node in enumerate(field.nodes) if node.sources and is_narrow(field, node.size)
    }
    return _affine_ancestors(field.nodes, field.output, narrow)


def _affine_ancestors(nodes: Sequence[Node], root: int, stops: Collection[int]) -> set[int]:
    """The affine nodes on the affine paths to `root`, itself included, that pass no stop."""
    found, pending = set(), [root]
    while pending:
        index = pending.pop()
        if index not in found and isinstance(nodes[index], Affine):
            found.add(index)
            pending += [source for source in nodes[index].sources if source not in stops]
    return found


def _entries(field: Graph, exits: list[int]) -> dict[int, set[int]] | None:
    """The affine nodes through which the exits read the state, each with its paths from there."""
    nodes = field.nodes
    inner = ancestors(nodes, exits) - {0}
    arguments = {s for i in inner if not isinstance(nodes[i], Affine) for s in nodes[i].sources}
    if 0 in arguments:
        return None

    def first_of(stops: set[int]) -> dict[int, set[int]]:
        paths = {index: _affine_ancestors(nodes, index, stops) for index in sorted(stops)}
        return {i: path for i, path in paths.items() if any(0 in nodes[j].sources for j in path)}

    # Reading as late as possible adds the time and held inputs in. But a linear layer on the way
    # may be narrower still.
    latest = {*arguments, *exits}
    earliest = latest | {index for index in inner if is_narrow(field, nodes[index].size)}
    entries = min(first_of(latest), first_of(earliest), key=lambda found: _size(nodes, found))
    return entries or None


def _outward(field: Graph, tail: set[int], exits: list[int], like: Tensor) -> tuple[Ball, Ball]:
    """U and b."""
    nodes = [
        replace(node, terms=tuple(term for term in node.terms if term.source))
        if index in tail and isinstance(node, Affine)
        else node
        for index, node in enumerate(field.nodes)
    ]
    form, one = forward_forms(nodes, exits, like)[field.output], nodes[exits[0]].size
    basis = Ball(*(torch.cat([part[:one], part[one + 1 :]]).T for part in form))
    return basis, Ball(*(part[one] for part in form))


def _damped(field: Graph, tail: set[int], like: Tensor) -> tuple[Graph, Ball] | None:
    """The number a, if the tail passes a x straight on, and the field to which that refers.

    Time and held inputs are not damped. So the tail gets the term −a x for these last entries
    through a narrow node, and its direct terms then count as a x for all entries.
    """
    rates, counts = {0: exact(like.new_ones(1, field.input_size))}, set()
    for index in sorted(tail):
        node = field.nodes[index]
        assert isinstance(node, Affine)
        if terms := tuple(term for term in node.terms if term.source in rates):
            counts |= {_scaled_entries(linear) for _, linear in terms}
            rates[index] = ball_image(Affine(node.size, terms), rates, like.new_ones(1, 1))
    count, size = counts.pop(), field.input_size
    if counts or not count or not is_narrow(field, size - count):
        return None
    rate = Ball(*(part[:, :1] for part in rates[field.output]))
    if count == size:
        return field, rate
    picked, output = _selection(count, size - count, size, like), field.output
    undone = _multiple(Ball(-rate.centre, rate.radius), size - count)
    back = replace(picked.transposed(), weight=undone.weight, error=undone.error)
    field = with_output(field, Affine(size - count, (Term(0, picked),)))
    terms = Term(output, Diagonal(like.new_ones(size))), Term(field.output, back)
    return with_output(field, Affine(size, terms)), rate


def _scaled_entries(linear: LinearMap) -> int:
    """The m for which the map is exactly one number times the first m entries, or else 0."""
    if not isinstance(linear, Diagonal | Sparse) or len(linear.weight.unique()) != 1:
        return 0
    # Weights with errors may differ though their floats agree, and trained ones in their gradients.
    if (linear.error is not None and linear.error.any()) or linear.weight.requires_grad:
        return 0
    places = torch.arange(len(linear.weight), device=linear.weight.device)
    if isinstance(linear, Sparse) and not (
        linear.rows.equal(places) and linear.columns.equal(places)
    ):
        return 0
    return len(places)


def _small_field(
    field: Graph,
    forms: dict[int, Affine],
    exits: list[int],
    loop: Ball,
    drift: Ball,
    rate: Ball | None,
) -> Graph:
    """The field of (z, y), from the entries' forms, V U, V b and a."""
    like, (read, moved) = loop.centre, loop.centre.shape
    nodes, size = list(field.nodes), read + moved
    nodes[0], firsts = Input(size), accumulate((form.size for form in forms.values()), initial=0)
    for (index, form), first in zip(forms.items(), firsts, strict=False):
        own = Term(0, _selection(first, form.size, size, like))
        nodes[index] = replace(form, terms=tuple(t if t.source else own for t in form.terms))
    identity = exact(torch.eye(moved, dtype=like.dtype, device=like.device))
    sizes = [nodes[index].size for index in exits]
    blocks = [torch.cat(pair).split(sizes, 1) for pair in zip(loop, identity, strict=True)]
    terms = [Term(index, dense(Ball(*block))) for index, *block in zip(exits, *blocks, strict=True)]
    if rate is not None:
        terms.append(Term(0, _multiple(rate, size)))
    nodes.append(Affine(size, tuple(terms), *(pad(part, (0, moved)) for part in drift)))
    return prune(Graph(tuple(nodes), len(nodes) - 1, (size,), (size,), field.dtype))


def _size(nodes: Sequence[Node], chosen: Collection[int]) -> int:
    return sum(nodes[index].size for index in chosen)


def _selection(first: int, count: int, size: int, like: Tensor) -> Sparse:
    rows = torch.arange(count, device=like.device)
    return Sparse(like.new_ones(count), rows, rows + first, count, size)


def _multiple(factor: Ball, size: int) -> Diagonal:
    weight, error = (part.reshape(1).repeat(size) for part in factor)
    return Diagonal(weight, error=error)
