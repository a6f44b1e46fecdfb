"""The time limit of a trace, which the model's own operations look at as they run."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

from torchnodev.deadline import Deadline, OutOfTime

# An ordinary trace gets this long under any limit, so that bad input is still refused.
LEAST_SECONDS = 1.0


@dataclass
class _Limit:
    deadline: Deadline
    has_expired: bool = False


_limit: ContextVar[_Limit | None] = ContextVar("limit", default=None)


@contextmanager
def tracing_until(deadline: Deadline) -> Iterator[None]:
    """Raises OutOfTime if a trace in the block was cut short, whatever the model made of that.

    The model may catch the exception and go another way, so nothing from the block is to be used.
    """
    limit = _Limit(deadline.at_least(LEAST_SECONDS))
    token = _limit.set(limit)
    try:
        yield
    except Exception:
        if not limit.has_expired:
            raise
    finally:
        _limit.reset(token)
    if limit.has_expired:
        raise OutOfTime


def check_time() -> None:
    if (limit := _limit.get()) is not None and limit.deadline.remaining <= 0:
        limit.has_expired = True
        raise OutOfTime
