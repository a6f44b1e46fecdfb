"""A hash of a graph's structure and values."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass

from torch import Tensor

from torchnodev.graph.nodes import Graph

UNTRACED = "untraced"  # In place of a fingerprint, where the time ran out before there was a graph.


def fingerprint(graph: Graph) -> str:
    """Equal for graphs with the same nodes and constants, in any process and on any device."""
    return _digest(graph, {}).hex()


def _digest(value: Graph | Tensor, known: dict[int, bytes]) -> bytes:
    """`known` holds the digests of fields and weights, which a graph may use many times."""
    if id(value) not in known:
        digest = hashlib.sha256()
        if isinstance(value, Tensor):
            digest.update(f"{value.dtype}{tuple(value.shape)}".encode())
            digest.update(value.numpy(force=True).tobytes())
        else:
            for field in fields(value):
                digest.update(b"".join(_pieces(getattr(value, field.name), known)))
        known[id(value)] = digest.digest()
    return known[id(value)]


def _pieces(value: object, known: dict[int, bytes]) -> Iterator[bytes]:
    if isinstance(value, Graph | Tensor):
        yield _digest(value, known)
    elif isinstance(value, tuple):
        yield b"("
        for item in value:
            yield from _pieces(item, known)
        yield b")"
    elif is_dataclass(value):
        yield type(value).__name__.encode()
        parts = tuple(getattr(value, field.name) for field in fields(value) if field.compare)
        yield from _pieces(parts, known)
    else:
        yield f"{value!r},".encode()
