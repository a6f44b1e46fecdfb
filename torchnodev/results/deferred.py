"""Fields of a result that are computed when they are first read."""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeVar

T = TypeVar("T")


class Deferred(NamedTuple):
    """Stands for `compute()`, which must give the same whenever it is called."""

    compute: Callable[[], Any]


class Deferrable(Generic[T]):
    """A dataclass field that is None by default, and may be given a `Deferred`."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: object, owner: type | None = None) -> T | None:
        value = None if instance is None else vars(instance).get(self._name)
        if isinstance(value, Deferred):
            value = vars(instance)[self._name] = value.compute()
        return value

    def __set__(self, instance: object, value: T | Deferred | None) -> None:
        vars(instance)[self._name] = value
