"""A config as the arguments of `evaluate`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from torch import Tensor

from torchnodev.cli.config.bundled import EVALUATIONS, bundled_configs, bundled_weights, find_config
from torchnodev.cli.config.datasets import build_dataset, first_samples
from torchnodev.cli.config.keys import EVALUATION_KEYS, EVALUATION_OPTIONS
from torchnodev.cli.config.reading import option, path_at, read_config
from torchnodev.cli.config.text import parse_yaml, read_yaml
from torchnodev.cli.config.trained import load_model
from torchnodev.counts import require_count
from torchnodev.errors import SpecificationError
from torchnodev.graph.recording.run import Model
from torchnodev.properties.numbers import parse_number, parse_tensor
from torchnodev.results.wording import radius
from torchnodev.search.datasets.dataset import chunks
from torchnodev.search.datasets.several_inputs import SeveralInputs, required_arguments


class Setup(NamedTuple):
    """The arguments of `evaluate(model, data, eps, **options)`, for each eps in `radii`."""

    model: Callable[..., Any]
    data: Any
    radii: list[float]
    options: dict[str, Any]
    resume: Path | None


def load_evaluation(
    config: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None
) -> Setup:
    """Like `load_problem`. A bundled config looks for its data in the working folder."""
    path, overrides = find_config(config, EVALUATIONS), overrides or {}
    data = read_config(path, overrides, EVALUATION_KEYS, ("model", "data", "eps"))
    written = read_yaml(path)
    is_bundled = path in bundled_configs(EVALUATIONS).values()

    def folder(*keys: str) -> Path:
        return Path() if is_bundled or overrides.keys() & keys else path.parent

    radii = _radii(data["eps"])
    options = {k: option(k, data[k], kind) for k, kind in EVALUATION_OPTIONS.items() if k in data}
    if "clip" in data:
        options["clip"] = _clip(data["clip"])
    elif "clip" in overrides or "clip" in written:  # As null, which here means no limits.
        options["clip"] = None
    if "mask" in data:
        options["mask"] = _mask(data["mask"])
    if (samples := options.pop("samples", None)) is not None:
        require_count(samples, "samples")

    weights = path_at(data, "weights", folder("weights"))
    if weights is not None and weights.is_dir():
        weights /= Path(str(written.get("weights") or f"{path.stem}.safetensors")).name
    if is_bundled and weights is not None:
        weights = bundled_weights(path, weights, is_named="weights" in overrides)

    def dataset() -> Any:
        return build_dataset(data["data"], path.parent, folder("data", "data.root"))

    model = load_model(data, path.parent, weights, lambda built: _probe(built, dataset(), options))
    resume = path_at(data, "resume", folder("resume"))
    return Setup(model, first_samples(dataset(), samples), radii, options, resume)


def _probe(model: Model, dataset: Any, options: dict[str, Any]) -> tuple[Model, Tensor]:
    """The model as a function of one tensor, and the first sample as a batch of one."""
    read = chunks(dataset, arguments=required_arguments(model), regression="tolerance" in options)
    if (chunk := next(read, None)) is None:
        raise SpecificationError("The data are empty. Give at least one sample.")
    if chunk.held:
        several = SeveralInputs(chunk, None, options.get("mask"))
        chunk = several.joined(chunk)
        model = several.model(model, chunk.sample(0).held)
    return model, chunk.images[:1]


def _mask(value: Any) -> Any:
    """A list with true or false in it has an entry for each of several inputs."""
    if isinstance(value, list) and any(isinstance(item, bool) for item in value):
        return [item if isinstance(item, bool) else parse_tensor(item, "mask") for item in value]
    return parse_tensor(value, "mask")


def _radii(value: Any) -> list[float]:
    if isinstance(value, str) and "," in value:
        value = parse_yaml(f"[{value}]", "eps")
    radii = [parse_number(eps, "eps") for eps in (value if isinstance(value, list) else [value])]
    if not radii or not all(0 <= eps < float("inf") for eps in radii):
        raise SpecificationError(f"eps must be a radius, 0 or more, or a list, not {value!r:.80}.")
    if len(set(map(radius, radii))) < len(radii):
        raise SpecificationError("eps holds the same radius twice. Keep one of them.")
    return radii


def _clip(value: Any) -> tuple[Any, ...]:
    is_nested = isinstance(value, list) and all(isinstance(item, list) for item in value)
    # A clip for each of a model's arguments. Two lists are ambiguous, and `evaluate` decides.
    if isinstance(value, list) and (None in value or (is_nested and len(value) > 2)):
        return tuple(None if item is None else _clip(item) for item in value)
    if not isinstance(value, list) or len(value) != 2:
        raise SpecificationError(f"clip must be [lower, upper] or null, not {value!r:.80}.")
    ends = (parse_tensor(end, "clip") for end in value)
    return tuple(end.tolist() if is_nested else end for end in ends)
