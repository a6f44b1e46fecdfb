"""A specification's rows in exact arithmetic, to confirm a tie: no estimate of an error can.

An entry is a rational linear form in unknowns. Whatever has no exact value, such as a flow's end
or a tanh, is an unknown of its own. Two identical outputs then differ by exactly 0.
"""

import math
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from fractions import Fraction

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import LinearMap
from torchnodev.graph.nodes import Affine, Elementwise, Graph, Product, is_relu
from torchnodev.properties.specification import Specification

_MOST_WORK = 2**17  # Products of fractions, and weights read.

# Coefficients by unknown, which is a node and an entry. The constant's key is None.
Form = dict[tuple[int, int] | None, Fraction]


class _TooLong(Exception):
    pass


def exact_rows(spec: Specification, point: Tensor) -> Tensor:
    """The rows at a flat point, rounded up, and +∞ where they are not known exactly."""
    graph, watch = spec.graph, spec.watch
    weight, bias = spec.rows
    values = point.new_full(bias.shape, math.inf)
    # An infinite or NaN constant has no fraction.
    with suppress(_TooLong, RecursionError, OverflowError, ValueError):
        exact, first = _Exact(graph, point), len(spec.clauses)
        values[first:] = exact.rows(graph.output, weight[first:], bias[first:]).to(values)
        # An `Always`'s margin is at most its margin where the first flow starts.
        flow = next(iter(graph.flows), None)
        if watch is not None and flow is not None and flow.watch is not None:
            rows = exact.rows(flow.source, watch.weight, watch.bias).to(values)
            unknown = 0 if watch.function is None else watch.function.output_size
            at_start = watch.combine(torch.nn.functional.pad(rows, (0, unknown), value=math.inf))
            counts = torch.tensor(flow.watch.active) & ~torch.tensor(watch.eventual)
            values[:first] = at_start.where(counts.to(values.device), math.inf)
    return values


class _Exact:
    def __init__(self, graph: Graph, point: Tensor) -> None:
        self._nodes, self._point, self._work = graph.nodes, point, 0
        self._forms: dict[tuple[int, int], Form] = {}

    def rows(self, node: int, weight: Tensor, bias: Tensor) -> Tensor:
        pairs = zip(weight, bias.tolist(), strict=True)
        forms = (self._sum([(node, row)], constant) for row, constant in pairs)
        return bias.new_tensor([_rounded_up(_constant(form)) for form in forms])

    def _sum(self, terms: Iterable[tuple[int, Tensor]], constant: float) -> Form:
        total: Form = defaultdict(Fraction, {None: Fraction(constant)})
        for source, row in terms:
            for entry in row.nonzero()[:, 0].tolist():
                factor, form = Fraction(float(row[entry])), self._form(source, entry)
                self._spend(len(form) + 1)
                for key, coefficient in form.items():
                    total[key] += factor * coefficient
        return {key: coefficient for key, coefficient in total.items() if coefficient}

    def _form(self, place: int, entry: int) -> Form:
        if (place, entry) not in self._forms:
            form = self._compute(place, entry)
            self._forms[place, entry] = {(place, entry): Fraction(1)} if form is None else form
        return self._forms[place, entry]

    def _compute(self, place: int, entry: int) -> Form | None:
        match node := self._nodes[place]:
            case _ if place == 0:
                return {None: Fraction(float(self._point[entry]))}
            case Affine() if node.bias_error is None or not node.bias_error[entry]:
                terms = [(source, self._row(linear, entry)) for source, linear in node.terms]
                known = [(source, row) for source, row in terms if row is not None]
                if len(known) == len(terms):
                    return self._sum(known, 0 if node.bias is None else float(node.bias[entry]))
            case Elementwise() if is_relu(node):
                if (value := _constant(self._form(node.source, entry))) is not None:
                    return {None: max(value, Fraction(0))}
            case Product():
                left, right = (_constant(self._form(source, entry)) for source in node.sources)
                if left is not None and right is not None:
                    self._spend((left.denominator * right.denominator).bit_length() // 64)
                    return {None: left * right}
        return None

    def _row(self, linear: LinearMap, entry: int) -> Tensor | None:
        """One output's coefficients, if they are exact."""
        self._spend(1 + linear.weight.numel() // 1024)
        back, pick = linear.transposed(), linear.weight.new_zeros(1, linear.shape[0])
        pick[0, entry] = 1
        # A coefficient that is listed twice would be a rounded sum.
        repeated = back.apply(torch.ones_like(back.weight), pick).max() > 1
        if repeated or (back.error is not None and back.apply(back.error, pick).any()):
            return None
        return back(pick)[0]

    def _spend(self, work: int) -> None:
        self._work += work
        if self._work > _MOST_WORK:
            raise _TooLong


def _constant(form: Form) -> Fraction | None:
    return form.get(None, Fraction(0)) if form.keys() <= {None} else None


def _rounded_up(value: Fraction | None) -> float:
    if value is None:
        return math.inf
    return float(value) if float(value) >= value else math.nextafter(float(value), math.inf)
