"""The config's model with its weights, if it is the model that was trained."""

import copy
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from torchnodev.arithmetic.rounding import Box
from torchnodev.cli.config.hyperparameters import Comparison, Difference
from torchnodev.cli.config.keys import IGNORED, WEIGHTS_KEY
from torchnodev.cli.config.models import Construction, build_model
from torchnodev.cli.output import ConfigWarning
from torchnodev.errors import SpecificationError, TorchNODEVError
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Graph
from torchnodev.graph.samples import trace_samples
from torchnodev.nn.weights.formats import read_hyperparameters
from torchnodev.nn.weights.loading import load_weights
from torchnodev.results.provenance import describe_model

Model = Callable[..., Any]

# Gives a model as a function of one tensor, and such a tensor.
Probe = Callable[[Model], tuple[Model, Tensor]]


def load_model(
    config: Mapping[str, Any], folder: Path, weights: Path | None, probe: Probe
) -> Model:
    """`probe` is called only if hyper-parameters differ."""
    ignored, construction = _ignored(config), Construction()
    with _seeded(0) as start:
        model = build_model(config["model"], folder, construction)
        end = torch.get_rng_state()
    if weights is None:
        if WEIGHTS_KEY in config:
            raise SpecificationError(f"{WEIGHTS_KEY} names a part of a file. Add `weights`.")
        if not torch.equal(start, end) and _is_random(model, end, config["model"], folder):
            _warn(
                "The config has no `weights`, and building the model draws random parameters. "
                "Unless its own code loads trained ones, this is about an untrained model. "
                "Name the trained weights with `weights` or --weights."
            )
        return model
    if not isinstance(model, nn.Module):
        raise SpecificationError("The model is a function, and takes no weights. Leave them out.")

    part = str(config[WEIGHTS_KEY]) if WEIGHTS_KEY in config else None
    record = read_hyperparameters(weights)
    comparison = Comparison(record, model, construction.parts)
    differences = [d for d in comparison.differences if d.key not in ignored]

    def built_as_recorded(differences: list[Difference]) -> tuple[Model, Construction]:
        changed = Construction({(d.owner, d.key): d.recorded for d in differences})
        with _seeded(0):
            return build_model(config["model"], folder, changed), changed

    def as_recorded() -> Model:
        other, changed = built_as_recorded(differences)
        left = Comparison(record, other, changed.parts).differences
        if not isinstance(other, nn.Module) or any(d.key not in ignored for d in left):
            raise SpecificationError("The model cannot be built with the recorded values.")
        load_weights(other, weights, key=part)
        return other

    built = {name: buffer.clone() for name, buffer in _buffers(model).items()}
    try:
        load_weights(model, weights, key=part)
    except SpecificationError as error:
        if not differences:
            raise
        raise SpecificationError(f"{error} {_listed(differences)}.") from error
    replaced = {name: built[name] for name in _differing_buffers(model, built)}
    given = {(part.name, key) for part in construction.parts for key in part.arguments}
    stated = [d for d in comparison.differences if (d.owner, d.key) in given and d.is_plain]
    if replaced and stated:
        _require_effect(stated, replaced, model, lambda: built_as_recorded(stated)[0], probe)
    _warn_of_replaced_times(replaced, model)
    if differences and not (
        all(d.is_plain for d in differences) and _have_one_graph(model, as_recorded, probe)
    ):
        keys = ", ".join(dict.fromkeys(d.key for d in differences))
        raise SpecificationError(
            f"The config's model is not the one that was trained into {weights}: "
            f"{_listed(differences)}. Give the file's values in the config. To verify another "
            f"model with these weights on purpose, add `{IGNORED}: [{keys}]`."
        )
    if unmatched := [key for key in comparison.unmatched if key not in ignored]:
        _warn(
            f"{weights} records {', '.join(map(str, unmatched))}, which the config's model does "
            "not take. Check that it is the model that was trained, and list them under "
            f"`{IGNORED}`."
        )
    return model


def _buffers(model: Model) -> dict[str, Tensor]:
    """Those that have values: a lazy module's have none before it is loaded."""
    named = model.named_buffers() if isinstance(model, nn.Module) else ()
    return {name: buffer for name, buffer in named if not nn.parameter.is_lazy(buffer)}


def _differing_buffers(model: Model, buffers: Mapping[str, Tensor]) -> list[str]:
    own = _buffers(model)
    return [name for name in buffers if name in own and not torch.equal(own[name], buffers[name])]


def _require_effect(
    stated: list[Difference],
    replaced: Mapping[str, Tensor],
    model: nn.Module,
    as_recorded: Callable[[], Model],
    probe: Probe,
) -> None:
    """Refuse arguments of the config that act through buffers, which the file has `replaced`."""
    names: list[str] = []
    with suppress(SpecificationError):
        names = _differing_buffers(as_recorded(), replaced)

    def as_configured() -> Model:
        other = copy.deepcopy(model)
        for name in names:
            other.get_buffer(name).data = replaced[name]
        return other

    if names and not _have_one_graph(model, as_configured, probe):
        raise SpecificationError(
            f"{_listed(stated)}. The config's value would have no effect, since the file replaces "
            f"the buffer that it sets: {', '.join(names)}. Give the file's value. To verify "
            "another one, compute that tensor in `forward`, or keep it as a plain attribute."
        )


def _warn_of_replaced_times(replaced: Mapping[str, Tensor], model: nn.Module) -> None:
    """A rising vector is most often a grid of times, which sets the horizon."""
    for name, built in replaced.items():
        loaded = model.get_buffer(name)
        is_grid = built.is_floating_point() and built.ndim == 1 and len(built) > 1
        if is_grid and all(bool((grid.diff() > 0).all()) for grid in (built, loaded)):
            _warn(
                f"The config's model has the buffer {name} from {built[0]:g} to {built[-1]:g}, and "
                f"the file replaces it by one from {loaded[0]:g} to {loaded[-1]:g}. The result is "
                "about the file's."
            )


def _have_one_graph(model: Model, other: Callable[[], Model], probe: Probe) -> bool:
    """A difference that leaves the graph as it is, such as a learning rate, changes no verdict."""

    def graph_of(function: Model, point: Tensor) -> Graph:
        return trace_samples(function, Box(point.double(), point.double()), check=False).graph

    own = probe(model)
    try:
        graphs = [graph_of(*own), graph_of(*probe(other()))]
    except TorchNODEVError:
        return False
    return fingerprint(graphs[0]) == fingerprint(graphs[1])


def _is_random(model: Model, first_end: Tensor, data: Any, folder: Path) -> bool:
    """A constructor may overwrite what it draws, so the model is built again from another seed."""
    if (digest := describe_model(model).digest) is None:
        return False
    with _seeded(1) as start:
        again = build_model(data, folder)
        end = torch.get_rng_state()
    # That shows nothing of a model that is built on import, or that sets its own seed.
    ignores_the_seed = torch.equal(end, start) or torch.equal(end, first_end)
    return ignores_the_seed or describe_model(again).digest != digest


@contextmanager
def _seeded(seed: int) -> Iterator[Tensor]:
    """A model without a weights file starts from the same random weights in every run."""
    with torch.random.fork_rng(devices=[]):
        yield torch.default_generator.manual_seed(seed).get_state()


def _ignored(config: Mapping[str, Any]) -> list[str]:
    names = config.get(IGNORED, [])
    names = [names] if isinstance(names, str) else names
    if not isinstance(names, list) or not all(isinstance(name, str) for name in names):
        raise SpecificationError(f"{IGNORED} must list names, as in [t], not {names!r:.80}.")
    return names


def _listed(differences: list[Difference]) -> str:
    return "; ".join(map(str, differences))


def _warn(message: str) -> None:
    warnings.warn(message, ConfigWarning, stacklevel=4)
