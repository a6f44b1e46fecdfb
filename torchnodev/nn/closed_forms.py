"""A switch for code that watches ODE solves, and would miss one that is done by a formula."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager

_thread = threading.local()


def closed_forms_allowed() -> bool:
    return getattr(_thread, "allowed", True)


@contextmanager
def without_closed_forms() -> Iterator[None]:
    """In this thread, every block hands its field to `odeint`."""
    before, _thread.allowed = closed_forms_allowed(), False
    try:
        yield
    finally:
        _thread.allowed = before
