"""Timing, by default in this process's CPU seconds, which other work hardly changes."""

import multiprocessing
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, TypeVar

import torch

T = TypeVar("T")
Clock = Callable[[], float]


def timed(call: Callable[[], T], clock: Clock = time.process_time) -> tuple[T, float]:
    """The call's value, and its seconds."""
    start = clock()
    value = call()
    return value, clock() - start


def median_seconds(
    *calls: Callable[[], object], repeats: int, clock: Clock = time.process_time
) -> list[float]:
    """Each call's median after one warm-up. They take turns, so noise hits all alike."""
    rounds = [[timed(call, clock)[1] for call in calls] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """Call on one thread of a new interpreter.

    A forked one would pay for copying every page that it touches, and understate its memory.
    """
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, torch.set_num_threads, (1,)) as pool:
        return pool.submit(function, *arguments).result()
