"""Why a trace stops, and at which line of the user's code."""

import re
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

SHAPE_HINT = "Give the box the shape that the model takes. For a table of data, name its `inputs`."
_OWN_FAILURE_HINT = "Check that the model runs by itself, in eval mode, on the points of the box."
# By what the model's own error says. The first that fits counts.
_FAILURE_HINTS = (
    (
        r"requires?[ _]grad",
        "The model is run with gradients off. Take its gradient under torch.enable_grad(), by a "
        "tensor on which you have called requires_grad_().",
    ),
    (
        r"to satisfy the constraint|within the support",
        "Keep the box, and what the model computes from it, where the distribution is defined.",
    ),
    (r"field returns", "Return the derivative as a tensor in the shape of the state."),
    (r"dtype|scalar type|should be the same", "Give the model's weights and constants one dtype."),
    (r"same device", "Put the model's weights and constants on one device."),
    (
        r"positional argument",
        "Give one box or tensor for each argument that the model takes. For a field(t, x), verify "
        "ODEBlock(field, t).",
    ),
    (
        r"shape|\bsizes?\b|\bn?dims?\b|dimension|broadcast|channels|features|\b\d-?D\b|\blen\b|"
        r"out of bounds|too many indices|values to unpack|must be a matrix",
        SHAPE_HINT,
    ),
)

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
    stack, text = traceback.extract_tb(error.__traceback__), str(error).rstrip(".")
    # An assertion may say what it is about only in its code.
    complaint = f"{text} {stack[-1].line}" if stack and isinstance(error, AssertionError) else text
    hints = (hint for pattern, hint in _FAILURE_HINTS if re.search(pattern, complaint, re.I))
    return SpecificationError(
        f"The model fails on an input of shape {tuple(inputs.shape)} and dtype {inputs.dtype}, "
        f"with {type(error).__name__}{': ' * bool(text)}{text}. "
        f"{next(hints, _OWN_FAILURE_HINT)}{_source_line(stack)}"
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
