"""Settings by which code that watches a model takes over a part of a module's work."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

Value = TypeVar("Value")


class ThreadSetting(threading.local, Generic[Value]):
    """Each thread has its own `value`, which is None until it is set."""

    value: Value | None = None

    @contextmanager
    def set_to(self, value: Value | None) -> Iterator[None]:
        before, self.value = self.value, value
        try:
            yield
        finally:
            self.value = before
