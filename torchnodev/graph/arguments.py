"""A model of several arguments as a model of one, which is all that a graph can stand for."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchnodev.errors import SpecificationError


class Varying(NamedTuple):
    """The place of an argument that is cut out of the joined input."""

    shape: torch.Size  # Without the batch axis, if the joined input has one.


class Repeated(NamedTuple):
    """A fixed argument of one sample, which is repeated for each row of the joined input."""

    value: Tensor


class Joined(partial[Any]):
    """Takes the entries of the varying arguments end to end, along its input's last axis.

    It is a `partial`, so whatever looks for a model's module and weights sees through it.
    """

    arguments: Sequence[Any]

    @classmethod
    def of(cls, model: Callable[..., Any], arguments: Sequence[Any]) -> "Joined":
        """Each argument is `Varying`, `Repeated`, or else the value to pass."""
        if not callable(model):
            raise SpecificationError(
                f"The model is a {type(model).__name__}. Pass a module or a function."
            )
        joined = cls(model)
        joined.arguments = arguments
        return joined

    def __call__(self, values: Tensor) -> Any:
        return super().__call__(*parted(values, self.arguments))


def parted(values: Tensor, arguments: Sequence[Any]) -> tuple[Any, ...]:
    """All the arguments. They are copies, since a model may write to them."""
    parts, start = [], 0
    for argument in arguments:
        if isinstance(argument, Varying):
            stop = start + argument.shape.numel()
            argument = values[..., start:stop].reshape(values.shape[:-1] + argument.shape)
            start = stop
        elif isinstance(argument, Repeated):
            argument = argument.value.expand(values.shape[:-1] + argument.value.shape)
        if isinstance(argument, Tensor):
            argument = argument.clone(memory_format=torch.contiguous_format).to(values.device)
        parts.append(argument)
    return tuple(parts)


@contextmanager
def naming_arguments(model: object) -> Iterator[None]:
    """Where a joined model fails on its input, say what that input stands for."""
    try:
        yield
    except SpecificationError as error:
        if not isinstance(model, Joined) or error.__cause__ is None:
            raise
        described = "; ".join(map(_described, model.arguments))
        raise SpecificationError(
            f"{error}\nThat input holds the varying arguments, end to end. The model's arguments "
            f"are: {described}."
        ) from error.__cause__


def _described(argument: Any) -> str:
    if isinstance(argument, Varying):
        return f"varying, {tuple(argument.shape)} a sample"
    if isinstance(argument, Repeated):
        return f"{_described(argument.value)} a sample"
    if isinstance(argument, Tensor):
        return f"fixed, {argument.dtype} of the shape {tuple(argument.shape)}"
    return f"fixed at {argument!r}"
