"""Takes over the ODE solves of this thread, in every library of solvers that is in use."""

import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from types import ModuleType

from torchnodev.graph.libraries import torchdiffeq, torchdyn, torchode
from torchnodev.graph.libraries.calls import Handler
from torchnodev.graph.libraries.patches import handlers
from torchnodev.nn.closed_forms import without_closed_forms

_lock = threading.Lock()
_adapted: dict[ModuleType, ExitStack] = {}


def adapters() -> list[ModuleType]:
    """An optional library is adapted only once the user has imported it."""
    return [torchdiffeq, *(each for each in (torchdyn, torchode) if each.MODULE in sys.modules)]


@contextmanager
def intercepting(handler: Handler) -> Iterator[None]:
    thread = threading.get_ident()
    outer = handlers.get(thread)
    try:
        with _lock:
            handlers[thread] = handler
            for adapter in adapters():
                if adapter not in _adapted:
                    _adapted[adapter] = ExitStack()
                    _adapted[adapter].enter_context(adapter.adapted())
        with without_closed_forms():
            yield
    finally:
        with _lock:
            if outer is None:
                del handlers[thread]
            else:
                handlers[thread] = outer
            while _adapted and not handlers:
                _adapted.popitem()[1].close()


@contextmanager
def not_intercepting() -> Iterator[None]:
    """Inside `intercepting`, lets this thread solve as usual."""
    thread = threading.get_ident()
    # The entry stays, so that no other thread takes the adapters away meanwhile.
    outer, handlers[thread] = handlers[thread], None
    try:
        yield
    finally:
        handlers[thread] = outer
