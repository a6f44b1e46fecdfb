"""A worker's side of `Workers`.

Everything travels as bytes. So a thread gets its own copy of the shared object, as a process does,
and no executor moves tensors into shared memory.
"""

import pickle
import threading
from collections.abc import Callable
from typing import Any

from torchnodev.search.faults import errors_as_faults
from torchnodev.search.modes import plain_torch

_KEPT = 2  # Shared objects that a worker keeps, since a user's executor outlives a search.
_local = threading.local()


def attempt(
    function: Callable[[Any, Any], Any], shared: Any, task: Any
) -> tuple[Any, Exception | None]:
    """The function's value, or else its error."""
    try:
        with errors_as_faults(), plain_torch():  # Torch's modes are set for each thread.
            return function(shared, task), None
    except Exception as error:
        return None, error


def serve(key: str, payload: bytes | None, task: bytes) -> bytes | None:
    """The pickled outcome of a task, or None to ask for the payload: (function, shared)."""
    known = vars(_local).setdefault("known", {})
    with plain_torch():
        if key not in known:
            if payload is None:
                return None
            known[key], error = attempt(lambda data, _: pickle.loads(data), payload, None)
            if error is not None:  # Another version of the package, say: no retry would help.
                del known[key]
                return pickle.dumps((None, error))
            if len(known) > _KEPT:
                del known[next(iter(known))]
        function, shared = known[key]
        return pickle.dumps(attempt(function, shared, pickle.loads(task)))
