"""Catches the ways out of a tensor that dispatch no operation."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchnodev.graph.recording.memory import unwrapped
from torchnodev.graph.recording.recorder import Recorder
from torchnodev.graph.recording.time_numbers import TimeNumber
from torchnodev.graph.refusals import BRANCH_HINT, LEAK_HINT, Refusal

_READERS = (
    *("item", "tolist", "numpy", "__array__", "__dlpack__", "__reduce_ex__", "__deepcopy__"),
    *("__bool__", "__float__", "__int__", "__index__", "__complex__"),
    *("data_ptr", "storage", "untyped_storage", "apply_", "map_", "map2_", "share_memory_"),
)
_LEAKS: dict[Any, str] = {getattr(Tensor, name): name for name in _READERS}
# The outcome of these on a value of t alone holds for a whole piece of time.
_WHOLE: dict[Any, torch.dtype] = {Tensor.__bool__: torch.bool, Tensor.__int__: torch.int64}
_SET_DATA = Tensor.data.__set__  # type: ignore[attr-defined]
# These copy a tensor by an operation, but read a list of tensors as numbers.
_CONSTRUCTORS = {torch.tensor, torch.as_tensor, torch.asarray, Tensor.new_tensor, Tensor.new}
_TIME_LEAK = (
    "a value that depends on t leaves torch",
    "As a Python float or an array it would be taken for a constant: keep it a tensor. You can "
    "branch on that, index with int(t) or torch.searchsorted, and use torch.floor and torch.sin.",
)


class LeakGuard(TorchFunctionMode):
    def __init__(self, recorder: Recorder) -> None:
        super().__init__()
        self._recorder = recorder

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        if func is Tensor.item and args[0].numel() == 1 and self._is_of_time(args[0]):
            number = args[0].detach().reshape(()).to(torch.float64, copy=True)
            return TimeNumber(number, partial(self._recorder.refuse, Refusal(*_TIME_LEAK)))
        if func in _WHOLE and self._is_of_time(args[0]):
            args = (args[0].to(_WHOLE[func]),)
        if func is Tensor.__bool__ and self._recorder.memory.holds(unwrapped(args[0])):
            # The recorder follows a branch on a mask, and a number is true unless it is 0.
            return func(args[0] if args[0].dtype == torch.bool else args[0] != 0)
        if func is Tensor.item and args[0].dtype == torch.bool:
            return func(*args)
        if func in _LEAKS:
            self._require_constant(args, _LEAKS[func])
        elif func in _CONSTRUCTORS:
            lists = [value for value in (*args, *kwargs.values()) if not isinstance(value, Tensor)]
            self._require_constant(lists, func.__name__)
        elif func == _SET_DATA:
            self._require_constant(args[1:], "Tensor.data = …")
        elif func is torch.autograd.grad:
            for source in args[1]:
                if isinstance(source, Tensor):
                    self._recorder.note_use(source)
        elif func is torch.lstm:
            # oneDNN would run the whole layer as one operation.
            with torch.backends.mkldnn.flags(enabled=False, allow_tf32=None):
                return func(*args, **kwargs)
        elif func is torch.nn.functional.instance_norm and kwargs["use_input_stats"]:
            # Torch runs it as a batch norm in training mode, which is refused.
            weights = kwargs["weight"], kwargs["bias"]
            return torch.group_norm(args[0], args[0].shape[1], *weights, kwargs["eps"])
        return func(*args, **kwargs)

    def _is_of_time(self, value: Tensor) -> bool:
        scope = self._recorder.scope
        if scope is None or not self._recorder.memory.holds(value := unwrapped(value)):
            return False
        try:
            symbols = self._recorder.read(value)
        except Refusal as refusal:
            self._recorder.refuse(refusal)
        return symbols is not None and scope.break_point.is_of_time(symbols)

    def _require_constant(self, value: Any, name: str) -> None:
        if isinstance(value, list | tuple):
            for item in value:
                self._require_constant(item, name)
        elif isinstance(value, TimeNumber):
            self._recorder.refuse(Refusal(*_TIME_LEAK), name)
        elif isinstance(value, Tensor) and self._recorder.memory.holds(value := unwrapped(value)):
            try:
                # A number can be read from the constant part of a tensor; its memory cannot.
                if value.numel() > 1 or self._recorder.read(value) is not None or _shares(name):
                    if self._is_of_time(value):
                        raise Refusal(*_TIME_LEAK)
                    hint = BRANCH_HINT if name == "__bool__" else LEAK_HINT
                    raise Refusal("a value that depends on the input or on t leaves torch", hint)
            except Refusal as refusal:
                self._recorder.refuse(refusal, name)


def _shares(name: str) -> bool:
    return name not in ("item", "tolist", "tensor", "__bool__", "__float__", "__int__")
