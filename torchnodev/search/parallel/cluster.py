"""What `Workers` does differently when the executor is that of a Dask client.

An executor cannot address one worker. So the payload lies on the scheduler, and each worker
process fetches it with its first task, however late it joins. The scheduler imports this module
to read a task, so nothing here imports torch until a task runs.
"""

import itertools
import threading
from concurrent.futures import BrokenExecutor, Future
from contextlib import suppress
from functools import lru_cache
from typing import Any

_SECONDS_TO_WITHDRAW = 2
_fetching = threading.Lock()


class Cluster:
    """One search's use of a cluster. Always `close` in the end."""

    def __init__(self, executor: Any, key: str) -> None:
        self._executor, self._client = executor, executor._client
        self._key, self._tickets = f"torchnodev-{key}", itertools.count()

    @staticmethod
    def is_behind(executor: object) -> bool:
        return hasattr(getattr(executor, "_client", None), "publish_dataset")

    def open(self, payload: bytes) -> int:
        """Publish the payload, and return the number of the workers' threads."""
        self.require_connection()
        self._client.publish_dataset(payload, name=self._key)
        return sum(self._client.nthreads().values())

    def submit(self, task: bytes) -> Future[bytes | None]:
        self.require_connection()
        # Under a key of its own, or Dask would answer a repeat from its cache.
        key = f"{self._key}-{next(self._tickets)}"
        return self._executor.submit(_serve, self._key, task, key=key)

    def require_connection(self) -> None:
        if self._client.status != "running":
            raise BrokenExecutor("the client has no connection to its scheduler")

    def close(self) -> None:
        with suppress(Exception):  # A scheduler that is gone must not cost the result.
            self.require_connection()
            self._client.unpublish_dataset(self._key, callback_timeout=_SECONDS_TO_WITHDRAW)


def _serve(key: str, task: bytes) -> bytes | None:
    with _fetching:  # A worker's threads share one download.
        from torchnodev.search.parallel.serving import serve

        payload = _fetch(key)
    return serve(key, payload, task)


@lru_cache(maxsize=2)
def _fetch(key: str) -> bytes:
    from distributed import get_client

    return get_client().get_dataset(key)
