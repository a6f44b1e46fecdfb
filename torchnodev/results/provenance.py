"""Which model a result is about."""

from dataclasses import dataclass
from functools import partial

from torch import Tensor, nn

from torchnodev.graph.reachable import slots
from torchnodev.nn.weights.sources import digest, source_of, weights_of


@dataclass(frozen=True)
class ModelDescription:
    """A model as a result names it.

    Attributes:
        name: The name of its class or function.
        digest: SHA-256 of its weights' shapes and values. None if it has no weights.
        weights_file: The file from which `load_weights` took them, if they are unchanged since.
        weights_file_sha256: What `sha256sum` prints for that file.
    """

    name: str
    digest: str | None = None
    weights_file: str | None = None
    weights_file_sha256: str | None = None

    def __str__(self) -> str:
        if self.digest is None:
            return self.name
        origin = f" from {self.weights_file}" if self.weights_file else ""
        return f"{self.name}, weights {self.digest[:12]}{origin}"


def describe_model(model: object) -> ModelDescription:
    """Read from the model itself, so it does not depend on the form of the graph."""
    modules = [value for _, _, value in slots(model) if isinstance(value, nn.Module)]
    weights = _weights(model, modules)
    source = next(filter(None, map(source_of, modules)), ())
    return ModelDescription(_name(model), digest(weights) if weights else None, *source)


def _weights(model: object, modules: list[nn.Module]) -> list[Tensor]:
    """The modules' parameters and buffers, and the tensors that a function holds outside them."""
    weights = [tensor for module in modules for tensor in weights_of(module)]
    if not isinstance(model, nn.Module):
        # A module's other tensors are often caches, which come and go with its calls.
        inside = {id(value) for _, _, value in slots(tuple(modules))}
        weights += [v for _, _, v in slots(model) if isinstance(v, Tensor) and id(v) not in inside]
    return list({id(tensor): tensor for tensor in weights}.values())


def _name(model: object) -> str:
    while isinstance(model, partial):
        model = model.func
    name = getattr(model, "__qualname__", None) or type(model).__qualname__
    return str(name).rpartition("<locals>.")[2]
