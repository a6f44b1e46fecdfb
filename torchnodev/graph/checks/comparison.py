"""Compares a graph with its model, to catch whatever went past the recorder."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from itertools import count, pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Diagonal
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import TorchNODEVError, UnsupportedModelError
from torchnodev.graph.checks import repetition
from torchnodev.graph.checks.last_piece import require_unread_leftovers
from torchnodev.graph.checks.noise import rounding_noise, sampled_noise
from torchnodev.graph.checks.purity import require_pure_model, stack_where
from torchnodev.graph.checks.scripts import require_visible_scripts
from torchnodev.graph.checks.stubbed_solves import ProbeTimes, StubbedSolves, times_to_probe
from torchnodev.graph.conditions import without_checks
from torchnodev.graph.evaluation import node_values
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.libraries.interception import intercepting
from torchnodev.graph.nodes import Affine, Flow, Graph, Solve, Term
from torchnodev.graph.reachable import Slot, slots
from torchnodev.graph.recording.outcomes import steered
from torchnodev.graph.recording.periods import TRACED
from torchnodev.graph.recording.run import Model, Recording, output_tensors, record
from torchnodev.graph.recording.solves import TracedField
from torchnodev.graph.recording.stubs import DRIFT, probe_state, probe_time
from torchnodev.graph.refusals import Refusal, model_failure
from torchnodev.graph.snapshot import Writes
from torchnodev.nn.closed_loop import ClosedLoop, run_periods, runner

# Differences below this share of a value need no closer look.
_CLOSE = {torch.float32: 1e-5, torch.float64: 1e-11}
# Those below this share need no more than a quick estimate of the rounding.
_SMALL = 1e-4
_CHANGES_BETWEEN_CALLS = Refusal(
    "it does not compute the same function at every call, so it keeps a state, draws random "
    "numbers, or passes values through code outside torch or through another thread",
    "Make it a function of its input alone, written with torch operations.",
)


class _Probe(NamedTuple):
    """The model's output or a field's value at each point, and the graph's nodes there."""

    observed: Tensor
    graph: Graph
    values: list[Tensor]
    # For a field, the nodes of the model's graph that its solves start from, in the rows' order.
    starts: tuple[int, ...] = ()

    def gap(self) -> Tensor:
        return (self.values[self.graph.output][:, : self.observed.shape[1]] - self.observed).abs()


def check_recording(model: Model, recording: Recording, inputs: Box, writes: Writes) -> None:
    graph = recording.graph
    points = _scattered_points(inputs, graph.dtype)
    has_stored = writes.have_changed_the_model()
    places = slots(model) if has_stored else writes.snapshot.slots
    require_visible_scripts(places)
    in_pieces, plain = _probe_times(recording)
    with runner.set_to(partial(_without_copies, recording)):
        field_may_keep_state = _require_purity(model, points[0], places, in_pieces)
    field_may_keep_state |= recording.field_reaches_out
    if has_stored and recording.has_constant_flow:
        # That call may have read a cache, and so left a field untried.
        writes.undo()
        field_may_keep_state |= _require_purity(model, points[0], [], in_pieces)
    if has_stored or field_may_keep_state or writes.snapshot.holds_an_iterator():
        writes.undo()
        try:
            repetition.require_same_graph_at_every_call(
                model, points[0], writes, recording.differentiable
            )
        except Refusal as refusal:
            raise _located_at_store(refusal, model, points[0], writes) from None
    if recording.has_leftovers:
        writes.undo()
        require_unread_leftovers(model, points[0], writes, recording.differentiable)
        writes.undo()
    runs = []
    for point in points:
        if has_stored:
            # A later call may skip a solve whose result the first has cached.
            writes.undo()
        runs.append(_run_stubbed(model, point, plain))
    sizes = [graph.output_size]
    flows = [solve for solve in graph.solves if solve.semantics == "flow"]
    sizes += [solve.size for solve in flows for _ in times_to_probe(solve.times, plain)]
    if any([len(values) for values in run] != sizes for run in runs):
        raise _located_at_store(_CHANGES_BETWEEN_CALLS, model, points[0], writes)
    observed = [torch.stack(values).double() for values in zip(*runs, strict=True)]
    probes = list(_probes(recording, points.reshape(len(points), -1).double(), observed, plain))
    if all(_is_close(probe) for probe in probes):
        return
    # Rounding can explain a difference only if the model does the same at these points.
    expected = fingerprint(graph)
    for point in points:
        if has_stored:
            writes.undo()
        with torch.set_grad_enabled(recording.differentiable):
            again = record(
                model, point, writes, differentiable=recording.differentiable, at_probes=True
            )
        if fingerprint(again.graph) != expected:
            raise _located_at_store(_CHANGES_BETWEEN_CALLS, model, point, writes)
    if (probe := _unexplained(probes)) is not None:
        raise UnsupportedModelError(
            "The model's values differ from those of the operations that it was seen to run, "
            f"by {probe.gap().nan_to_num(0).max():.3g}. Compute with torch operations alone."
        )


def agrees_row_by_row(model: Model, graph: Graph, inputs: Box, batch_axis: int) -> bool:
    """Whether the model's output for a batch of points is that of a sample's graph for each."""
    point = _scattered_points(inputs, graph.dtype)[0]
    with intercepting(StubbedSolves()):
        output = _call(model, point)
    if not isinstance(output, Tensor) or output.numel() != len(point) * graph.output_size:
        return False
    if output.dim() <= batch_axis or output.shape[batch_axis] != len(point):
        return False
    observed = output.movedim(batch_axis, 0).reshape(len(point), -1)
    stubbed = _stubbed(graph, point.device)
    rows = max(1, 2**21 // stubbed.entries)
    for points, outputs in zip(point.split(rows), observed.split(rows), strict=True):
        values = node_values(stubbed, points.reshape(len(points), -1).double())
        probe = _Probe(outputs.double(), stubbed, values)
        if not _is_close(probe) and _unexplained([probe]) is not None:
            return False
    return True


def _scattered_points(inputs: Box, dtype: torch.dtype) -> Tensor:
    """Two points of the box, on opposite sides of its centre. They use no global random state."""
    lower, upper = inputs
    shares = torch.rand(lower.shape, dtype=lower.dtype, generator=torch.Generator().manual_seed(0))
    # Away from the centre, where the model was traced.
    shares = torch.where(shares < 0.5, shares / 2, 0.5 + shares / 2).to(lower.device)
    shares = torch.stack([shares, 1 - shares])
    return (lower * shares + upper * (1 - shares)).to(dtype)


def _probe_times(recording: Recording) -> tuple[ProbeTimes, ProbeTimes]:
    """A time in each piece, and those of them at which no rounding can change the piece."""
    alike = defaultdict[tuple[float, float], list[Solve]](list)
    times = defaultdict[tuple[float, float], set[float]](set)
    for solve, fields in _with_fields(recording):
        if solve.is_switched:
            span = solve.times[0], solve.times[-1]
            edges = [*(solve.times[field.first] for field in fields), span[1]]
            alike[span].append(solve)
            times[span].update(map(probe_time, pairwise(edges)))
    # The trace ended in the last piece. A model that reads what its field has left behind shows
    # that if these calls end in the first.
    in_pieces = {span: sorted(each, reverse=True) for span, each in times.items()}
    return in_pieces, {
        span: [time for time in each if all(s.is_plainly_in_a_piece(time) for s in alike[span])]
        for span, each in in_pieces.items()
    }


def _with_fields(recording: Recording) -> Iterator[tuple[Solve, tuple[TracedField, ...]]]:
    solves = [s for s in recording.graph.solves if s.semantics == "flow" and len(s.times) > 1]
    return zip(solves, recording.fields, strict=True)


def _require_purity(model: Model, point: Tensor, places: list[Slot], times: ProbeTimes) -> bool:
    """Returns whether a field may keep a state of another kind than a count.

    Each field is tried on its own too: the model may reset its count before a solve.
    """
    solves = StubbedSolves(with_purity=True, probe_times=times)
    with intercepting(solves):
        _call(partial(require_pure_model, model, places=places), point)
    return solves.field_may_keep_state


def _without_copies(recording: Recording, loop: ClosedLoop, x: Tensor) -> Tensor:
    """The periods that were traced. The others were seen to change nothing that the loop holds."""
    return run_periods(loop, x, range(TRACED if recording.copied_loops.get(loop) else loop.steps))


def _run_stubbed(model: Model, point: Tensor, times: ProbeTimes | None = None) -> list[Tensor]:
    """The model's flat output, then the value of each adaptive solve's field at its probes."""
    solves = StubbedSolves(probe_times=times)
    with intercepting(solves):
        output = torch.cat([part.reshape(-1) for part in output_tensors(_call(model, point))])
    return [output, *(derivative.reshape(-1) for derivative in solves.derivatives)]


def _call(model: Model, point: Tensor) -> object:
    try:
        with steered():
            return model(point.clone())
    except TorchNODEVError:
        raise
    except Exception as error:
        raise model_failure(error, point) from error


def _located_at_store(
    refusal: Refusal, model: Model, point: Tensor, writes: Writes
) -> UnsupportedModelError:
    """The error with the first line that changes the model, or else the model's own first line."""
    writes.undo()
    held = [slot.value for slot in writes.snapshot.slots if isinstance(slot.value, Tensor)]
    tensors = [tensor for tensor in held if not tensor.is_inference()]
    versions = [tensor._version for tensor in tensors]

    def has_stored() -> bool:
        return writes.snapshot.has_changed() or versions != [tensor._version for tensor in tensors]

    lines = count()
    call = partial(_run_stubbed, model, point)
    stack = stack_where(call, has_stored, only_users_code=True)
    stack = stack or stack_where(call, lambda: next(lines) > 1, only_users_code=True)
    return refusal.located(stack=stack or ())


def _stubbed(graph: Graph, device: torch.device) -> Graph:
    """The graph with each flow replaced by what a stubbed solve does, and with no checks."""
    nodes = list(without_checks(graph).nodes)
    for solve in graph.solves:
        outputs = set(solve.output_times or solve.times)
        for state in solve.states[1:] if solve.semantics == "flow" else ():
            flow = nodes[state]
            assert isinstance(flow, Flow)
            ones = torch.ones(flow.size, dtype=torch.float64, device=device)
            drift = ones * DRIFT * (flow.end in outputs)
            nodes[state] = Affine(flow.size, (Term(flow.source, Diagonal(ones)),), drift)
    return replace(graph, nodes=tuple(nodes))


def _probes(
    recording: Recording, points: Tensor, observed: list[Tensor], times: ProbeTimes
) -> Iterator[_Probe]:
    graph = _stubbed(recording.graph, points.device)
    values = node_values(graph, points)
    yield _Probe(observed[0], graph, values)
    # Solves that share a field share one evaluation of it.
    alike = defaultdict[tuple[Graph, int], list[tuple[int, Tensor, Tensor]]](list)
    derivatives = iter(observed[1:])
    for solve, fields in _with_fields(recording):
        size = solve.size
        for time in times_to_probe(solve.times, times):
            place = solve.stretch_at(time)
            field = next(each for each in reversed(fields) if each.first <= place)
            (start,) = graph.nodes[solve.states[field.first + 1]].sources
            state = values[start].clone()
            state[:, :size] = values[solve.states[0]][:, :size] + probe_state(state.new_zeros(size))
            if field.is_timed:
                state[:, size] = time
            alike[field.graph, size].append((start, state, next(derivatives)))
    for (shared, _), calls in alike.items():
        starts, states, slopes = zip(*calls, strict=True)
        plain = without_checks(shared)
        yield _Probe(torch.cat(slopes), plain, node_values(plain, torch.cat(states)), starts)


def _is_close(probe: _Probe, share: float | None = None) -> bool:
    sizes = probe.observed.abs()
    allowed = (share or _CLOSE[probe.graph.dtype]) * (sizes + sizes.mean(1, keepdim=True))
    return bool((probe.gap() - allowed).max() <= 0)


def _unexplained(probes: list[_Probe]) -> _Probe | None:
    """A probe whose difference is too large for rounding. The first is the model's output."""
    for estimate in (rounding_noise, sampled_noise):
        noise = estimate(probes[0].graph, probes[0].values, None)
        for probe in probes:
            own = noise
            if probe.starts:
                at_starts = torch.cat([noise[start] for start in probe.starts])
                own = estimate(probe.graph, probe.values, at_starts)
            if not _is_explained(probe, own):
                return probe
        # The first estimate is quick, but in a deep graph it explains any difference.
        if all(_is_close(probe, _SMALL) for probe in probes):
            break
    return None


def _is_explained(probe: _Probe, noise: list[Tensor]) -> bool:
    """NaN and overflow, in the model or the graph, are no evidence of a difference."""
    allowed = noise[probe.graph.output][:, : probe.observed.shape[1]]
    gap = probe.gap()
    return not ((gap > 4 * allowed) & gap.isfinite()).any()
