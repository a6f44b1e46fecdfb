"""Why a trace stops, and at which line of the user's code."""

import sysconfig
import traceback
from collections.abc import Sequence
from pathlib import Path

import torch

from torchnodev.errors import SpecificationError, UnsupportedModelError

BRANCH_HINT = (
    "Choose between values with torch.where, relu, clamp, minimum or maximum, or with a smooth "
    "gate such as torch.sigmoid."
)
LEAK_HINT = (
    "Outside a tensor the value would be taken for a constant: keep it in tensors, join them "
    "with torch.stack or torch.cat, and use torch.relu, clamp or maximum in place of a branch."
)
_DEFAULT_HINT = "Write this step with supported operations."

TIMES_VARY = (
    "the times of a solve depend on the input",
    "Solve over fixed times, and multiply the field by the duration.",
)
# What it means when a library of solvers trips in one of these functions, by the end of its path.
_SOLVER_CAUSES = {
    ("_impl", "misc.py", "_check_timelike"): TIMES_VARY,
    ("torchode", "problems.py", "__init__"): TIMES_VARY,
    ("_impl", "event_handling.py", "combine_event_functions"): (
        "a solve ends at an event",
        "Solve over fixed times.",
    ),
}


class Refusal(Exception):
    """Raised where a trace cannot go on. It reaches the user as an `UnsupportedModelError`."""

    def __init__(self, cause: str, hint: str = _DEFAULT_HINT) -> None:
        super().__init__(cause)
        self.cause, self.hint = cause, hint

    def located(
        self, operation: str | None = None, stack: Sequence[traceback.FrameSummary] = ()
    ) -> UnsupportedModelError:
        """The error for the user, with a line of the stack, or else the one that is running now."""
        stack = stack or traceback.extract_stack()
        cause, hint = self.cause, self.hint
        for frame in stack:
            key = (*Path(frame.filename).parts[-2:], frame.name)
            if key in _SOLVER_CAUSES:
                (cause, hint), operation = _SOLVER_CAUSES[key], None
        place = f" at `{operation}`" if operation else ""
        return UnsupportedModelError(
            f"The model cannot be followed{place}: {cause}. {hint}{_source_line(stack)}"
        )


def model_failure(error: Exception, inputs: torch.Tensor) -> SpecificationError:
    return SpecificationError(
        f"The model fails on an input of shape {tuple(inputs.shape)} and dtype {inputs.dtype}, "
        f"with {type(error).__name__}: {str(error).rstrip('.')}. Give the box the shape that the "
        f"model takes.{_source_line(traceback.extract_tb(error.__traceback__))}"
    )


def running_line() -> str:
    return _source_line(traceback.extract_stack())


def _source_line(stack: Sequence[traceback.FrameSummary]) -> str:
    """The innermost line of the user's own, or else of any library but torch and ourselves."""
    package = Path(__file__).parents[1]
    machinery = [package / "graph", Path(torch.__file__).parent]
    libraries = [package, *(Path(sysconfig.get_path(name)) for name in ("stdlib", "purelib"))]
    for skipped in (machinery + libraries, machinery):
        for frame in reversed(stack):
            if not any(Path(frame.filename).is_relative_to(folder) for folder in skipped):
                code = f"\n    {frame.line}" if frame.line else ""
                return f'\n  File "{frame.filename}", line {frame.lineno}, in {frame.name}{code}'
    return ""
