"""Sees every operation that the model dispatches, and hands those on traced values to a rule."""

import traceback
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor
from torch._ops import OpOverload
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from torchnodev.errors import UnsupportedModelError
from torchnodev.graph import operations
from torchnodev.graph.builder import Builder, Symbols, nodes_of
from torchnodev.graph.operations import comparisons
from torchnodev.graph.reachable import address
from torchnodev.graph.recording.branches import Branches, drop_checks, require_finite
from torchnodev.graph.recording.memory import Memory, overlap_in_part
from torchnodev.graph.recording.outcomes import is_decision
from torchnodev.graph.recording.scopes import FieldScope
from torchnodev.graph.recording.switches import PieceConstant
from torchnodev.graph.refusals import Refusal
from torchnodev.graph.snapshot import Writes
from torchnodev.graph.time_limit import check_time

_COMPOSITE = torch._C.DispatchKey.CompositeImplicitAutograd
_FLOATS = torch.float32, torch.float64
_COUNTS = {torch.bool, torch.int32, torch.int64}
# Torch raises an error where their matrix is singular or not definite, and a model may catch it.
_FALLIBLE = frozenset({"linalg_cholesky_ex", "linalg_inv_ex", "_linalg_solve_ex"})
_CAUGHT_FAILURE = Refusal(
    "it catches the failure of a factorisation whose matrix depends on the input",
    "Keep the matrix regular over the box, or branch on the info of torch.linalg.cholesky_ex.",
)


class _Operation(NamedTuple):
    name: str
    # An operation in place has the rule of its plain form.
    plain: str
    rule: Callable[..., Any]
    is_composite: bool
    is_view: bool
    is_random: bool
    reads_values: bool
    # The places and names of the arguments that it writes to.
    written: tuple[tuple[int, str], ...]


@cache
def _describe(func: OpOverload) -> _Operation:
    name = func.overloadpacket.__name__ if func.namespace == "aten" else func.name()
    plain = name[:-1] if name.endswith("_") and not name.endswith("__") else name
    written = tuple(
        (place, argument.name)
        for place, argument in enumerate(func._schema.arguments)
        if argument.alias_info is not None and argument.alias_info.is_write
    )
    return _Operation(
        name,
        plain,
        operations.rule_for(plain),
        torch._C._dispatch_has_kernel(func.name())
        and torch._C._dispatch_has_kernel_for_dispatch_key(func.name(), _COMPOSITE),
        plain in operations.VIEWS,
        torch.Tag.nondeterministic_seeded in func.tags,
        plain not in operations.FACTORIES,
        written,
    )


class _Unobserved:
    """A context for our own work on tensors: no mode sees it, and autograd does if it should."""

    def __init__(self, keys: tuple[Any, Any], differentiable: bool) -> None:
        self._keys = torch._C._ForceDispatchKeyGuard(*keys)
        self._functions = torch._C.DisableTorchFunction()
        self._gradients = differentiable

    def __enter__(self) -> None:
        self._keys.__enter__()
        self._functions.__enter__()
        self._had_gradients = torch.is_grad_enabled()
        torch._C._set_grad_enabled(self._gradients)

    def __exit__(self, *error: Any) -> None:
        torch._C._set_grad_enabled(self._had_gradients)
        self._functions.__exit__(*error)
        self._keys.__exit__(*error)


class Recorder(TorchDispatchMode):
    def __init__(self, builder: Builder, writes: Writes) -> None:
        super().__init__()
        self.builder = builder
        self.memory = Memory(builder)
        self.branches = Branches(builder)
        # The first refusal is kept, since the model may catch it.
        self.refusal: UnsupportedModelError | None = None
        # The refusal for a model that goes on after one of the `_FALLIBLE` operations has failed.
        self.failure: UnsupportedModelError | None = None
        self.scope: FieldScope | None = None
        # Whether a field has written to, or differentiated by, a tensor that outlasts its call.
        self.field_reaches_out = False
        # If a dict, what earlier calls left behind may be read, and it notes where, by node.
        self.expired_reads: dict[int, traceback.StackSummary] | None = None
        self._expired: set[int] = set()
        self._writes = writes
        self._keys = (
            torch._C._dispatch_tls_local_include_set(),
            torch._C._dispatch_tls_local_exclude_set(),
        )

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise torch imports its compiler at the first operation, which takes seconds.
        return False

    def unobserved(self) -> _Unobserved:
        return _Unobserved(self._keys, self.builder.differentiable)

    def refuse(self, refusal: Refusal, operation: str | None = None) -> NoReturn:
        self.refusal = self.refusal or refusal.located(operation)
        raise self.refusal from refusal.__cause__

    def leave_field(self) -> None:
        assert self.scope is not None
        self.expire(range(self.scope.first, len(self.builder.nodes)))
        drop_checks(self.builder, self.scope.first)
        self.scope = None

    def expire(self, nodes: Iterable[int]) -> None:
        """Marks nodes as belonging to a call that is over."""
        self._expired.update(nodes)

    def note_use(self, tensor: Tensor) -> None:
        """Notes a write to the tensor, or a gradient with respect to it."""
        if self.scope is not None:
            place = address(tensor)
            if place not in self.scope.results and place not in self.scope.arguments:
                self.field_reaches_out = True

    def read(self, tensor: Tensor) -> Symbols | None:
        """The tensor's symbols, or None if it does not depend on the input."""
        symbols = self.memory.read(tensor)
        if symbols is None:
            return None
        nodes = [node for node in nodes_of(symbols) if not self.builder.is_constant(node)]
        if not nodes:
            return None
        if not self._expired.isdisjoint(nodes):
            if self.expired_reads is None:
                raise Refusal(
                    "it uses a value that an earlier call of an ODE's field left behind",
                    "Compute it from the solution, or make it a part of the state.",
                )
            stack = traceback.extract_stack()
            self.expired_reads.update(dict.fromkeys(self._expired.intersection(nodes), stack))
        if self.scope is not None and nodes[0] < self.scope.first:
            return self.scope.capture(symbols, [node for node in nodes if node < self.scope.first])
        return symbols

    def symbols(self, tensor: Tensor) -> Symbols:
        symbols = self.read(tensor)
        return self.builder.symbols(tensor) if symbols is None else symbols.copy()

    def __torch_dispatch__(
        self, func: OpOverload, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        check_time()
        operation, kwargs = _describe(func), kwargs or {}
        if operation.is_composite:
            # These arrive whole only if the model turns on inference mode.
            with self:
                return func._op_dk(_COMPOSITE, *args, **kwargs)
        if operation.is_view:
            return func(*args, **kwargs)
        try:
            targets, outcome = [], None
            is_touched = operation.reads_values and self._touches((*args, *kwargs.values()))
            if is_touched or operation.written or operation.is_random:
                with self.unobserved():
                    targets = self._prepare_writes(operation, args, kwargs)
                    if is_touched:
                        outcome = self._apply_rule(operation, args, kwargs, targets)
            if operation.plain in comparisons.DECISIONS:
                return self._decide(func, operation, args, kwargs, outcome)
            # This comes second as it may overwrite constants, and its errors are the model's own.
            result = func(*args, **kwargs)
            results = result if isinstance(result, tuple | list) else (result,)
            if outcome is not None:
                with self.unobserved():
                    self._store(results, outcome, operation, args, in_place=bool(targets))
            if not targets:
                self._writes.note_new(results)
                if self.scope is not None:
                    self.scope.results.update(address(r) for r in results if isinstance(r, Tensor))
        except Refusal as refusal:
            self.refuse(refusal, operation.name)
        except torch.linalg.LinAlgError:
            if self._touches(args):
                self.failure = _CAUGHT_FAILURE.located()
            raise
        return result

    def _decide(
        self, func: OpOverload, operation: _Operation, args: Any, kwargs: Any, mask: Any
    ) -> Any:
        """Runs an operation that takes a value out of torch, or asserts it."""
        is_assertion = operation.plain == "_assert_async"
        result = None if is_assertion and mask is not None else func(*args, **kwargs)
        if isinstance(mask, Exception):
            raise Refusal(f"this form of it is not supported ({mask})") from mask
        with self.unobserved():
            if is_assertion and mask is not None:
                self.branches.require(mask, True)
            elif is_decision(operation.plain, args):
                return self.branches.follow(mask, bool(result))
        return result

    def _touches(self, values: Any) -> bool:
        for value in values:
            if isinstance(value, Tensor):
                if self.memory.holds(value):
                    return True
            elif isinstance(value, list | tuple) and self._touches(value):
                return True
        return False

    def _prepare_writes(self, operation: _Operation, args: Any, kwargs: Any) -> list[Tensor]:
        switch = operations.RANDOM_SWITCHES.get(operation.name)
        if operation.is_random and (switch is None or any(args[switch : switch + 1])):
            raise Refusal(
                "it draws random numbers",
                "Put its modules in eval mode, and make any noise a part of the input.",
            )
        targets: list[Tensor] = []
        for place, name in operation.written:
            value = args[place] if place < len(args) else kwargs.get(name)
            targets += [value] if isinstance(value, Tensor) else value or []
        for target in targets:
            if self.scope is not None and self._outlives_field(target, self.scope):
                raise Refusal(
                    "an ODE's field overwrites its state, or a value from outside",
                    "Use the operation's plain form (inplace=False), or clone the tensor first.",
                )
            self._writes.note_write(target)
            self.note_use(target)
        return targets

    def _outlives_field(self, target: Tensor, scope: FieldScope) -> bool:
        if address(target) in scope.arguments:
            return True
        symbols = self.memory.read(target)
        return symbols is not None and any(
            node < scope.first and node not in self._expired and not self.builder.is_constant(node)
            for node in nodes_of(symbols)
        )

    def _apply_rule(
        self, operation: _Operation, args: Any, kwargs: Any, targets: list[Tensor]
    ) -> Any:
        """The results' symbols; None if they are constants; the exception if the rule fails."""
        is_traced = any(self.memory.holds(target) and target.numel() for target in targets)

        def convert(value: Any) -> Any:
            nonlocal is_traced
            if isinstance(value, Tensor):
                symbols = self.read(value)
                if symbols is not None:
                    is_traced = True
                    _require_no_overlap(targets, value)
                    return symbols
            elif isinstance(value, list | tuple):
                return [convert(item) for item in value]
            return value

        # What is wholly overwritten is not read: it may be left over from another field.
        unread = int(operation.name in ("copy_", "fill_", "zero_"))
        operands = [*args[:unread], *(convert(value) for value in args[unread:])]
        options = {name: convert(value) for name, value in kwargs.items() if name != "out"}
        if not is_traced:
            return None
        self.builder.is_in_field = self.scope is not None
        try:
            if self.scope is not None:
                switched = self.scope.switches.follow(operation.name, operands, options)
                if switched is not None:
                    return switched
            return _record(self.builder, operation, operands, options, args)
        except (Refusal, MemoryError):
            raise
        except Exception as error:
            # Most likely the arguments are wrong, and torch is about to say how.
            return error

    def _store(
        self, results: Any, outcome: Any, operation: _Operation, args: Any, in_place: bool
    ) -> None:
        if all(isinstance(result, Tensor) and not result.numel() for result in results):
            return
        if isinstance(outcome, Exception):
            raise Refusal(f"this form of it is not supported ({outcome})") from outcome
        if isinstance(outcome, PieceConstant):
            outcome.overwrite(results[0])
            if self.memory.holds(results[0]):
                self.memory.write(results[0], self.builder.symbols(results[0]))
            return
        outcomes = outcome if isinstance(outcome, tuple) else (outcome,)
        for place, result in enumerate(results):
            symbols = outcomes[place] if place < len(outcomes) else None
            if result is None:  # A gradient that autograd has not asked for.
                continue
            if symbols is None:
                scope, values = self.scope, outcomes[0]
                is_of_time = scope and values is not None and scope.break_point.is_of_time(values)
                self.memory.create(result, None, bool(is_of_time))
                continue
            if result.dtype not in _FLOATS and not _is_exact(operation.plain, args, result.dtype):
                raise Refusal(
                    f"it casts a value that depends on the input to {result.dtype}",
                    "Compute in float32 or float64.",
                )
            if np.shape(symbols) != result.shape:
                raise Refusal("this form of it is not supported")
            if in_place or self.memory.holds(result):
                self.memory.write(result, symbols)
            else:
                self.memory.create(result, symbols)


def _record(
    builder: Builder, operation: _Operation, operands: list[Any], options: dict[str, Any], args: Any
) -> Any:
    name = operation.plain
    if name in comparisons.ON_MASKS and _are_masks(args):
        return comparisons.ON_MASKS[name](builder, *operands, **options, given=args)
    if name == "_to_copy" and options.get("dtype") == torch.bool:
        return comparisons.truth(builder, operands[0], args[0])
    if name in operations.WITH_GIVEN:
        options = {**options, "given": args}
    result = operation.rule(builder, *operands, **options)
    if name in _FALLIBLE and isinstance(operands[0], np.ndarray):
        # The solution, or Cholesky's status, has a bound only where torch raises no error.
        require_finite(builder, result[-1] if isinstance(result, tuple) else result)
    return result


def _are_masks(args: Any) -> bool:
    return all(isinstance(arg, bool) or getattr(arg, "dtype", None) == torch.bool for arg in args)


def _is_exact(name: str, args: Any, dtype: torch.dtype) -> bool:
    """Whether a mask or a count of this dtype holds just the numbers that its rule gave."""
    if name in comparisons.RULES or name == "linalg_cholesky_ex":
        return True
    if name == "_to_copy" and dtype == torch.bool:
        return True
    if name in comparisons.ON_MASKS and _are_masks(args):
        return True
    # The other arguments of a move are indices and sizes.
    values = tree_leaves(args[:1] if name in operations.MOVES else args)
    dtypes = {value.dtype for value in values if isinstance(value, Tensor)}
    if dtype == torch.bool:
        return name in operations.KEEP_MASKS and dtypes == {torch.bool}
    return name in operations.KEEP_COUNTS and dtypes | {dtype} <= _COUNTS


def _require_no_overlap(targets: list[Tensor], source: Tensor) -> None:
    """Torch notices only some overlaps. In the others it reads entries that it has just written."""
    if any(target is not source and overlap_in_part(target, source) for target in targets):
        raise Refusal(
            "it writes to memory that it also reads, so its result depends on torch's own order",
            "Clone what it reads first.",
        )
