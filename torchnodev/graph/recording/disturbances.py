"""Records each call of a `Disturbance` as a node that may take any value in its bounds."""

import math
from collections import defaultdict
from typing import cast

import torch
from torch import Tensor

from torchnodev.arithmetic.functions import ScalarFunction
from torchnodev.arithmetic.linear import Diagonal
from torchnodev.arithmetic.rounding import add_up
from torchnodev.graph.builder import Symbols
from torchnodev.graph.evaluation import node_value
from torchnodev.graph.nodes import Affine, Channel, Disturbed
from torchnodev.graph.pruning import ancestors
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.refusals import Refusal
from torchnodev.nn.disturbance import Calls, Disturbance, Time

_ANY_VALUE = ScalarFunction("disturbance")
_NO_TIME = (
    "a Disturbance is called with something other than one time",
    "Call it as w(t), with the field's t, a shift or multiple of it, or a number.",
)


class RecordedDisturbances:
    """Serves the disturbances that one call of a model reads."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder, self._builder = recorder, recorder.builder
        self.calls = Calls()
        self._read_in_fields: dict[tuple[int, ...], tuple[Channel, Symbols]] = {}

    def read(self, module: Disturbance, t: Time, centre: Tensor) -> Tensor:
        recorder = self._recorder
        try:
            with recorder.unobserved():
                if centre.dtype not in (torch.float32, torch.float64):
                    raise Refusal(f"its value is {centre.dtype}", "Use float32 or float64.")
                number, call = self.calls.note(module, t)
                channel = self._channel(number, module, centre, is_timed=t is not None)
                recorder.memory.create(centre, self._symbols(channel, call, t))
        except Refusal as refusal:
            recorder.refuse(refusal, "Disturbance")
        return centre

    def _channel(self, number: int, module: Disturbance, plain: Tensor, is_timed: bool) -> Channel:
        lower, upper, centre = map(self._builder.constant, (module.lower, module.upper, plain))
        # Measured from what a plain run gives, so that the model and its graph agree there.
        radius = torch.maximum(add_up(upper, -centre), add_up(centre, -lower))
        return Channel(number, is_timed, lower, upper, centre.flatten(), radius.flatten())

    def _symbols(self, channel: Channel, call: int, t: Time) -> Symbols:
        scope = self._recorder.scope
        if t is None:
            if scope is not None:
                raise Refusal("an ODE's field calls a Disturbance without a time", "Call w(t).")
            return self._node(channel, call, 0.0)
        time = self._recorder.read(t) if isinstance(t, Tensor) else None
        if time is None:
            return self._node(channel, 0, _constant_time(t))
        if scope is None or (time != time.item(0)).any():
            raise Refusal(*_NO_TIME)
        # One signal has one value at one time.
        key = channel.number, time.item(0), scope.first
        earlier, symbols = self._read_in_fields.get(key, (None, time))
        if earlier is None or not _has_same_bounds(earlier, channel):
            symbols = self._node(
                channel, 0, *self._offset_and_rate(time.ravel()[:1], scope.time_node)
            )
            self._read_in_fields[key] = channel, symbols
        return symbols

    def _node(self, channel: Channel, call: int, time: float, rate: float = 0.0) -> Symbols:
        builder, shape = self._builder, tuple(channel.lower.shape)
        size = math.prod(shape)
        builder.append(Affine(size, ()), shape)
        zeros = len(builder.nodes) - 1
        node = Disturbed(size, zeros, _ANY_VALUE, channel=channel, call=call, time=time, rate=rate)
        unit = builder.append(node, shape)
        return builder.mapped(shape, Diagonal(channel.radius), unit, channel.centre.view(shape))

    def _offset_and_rate(self, time: Symbols, time_node: int) -> tuple[float, float]:
        """The time as an affine function of the field's own. Only counterexamples rest on it."""
        builder = self._builder
        root = builder.node(time)
        ends = torch.tensor([[0.0], [1.0]], dtype=torch.float64, device=builder.device)
        values = defaultdict[int, Tensor](lambda: ends)
        for index in sorted(ancestors(builder.nodes, [root]) - {time_node}):
            if not isinstance(node := builder.nodes[index], Affine):
                raise Refusal(*_NO_TIME)
            values[index] = node_value(node, cast(list[Tensor], values))
        start, end = values[root][:, 0].tolist()
        if not math.isfinite(end - start):
            raise Refusal(*_NO_TIME)
        return start, end - start


def _constant_time(t: object) -> float:
    try:
        (time,) = set(torch.as_tensor(t, dtype=torch.float64).flatten().tolist())
    except (TypeError, ValueError, RuntimeError):
        raise Refusal(*_NO_TIME) from None
    if not math.isfinite(time):
        raise Refusal(*_NO_TIME)
    return float(time)


def _has_same_bounds(first: Channel, second: Channel) -> bool:
    return first.centre.equal(second.centre) and first.radius.equal(second.radius)
