"""Runs a model in eval mode, and leaves it as it was found."""

import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from torch import nn

from torchnodev.errors import SpecificationError
from torchnodev.graph.reachable import Slot, reachable
from torchnodev.graph.snapshot import Snapshot, Writes


def owner(model: object) -> nn.Module | None:
    """The module that the model is, or is a method of."""
    while isinstance(model, partial):
        model = model.func
    model = getattr(model, "__self__", model)
    return model if isinstance(model, nn.Module) else None


@contextmanager
def preserved(model: object, device: torch.device, gradients: bool) -> Iterator[Writes]:
    """A context for calls of the model: eval mode, no autocast, inference mode or compilation."""
    with ExitStack() as stack:
        if torch.is_inference_mode_enabled():
            stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.set_grad_enabled(gradients))
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if "torch._dynamo" in sys.modules:
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        # TorchScript would fuse operations into kernels that dispatch none of them.
        stack.enter_context(torch.jit.optimized_execution(False))
        places = reachable(model)
        for module in _modules_of(places.slots):
            stack.enter_context(_in_eval_mode(module))
        # The snapshot comes second, so that undoing a call leaves the model in eval mode.
        writes = Writes(Snapshot(places))
        stack.callback(writes.undo)
        yield writes


def _modules_of(places: list[Slot]) -> list[nn.Module]:
    """The modules that the model holds or names, but for those inside an earlier one."""
    roots, covered = [], set[int]()
    for _, _, value in places:
        if isinstance(value, nn.Module) and id(value) not in covered:
            roots.append(value)
            covered.update(map(id, value.modules()))
    return roots


@contextmanager
def _in_eval_mode(module: nn.Module) -> Iterator[None]:
    """Restores attributes too, since a module's own `train` may assign any."""
    modules = list(module.modules())
    for part in modules:
        if isinstance(part, nn.modules.lazy.LazyModuleMixin) and part.has_uninitialized_params():
            raise SpecificationError(
                f"The model's {type(part).__name__} has no weights yet. Call the model once first."
            )
    tables = [vars(part) for part in modules]
    tables += [part._buffers for part in modules if type(part._buffers) is dict]
    saved = [table.copy() for table in tables]
    modes = [part.training for part in modules]
    # `eval` is slow, and needed only where a mode is more than a plain attribute.
    is_custom = any(modes) and any(
        type(part).train is not nn.Module.train or "training" not in vars(part) for part in modules
    )
    try:
        if is_custom:
            module.eval()
        elif any(modes):
            for part in modules:
                vars(part)["training"] = False
        yield
    finally:
        if is_custom:
            module.train(modes[0])
            for part, mode in zip(modules, modes, strict=True):
                part.training = mode
        for table, content in zip(tables, saved, strict=True):
            table.update(content)
            for name in table.keys() - content.keys():
                del table[name]
