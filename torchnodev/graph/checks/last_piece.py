"""Refuses a model that reads, after a solve, what the last piece of its field has left behind.

The model is recorded once more, and between its solves such values cannot be read.
"""

import traceback

import numpy as np
import torch
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.graph.builder import Builder
from torchnodev.graph.checks.purity import unreadable_count
from torchnodev.graph.libraries.calls import SolverCall
from torchnodev.graph.reachable import Slot
from torchnodev.graph.recording.disturbances import RecordedDisturbances
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.recording.run import Model, record_call
from torchnodev.graph.recording.solves import RecordedSolves
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.snapshot import Writes

_READS_LAST_PIECE = Refusal(
    "it reads a value that an ODE's field stores, and that changes from call to call with t",
    "After a solve, that depends on where the solver called the field last. Compute the value "
    "from the solve's times instead.",
)


def require_unread_leftovers(model: Model, point: Tensor, writes: Writes, gradients: bool) -> None:
    recorder = Recorder(Builder(point.device, gradients), writes)
    solves = _HidingSolves(recorder)
    try:
        with torch.set_grad_enabled(gradients):
            record_call(model, point, recorder, solves, RecordedDisturbances(recorder))
    except SpecificationError as error:
        # The same call has succeeded with nothing hidden.
        stack = traceback.extract_tb((error.__cause__ or error).__traceback__)
        raise _READS_LAST_PIECE.located(stack=stack) from None
    finally:
        solves.put_back(object)


class _HidingSolves(RecordedSolves):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__(recorder, at_probes=False)
        self._stand_in = unreadable_count()
        self._hidden: list[tuple[Slot, object]] = []  # Each place with its true value.

    def solve(self, call: SolverCall, times: Tensor) -> Tensor:
        if self._is_inside_field:
            return super().solve(call, times)
        # A field may write to these in place again.
        buffers = self.put_back(Tensor, np.ndarray)
        solution = super().solve(call, times)
        for place in (*buffers, *self.leftovers):
            if (value := place.get(self._stand_in)) is not self._stand_in:
                self._hidden.append((place, value))
                place.set(self._stand_in)
        self.leftovers.clear()
        return solution

    def put_back(self, *kinds: type) -> list[Slot]:
        """Gives the places whose values were of these kinds, and had not been replaced since."""
        hidden, self._hidden, places = self._hidden, [], []
        for place, value in reversed(hidden):
            if place.get() is not self._stand_in:
                continue
            if isinstance(value, kinds):
                place.set(value)
                places.append(place)
            else:
                self._hidden.insert(0, (place, value))
        return places
