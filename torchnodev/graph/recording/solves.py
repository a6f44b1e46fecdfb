"""Records the model's ODE solves: as flows, or as the arithmetic of their fixed steps."""

import math
from dataclasses import replace
from typing import NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.libraries.calls import SolverCall, in_state_shape
from torchnodev.graph.nodes import NO_LAG, Graph, Semantics, Solve
from torchnodev.graph.reachable import Slot, address
from torchnodev.graph.recording import gradients
from torchnodev.graph.recording.break_points import Instant
from torchnodev.graph.recording.leftovers import Leftovers
from torchnodev.graph.recording.memory import unwrapped
from torchnodev.graph.recording.pieces import Piece, Span, add_flows, spans
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.recording.scopes import FieldScope
from torchnodev.graph.recording.stubs import (
    depends_on_input,
    probe_state,
    probe_time,
    real_solution,
    stub_solution,
)
from torchnodev.graph.refusals import TIMES_VARY, Refusal

_MAX_STEPS = 50_000
_MAX_PIECES = 5000


class TracedField(NamedTuple):
    """A field, or one piece of it."""

    graph: Graph
    # Whether the entry after the user's state is the time.
    is_timed: bool
    # The place in its solve's times at which it starts to hold.
    first: int


class RecordedSolves:
    """With `at_probes`, fields are traced at the points where they are otherwise checked."""

    def __init__(self, recorder: Recorder, at_probes: bool) -> None:
        self.solves: list[Solve] = []
        # The pieces of each solve that has a flow, in order.
        self.fields: list[tuple[TracedField, ...]] = []
        self._recorder, self._builder = recorder, recorder.builder
        self._at_probes = at_probes
        self._shared: dict[str, Graph] = {}
        self._first_field: Graph | None = None
        self._is_stepping = False
        self._varying: set[int] = set()
        self.has_constant_flow = False
        # The places in which the pieces of a field have left different values.
        self.leftovers: list[Slot] = []

    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        # `odeint_adjoint` turns gradients off, which would cut computed weights from parameters.
        is_linked = self._builder.differentiable or torch.is_grad_enabled()
        try:
            if call.start.dtype not in (torch.float32, torch.float64):
                raise Refusal(f"its state is {call.start.dtype}", "Use float32 or float64.")
            with self._recorder.unobserved():
                if self._recorder.read(unwrapped(times)) is not None:
                    raise Refusal(*TIMES_VARY)
            with torch.set_grad_enabled(is_linked):
                return (self._steps if call.run_steps else self._flow)(call, times)
        except Refusal as refusal:
            self.refuse(refusal)

    def refuse(self, refusal: Refusal) -> NoReturn:
        self._recorder.refuse(refusal, "odeint")

    @property
    def _is_inside_field(self) -> bool:
        return self._is_stepping or self._recorder.scope is not None

    def _steps(self, call: SolverCall, times: Tensor) -> Tensor:
        assert call.run_steps is not None
        # Inside another ODE's field, these steps are only a part of that field's arithmetic.
        if self._is_inside_field:
            return call.run_steps(times, lambda time, state: None)
        instants, states = [], []
        with self._recorder.unobserved():
            _require_few_steps(_planned_steps(times, call.step_size))

        def on_step(time: Tensor, state: Tensor) -> None:
            with self._recorder.unobserved():
                instants.append(unwrapped(time).item())
                states.append(self._builder.node(self._recorder.symbols(unwrapped(state))))
                _require_few_steps(len(instants) - 1)

        self._is_stepping = True
        try:
            solution = call.run_steps(times, on_step)
        finally:
            self._is_stepping = False
        on_step(times[-1], solution[-1])
        with self._recorder.unobserved():
            states = self._of_one_size(states)
        self._record("solver", call, instants, states, self._builder.nodes[states[0]].size)
        return solution

    def _of_one_size(self, states: list[int]) -> list[int]:
        """Under `vmap`, all solves of the batch may share their start."""
        builder = self._builder
        size = max(builder.nodes[state].size for state in states)
        return [
            state
            if builder.nodes[state].size == size
            else builder.node(np.resize(builder.entries(state), size))
            for state in states
        ]

    def _flow(self, call: SolverCall, times: Tensor) -> Tensor:
        recorder, builder = self._recorder, self._builder
        if self._is_inside_field:
            raise Refusal(
                "an ODE's field runs an adaptive solve of its own",
                "Give the inner solve a fixed-step method such as rk4.",
            )
        # Under `torch.func`, not even the start and the times can be read.
        gradients.refusing_derivatives(self, call.start, [])
        with recorder.unobserved():
            instants = times.tolist()
            if not all(math.isfinite(instant) for instant in instants):
                raise Refusal("the times of a solve are not finite", "Solve over finite times.")
            start = recorder.symbols(call.start)
            builder.require_room(len(instants) * start.size)
        pieces = self._pieces(call, instants) if len(instants) > 1 else []
        with recorder.unobserved():
            chain = list(spans(self._joined(pieces), instants))
        # Hashing a field lets the recorder see again, so the rest has a block of its own.
        with recorder.unobserved():
            states = add_flows(builder, start, chain) or [builder.node(start)]
            marks = [instants[0], *(span.end for span in chain)]
            at = dict(zip(marks, states, strict=True))
            rows = [builder.entries(at[time])[: start.size] for time in instants[1:]]
            solution = stub_solution(call.start, len(instants))
            if chain and not depends_on_input(builder.nodes, states[-1], self._varying):
                self.has_constant_flow = True
                if (real := real_solution(call, times)) is not None:
                    solution = torch.cat([solution[:1], real[1:]])
            recorder.memory.create(
                solution, np.array([start.ravel(), *rows]).reshape(solution.shape)
            )
        if chain:
            self.fields.append(_traced_fields(chain))
        self._record("flow", call, marks, states, start.size)
        if len(pieces) > 1 or any(piece.has_switched for piece in pieces):
            lags = *(span.lag for span in chain), NO_LAG
            self.solves[-1] = replace(self.solves[-1], output_times=tuple(instants), lags=lags)
        sources = [call.start, times, *(piece.value for piece in pieces)]
        return gradients.refusing_derivatives(self, solution, sources)

    def _pieces(
        self, call: SolverCall, instants: list[float], earlier: Tensor | None = None
    ) -> list[Piece]:
        """`earlier` is the value of an earlier call, on which a solver's next state depends."""
        pieces = [self._piece(call, instants, Instant.at(instants[0]), earlier)]
        leftovers = Leftovers(call.field)
        while True:
            if (begin := pieces[-1].end) is not None or len(pieces) > 1:
                with self._recorder.unobserved():
                    leftovers.note()
            if begin is None:
                break
            if len(pieces) == _MAX_PIECES:
                raise Refusal(
                    f"its field switches with t more often than the limit of {_MAX_PIECES:,}",
                    "Solve over a shorter time, or use a smooth signal or fixed steps.",
                )
            pieces.append(self._piece(call, instants, begin, earlier))
        self.leftovers += leftovers.places
        return pieces

    def _piece(
        self, call: SolverCall, instants: list[float], begin: Instant, earlier: Tensor | None
    ) -> Piece:
        recorder = self._recorder
        with recorder.unobserved():
            scope = FieldScope(self._builder, call.start.shape, begin, instants[-1])
            state = probe_state(call.start) if self._at_probes else call.start.detach().clone()
            time = state.new_tensor(
                probe_time(instants) if self._at_probes else float(begin.latest)
            )
            state.requires_grad_(call.needs_gradients)
            recorder.memory.create(state, scope.state)
            recorder.memory.create(time, scope.time)
            scope.arguments.update((address(state), address(time)))
        recorder.scope = scope
        try:
            if earlier is not None:
                state = gradients.refusing_derivatives(self, state, [call.start, earlier])
            value = call.field(time, state)
            with recorder.unobserved():
                derivative = recorder.symbols(in_state_shape(value, state))
                field = scope.finish(derivative, state.dtype)
        finally:
            recorder.leave_field()
        return Piece(*field, begin, scope.break_point.end, scope.break_point.has_switched, value)

    def _joined(self, pieces: list[Piece]) -> list[Piece]:
        """With equal fields shared, and neighbours that do the same made one piece."""
        joined: list[Piece] = []
        for piece in pieces:
            piece = piece._replace(field=self._share(piece.field))
            if joined and joined[-1].does_the_same(piece):
                piece = joined.pop()._replace(end=piece.end)
            joined.append(piece)
        return joined

    def _share(self, field: Graph) -> Graph:
        """An equal field that was recorded earlier, if there is one."""
        if self._builder.differentiable:
            return field
        # Most models have one field, and are spared its hash.
        self._first_field = self._first_field or field
        if field is self._first_field:
            return field
        if not self._shared:
            self._shared[fingerprint(self._first_field)] = self._first_field
        return self._shared.setdefault(fingerprint(field), field)

    def _record(
        self,
        semantics: Semantics,
        call: SolverCall,
        times: list[float],
        states: list[int],
        size: int,
    ) -> None:
        with self._recorder.unobserved():
            solver = call.method, _loosest(call.rtol), _loosest(call.atol)
        solve = Solve(semantics, tuple(times), tuple(states), size, call.backwards, *solver)
        self.solves.append(solve)


def _traced_fields(chain: list[Span]) -> tuple[TracedField, ...]:
    return tuple(
        TracedField(span.piece.field, span.piece.is_timed, place)
        for place, span in enumerate(chain)
        if not place or span.piece is not chain[place - 1].piece
    )


def _loosest(tolerance: float | Tensor) -> float:
    return float(torch.as_tensor(tolerance, dtype=torch.float64).max())


def _planned_steps(times: Tensor, step_size: float | Tensor | None) -> float:
    """It allows an early refusal, where tracing up to the limit would take long."""
    times = unwrapped(times)
    if step_size is None:
        return len(times) - 1
    return float((times[-1] - times[0]) / torch.as_tensor(step_size).abs().max())


def _require_few_steps(count: float) -> None:
    if count > _MAX_STEPS + 1:
        raise Refusal(
            f"a solve takes more fixed steps than the limit of {_MAX_STEPS:,}",
            "Use longer steps, or an adaptive solver such as dopri5.",
        )
