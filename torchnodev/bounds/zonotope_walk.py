"""One pass of zonotopes over a graph. All live values share one list of symbols, the inputs' first.

The monomials' symbols follow the inputs'. These two kinds are *protected*: they are never dropped.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.cut_boxes import CutBox
from torchnodev.arithmetic.linear import Diagonal, Sparse
from torchnodev.arithmetic.merge_plan import plan_merge
from torchnodev.arithmetic.merging import merged
from torchnodev.arithmetic.monomials import Monomials
from torchnodev.arithmetic.rounding import Ball, Box, outward
from torchnodev.arithmetic.zonotope import Zonotope, join, split
from torchnodev.bounds.affine import box_generators, box_image, zonotope_image
from torchnodev.bounds.curvature import Parabola, curved_function, curved_product
from torchnodev.bounds.flows.relaxed.march import RelaxedFlow
from torchnodev.bounds.flows.relaxed.wide.march import WideFlow
from torchnodev.bounds.flows.relaxed.wide.noise import NoiseSymbols
from torchnodev.bounds.known_ranges import argument_box, product_box, product_relaxation
from torchnodev.bounds.limits import SMALL_STATE, require_entries
from torchnodev.bounds.method import Bounds, LinearPart, narrowed
from torchnodev.bounds.monitor import Monitor, Trail
from torchnodev.bounds.norm_balls import boxed_if_narrower, hull_on_balls
from torchnodev.bounds.trajectories import times_of
from torchnodev.deadline import Deadline
from torchnodev.graph.nodes import Affine, Elementwise, Flow, Graph, Node, Product
from torchnodev.graph.rewriting import expiring

_FEW_ENTRIES = 32  # Up to this many live entries, generators have near neighbours to merge with.
_RUNAWAY = 3  # A set this many times as large as its inputs ever made it is hardly worth following.
_LAYER_ENTRIES = 2**26  # A layer gives its slack no symbols beyond this many entries a cell.


class Settings(NamedTuple):
    flow: Callable[[Graph], RelaxedFlow | None]  # A field's solver, or None for the wide flow.
    horizon: float
    effort: float  # The wide flow's.
    monomials: Monomials
    deadline: Deadline


@dataclass
class _Value:
    """A node's set. `known` is a second enclosure, which keeps such facts as relu ≥ 0."""

    zonotope: Zonotope
    known: Box | None = None
    noise: Sequence[NoiseSymbols] = ()

    def boxed(self, deadline: Deadline | None = None) -> Zonotope:
        """With the wide flows' noise as slack. Given a `deadline`, it is read backwards."""
        return reduce(lambda z, symbols: symbols.boxed(z, deadline), self.noise, self.zonotope)

    @cached_property
    def box(self) -> Box:
        hull = self.boxed().hull()
        return hull if self.known is None else boxes.intersect(hull, self.known)


class Walk:
    def __init__(self, graph: Graph, cells: Box, settings: Settings) -> None:
        self.graph, self.cells, self.settings = graph, cells, settings
        self.monomials, self.deadline = settings.monomials, settings.deadline
        self.inputs, self.protected = graph.input_size, self.monomials.places.stop
        self.noise: tuple[NoiseSymbols, ...] = ()
        self.widest = graph.widest
        self.values = {0: _Value(Zonotope.from_box(cells), cells)}
        self.blame = torch.zeros_like(cells.lower)
        self.units = 0  # The nonlinear ones since symbols were last dropped.
        self.trail = Trail(cells, slopes=True)
        self.monitor: Monitor | None = None  # Of the flow at hand.
        self.members = torch.arange(len(cells.lower), device=cells.lower.device)  # Not given up.
        self.ones = cells.lower.new_ones(len(cells.lower), 1)
        self.extent = self.ones[:, 0]  # How large the inputs have made a flow's state so far.

    def run(self, gives_up: bool) -> Bounds:
        expired = expiring(self.graph)
        for index, node in enumerate(self.graph.nodes[1:], 1):
            self.deadline.check()
            if isinstance(node, Flow):
                self.monitor = self.trail.monitor(node, self.members)
                if gives_up and len(self.members):
                    self._give_up_runaways(self.values[node.source].zonotope)
            if not len(self.members):
                continue
            self.values[index] = replace(self._value(node), noise=self.noise)
            if isinstance(self.cells, CutBox) and not isinstance(node, Elementwise):
                self.values[index] = self._on_balls(index, self.cells)
            for source in expired[index]:
                del self.values[source]
        return self.trail.complete(self._bounds())

    def _bounds(self) -> Bounds:
        """For all cells, with NaN for those that were given up."""
        cells, outputs = len(self.blame), self.graph.output_size
        if len(self.members) == cells:
            box, slopes = self._output()
            return Bounds(box, LinearPart(slopes, self.blame))
        slopes = self.blame.new_full((cells, self.inputs, outputs), math.nan)
        box = Box(*self.blame.new_full((2, cells, outputs), math.nan))
        if len(self.members):
            own, slopes[self.members] = self._output()
            box = narrowed(box, self.members, own)
        return Bounds(box, LinearPart(slopes, self.blame))

    def _output(self) -> tuple[Box, torch.Tensor]:
        """The members' boxes, and their slopes in the inputs."""
        output = self.values[self.graph.output]
        generators = output.zonotope.padded(max(self.inputs, output.zonotope.symbols))
        box = self.monomials.hull(output.boxed(self.deadline))
        box = box if output.known is None else boxes.intersect(box, output.known)
        return box, generators[:, : self.inputs].detach()

    def _give_up_runaways(self, start: Zonotope) -> None:
        explained = start.centre.abs() + start.generators[:, : self.protected].abs().sum(1)
        self.extent = self.extent.maximum(explained.amax(1))
        stays = (start.spread + start.slack).amax(1) <= _RUNAWAY * self.extent
        if stays.all():
            return
        if self.monitor is not None:
            self.monitor.lose(self.members[~stays])
        self.members, self.cells = self.members[stays], self.cells.take(stays)
        self.ones, self.extent = self.ones[stays], self.extent[stays]
        for index, value in self.values.items():
            known = value.known and value.known.take(stays)
            self.values[index] = _Value(value.zonotope.take(stays), known)

    def _on_balls(self, index: int, cells: CutBox) -> _Value:
        """The value with its box over the balls, which also stands for it before a flow."""
        value, graph = self.values[index], self.graph
        zonotope = value.zonotope
        known = boxes.intersect(value.box, hull_on_balls(value.boxed(), cells))
        if self.inputs > SMALL_STATE and any(flow.source == index for flow in graph.flows):
            zonotope = self._with_symbols(boxed_if_narrower(zonotope, known))
        return _Value(zonotope, known, value.noise)

    def _value(self, node: Node) -> _Value:
        match node:
            case Affine():
                return self._affine(node)
            case Elementwise():
                return self._function(node)
            case Product():
                return self._product(node)
        assert isinstance(node, Flow)
        if (flow := self.settings.flow(node.field)) is None:
            return self._wide_flow(node)
        # A flow in a subspace leaves the whole state live, which needs the symbols of its own size.
        self._reduce(_symbols_for(max(v.zonotope.centre.shape[1] for v in self.values.values())))
        start = self.values[node.source].boxed(self.deadline)
        # The flow's new symbols must come after every symbol that a live value uses.
        start = Zonotope(start.centre, start.padded(self._symbols()), start.slack)
        times = times_of(node)
        end, blame = flow(start, times, self.monomials, self.deadline, self.monitor, self.members)
        self.blame[self.members] += blame
        return _Value(end)

    def _wide_flow(self, node: Flow) -> _Value:
        size, horizon, effort = node.field.input_size, self.settings.horizon, self.settings.effort
        flow = WideFlow(node.field, times_of(node), horizon, effort, self.monitor)
        start = self.values[node.source].zonotope
        end, blame, noises = flow(start, self.inputs, self.protected, self.noise, self.deadline)
        self.blame += blame
        if self._symbols() > self.protected:
            self._reduce(_symbols_for(size))
        symbols = NoiseSymbols.of(self._symbols(), noises, start.centre[0])
        self.noise = (*self.noise, symbols)
        rows = pad(symbols.hulls.diag_embed(), (node.size - size, 0))
        generators = torch.cat([end.padded(symbols.first), rows], 1)
        return _Value(Zonotope(end.centre, generators, end.slack))

    def _affine(self, node: Affine) -> _Value:
        sources = {source: self.values[source] for source in node.sources}
        image = self._with_symbols(self._image(node, {i: v.zonotope for i, v in sources.items()}))
        if all(value.known is None for value in sources.values()):
            return _Value(image)
        return _Value(image, box_image(node, {i: v.box for i, v in sources.items()}, self.ones))

    def _image(self, node: Affine, sources: dict[int, Zonotope]) -> Zonotope:
        """Slack that was too wide to get symbols gets them here, if the map's image is narrow."""
        if len(node.terms) == 1 and not isinstance(node.terms[0].map, Sparse | Diagonal):
            (source, linear), zonotope = node.terms[0], sources[node.terms[0].source]
            size = linear.shape[1]
            if size**2 > _LAYER_ENTRIES >= size * node.size and zonotope.slack_that_matters().any():
                exact = Zonotope(zonotope.centre, zonotope.generators, zonotope.slack * 0)
                image = zonotope_image(node, {source: exact}, self.ones)
                rows, error = box_generators(linear, zonotope.slack)
                generators = torch.cat([image.padded(self._symbols()), rows], 1)
                return Zonotope(image.centre, generators, outward(image.slack + error))
        return zonotope_image(node, sources, self.ones)

    def _with_symbols(self, image: Zonotope) -> Zonotope:
        first = max(self._symbols(), image.symbols)
        return image.with_slack_as_symbols(
            first, max(_LAYER_ENTRIES // max(image.centre.shape[1], 1) - first, 0)
        )

    def _function(self, node: Elementwise) -> _Value:
        self._make_room(node.size)
        source, function = self.values[node.source], node.function
        arguments = argument_box(node, source.box)
        slope, *offset = function.relax(arguments)
        relaxed = Parabola([slope], Ball(*offset))
        if self.monomials.count and not function.is_piecewise_linear:
            relaxed = curved_function(function, source.zonotope, self.inputs).or_else(relaxed)
        return self._relaxed(relaxed, [source.zonotope], function.range(arguments))

    def _product(self, node: Product) -> _Value:
        self._make_room(node.size)
        left, right = self.values[node.left], self.values[node.right]
        *slopes, offset = product_relaxation(node, left.box, right.box)
        relaxed, factors = Parabola(slopes, offset), [left.zonotope, right.zonotope]
        if self.monomials.count:
            relaxed = curved_product(left.zonotope, right.zonotope, self.inputs).or_else(relaxed)
        return self._relaxed(relaxed, factors, product_box(node, left.box, right.box))

    def _relaxed(self, relaxed: Parabola, arguments: list[Zonotope], known: Box) -> _Value:
        image = relaxed.image(arguments, self.monomials)
        with torch.no_grad():
            error_share = relaxed.offset.radius / (image.spread + image.slack).sum(1, keepdim=True)
            for source in arguments:
                on_inputs = source.generators[:, : self.inputs].abs()
                share = on_inputs @ (error_share / source.spread)[..., None]
                self.blame[self.members, : share.shape[1]] += share[..., 0].nan_to_num(0.0, 0.0)
        return _Value(self._with_symbols(image), known)

    def _symbols(self) -> int:
        ends = [symbols.first + symbols.hulls.shape[1] for symbols in self.noise]
        return max([self.protected, *ends, *(v.zonotope.symbols for v in self.values.values())])

    def _make_room(self, fresh: int) -> None:
        """Keep time and memory linear in the length of the graph."""
        budget = min(256 + 4 * self.widest, 2**25 // self.widest)
        # By the graph's units and not by the symbols, whose number depends on the other cells.
        self.units += fresh
        if self.units > budget // 2:
            self.units = 0
            self._reduce(3 * budget // 2)
        require_entries(self._symbols() * fresh, "A zonotope of this model")

    def _reduce(self, most: int) -> None:
        """Drop symbols from all live values together, so that the others keep their meaning."""
        parts = [value.zonotope for value in self.values.values()]
        entries = sum(part.centre.shape[1] for part in parts)
        kept = most // 2 if entries <= _FEW_ENTRIES else most
        if not self.noise and self._symbols() <= self.protected + kept:
            return
        whole, protected = self._noise_first(join(parts, -1))
        whole = merged(whole.reduced(protected, most), protected, kept, plan_merge)
        whole = whole.with_slack_as_symbols(whole.symbols, _LAYER_ENTRIES // entries)
        parts = split(whole, [part.centre.shape[1] for part in parts])
        for (index, value), part in zip(list(self.values.items()), parts, strict=True):
            self.values[index] = _Value(part, value.known, self.noise)

    def _noise_first(self, whole: Zonotope) -> tuple[Zonotope, int]:
        """Put the wide flows' live symbols after the protected ones, and count them all."""
        if not self.noise:
            return whole, self.protected
        generators, first, noise = whole.padded(self._symbols()), self.protected, []
        places = torch.arange(generators.shape[1], device=generators.device)
        order = [places[:first]]
        for symbols in self.noise:
            if generators[:, symbols.indices()].any():
                order.append(symbols.indices())
                noise.append(symbols._replace(first=first))
                first += len(order[-1])
        taken = torch.cat([order[0], *(symbols.indices() for symbols in self.noise)])
        order.append(places[~torch.isin(places, taken)])
        self.noise = tuple(noise)
        return Zonotope(whole.centre, generators[:, torch.cat(order)], whole.slack), first


def _symbols_for(states: int) -> int:
    """How many unprotected symbols are kept at a flow."""
    return min(64 + 8 * states, 1536)
