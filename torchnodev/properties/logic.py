"""All of some properties, or any of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchnodev.errors import SpecificationError
from torchnodev.properties.base import Book, Combiner, Property, Substitute
from torchnodev.properties.temporal import Temporal


@dataclass(frozen=True)
class Stacked:
    """Several margins, along a last axis."""

    parts: tuple[Combiner, ...]

    def __call__(self, values: Tensor) -> Tensor:
        return torch.stack([part(values) for part in self.parts], -1)


class Least(Stacked):
    def __call__(self, values: Tensor) -> Tensor:
        return super().__call__(values).amin(-1)


class Greatest(Stacked):
    def __call__(self, values: Tensor) -> Tensor:
        return super().__call__(values).amax(-1)


class _Joined(Property):
    _key: ClassVar[str]
    _sign: ClassVar[str]
    _combiner: ClassVar[type[Stacked]]

    def __init__(self, parts: Sequence[Property]) -> None:
        for part in parts:
            if not isinstance(part, Property):
                raise SpecificationError(
                    f"{self._sign} joins properties, not a {type(part).__name__}. "
                    "Write each side as a property, such as Inside(lower, upper)."
                )
        if not parts:
            raise SpecificationError(f"{self._key} is empty. Give it at least one property.")
        self.parts: tuple[Property, ...] = ()
        for part in parts:
            self.parts += part.parts if isinstance(part, type(self)) else (part,)

    @property
    def reads_logits(self) -> bool:
        return all(part.reads_logits for part in self.parts)

    def enter(self, book: Book) -> Combiner:
        return self._combiner(tuple(part.enter(book) for part in self.parts))

    def substituted(self, substitute: Substitute, clause: Temporal | None = None) -> Property:
        parts = tuple(part.substituted(substitute, clause) for part in self.parts)
        return self if parts == self.parts else type(self)(parts)

    def to_data(self) -> dict[str, Any]:
        return {self._key: [part.to_data() for part in self.parts]}

    def __repr__(self) -> str:
        shown = (f"({p!r})" if isinstance(p, _Joined) else repr(p) for p in self.parts)
        return f" {self._sign} ".join(shown)


class AllOf(_Joined):
    _key, _sign, _combiner = "all_of", "&", Least


class AnyOf(_Joined):
    _key, _sign, _combiner = "any_of", "|", Greatest
