"""Which way a model's branches went in one run, so that other runs can be made to follow.

A stubbed solve gives made-up states, on which a branch may go another way than in a real run. The
outcomes only choose the path that is traced: whatever they are, the graph carries their conditions.
"""

import sys
from collections import Counter, defaultdict
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

import torch
from torch.utils._python_dispatch import TorchDispatchMode

from torchnodev.graph.time_limit import check_time
from torchnodev.nn.settings import ThreadSetting

# The innermost instruction that runs, and the innermost one outside torch.
Site = tuple[tuple[object, int], ...]

_TORCH, _GRAPH = str(Path(torch.__file__).parent), str(Path(__file__).parents[1])
_DISPATCH = _GRAPH, f"{Path(_TORCH, '_ops.py')}", f"{Path(_TORCH, 'utils')}"
# In inference mode, the last two arrive in place of the first.
_READS = "_local_scalar_dense", "item", "is_nonzero"


class NeedsRealOutcomes(Exception):
    """A branch may read a stubbed solve, so the recording must start again."""


class Outcomes:
    """In order for each site. None stands for a branch on constants, which is never steered."""

    def __init__(self) -> None:
        self._lists = defaultdict[Site, list[bool | None]](list)

    def __bool__(self) -> bool:
        return any(each is not None for outcomes in self._lists.values() for each in outcomes)

    def note(self, site: Site, outcome: bool | None) -> None:
        self._lists[site].append(outcome)

    def next(self, site: Site, visits: Counter[Site]) -> bool | None:
        """A site that is visited more often than it was, as in a field, starts over."""
        outcomes = self._lists.get(site)
        visits[site] += 1
        return outcomes[(visits[site] - 1) % len(outcomes)] if outcomes else None


# What recordings and stubbed runs follow, once it is known.
followed = ThreadSetting[Outcomes]()


def is_decision(name: str, args: Any) -> bool:
    """Whether the operation hands Python a truth value."""
    return name in ("equal", "allclose") or (name in _READS and args[0].dtype == torch.bool)


def current_site() -> Site:
    frame, lines = sys._getframe(), list[tuple[object, int]]()
    while frame := frame.f_back:  # type: ignore[assignment]
        file = frame.f_code.co_filename
        if not file.startswith(_TORCH if lines else _DISPATCH):
            lines.append((frame.f_code, frame.f_lasti))
            if not file.startswith(_TORCH):
                break
    return tuple(lines)


class _Decisions(TorchDispatchMode):
    def __init__(self, outcomes: Outcomes, steers: bool) -> None:
        super().__init__()
        self._outcomes, self._steers, self._visits = outcomes, steers, Counter[Site]()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Otherwise torch imports its compiler at the first operation, which takes seconds.
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        check_time()
        name = func.overloadpacket.__name__
        if self._steers and name == "_assert_async":
            return None
        result = func(*args, **(kwargs or {}))
        if not is_decision(name, args):
            return result
        if not self._steers:
            self._outcomes.note(current_site(), result)
            return result
        outcome = self._outcomes.next(current_site(), self._visits)
        return result if outcome is None else outcome


def noting(outcomes: Outcomes) -> AbstractContextManager[object]:
    return _Decisions(outcomes, steers=False)


def steered() -> AbstractContextManager[object]:
    """Makes a plain run take the branches that are `followed`, if any are."""
    return _Decisions(followed.value, steers=True) if followed.value else nullcontext()
