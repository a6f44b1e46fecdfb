"""The keys of a config: checking them, and overriding their values."""

from collections.abc import Collection
from typing import Any

from torchnodev.errors import SpecificationError
from torchnodev.messages import suggestion

IGNORED, WEIGHTS_KEY = "ignore_recorded", "weights_key"
KEYS = {
    "model": "a class_path with init_args, or an ONNX file",
    "weights": "a safetensors or state-dict file for the model",
    WEIGHTS_KEY: "the part of the weights file that is the model, such as ema",
    IGNORED: "hyper-parameters in the weights file that may differ from the model's",
    "inputs": "centre and radius (and clip or norm), or lower and upper; a list for several",
    "property": "what the output must satisfy, such as inside: {lower: ..., upper: ...}",
    "method": "how to bound the output",
    "split": "the rule that chooses where to halve a cell",
    "timeout": "the limit in seconds",
    "tolerance": "for reach, the share by which bounds may be wider than real outputs",
    "max_iterations": "the limit in batches of cells",
    "workers": "the number of processes that bound cells",
    "resume": "a saved UNKNOWN result to go on from",
    "seed": "the seed of the search for counterexamples",
}
# The keys that go to `verify` as keyword arguments.
OPTIONS: dict[str, type] = {
    "method": str,
    "split": str,
    "timeout": float,
    "max_iterations": int,
    "workers": int,
    "seed": int,
}
# Those that go to `reach`.
REACH_OPTIONS: dict[str, type] = {"method": str, "timeout": float, "tolerance": float}

EVALUATION_KEYS = {
    "model": KEYS["model"],
    "weights": "a weights file for the model, or the folder that holds it",
    WEIGHTS_KEY: KEYS[WEIGHTS_KEY],
    IGNORED: KEYS[IGNORED],
    "data": "a .csv, .npy or .npz file, a folder of images, a torchvision name, or a class_path",
    "samples": "how many samples to take from the start (default: all)",
    "eps": "a radius or a list of radii, in the units of the data, such as 2/255",
    "norm": "1, 2 or inf (default), the norm in which eps is measured",
    "tolerance": "for regression, how far each output may be from its target",
    "clip": "[lower, upper], the range of valid inputs (default: [0, 1]), or null",
    "mask": "1 for the entries of a sample that may change, 0 for the others",
    "method": KEYS["method"],
    "refine": "false to bound each sample once, with no attack or search",
    "timeout": "the limit in seconds for one sample",
    "budget": "the limit in seconds for one radius",
    "workers": "the number of processes that bound samples",
    "resume": "what --save named in a run to go on from",
}
EVALUATION_OPTIONS: dict[str, type] = {
    "samples": int,
    "norm": float,
    "tolerance": float,
    "method": str,
    "refine": bool,
    "timeout": float,
    "budget": float,
    "workers": int,
}


def section(value: Any, name: str, keys: Collection[str]) -> dict[str, Any]:
    """`value` as a mapping with none but these keys. A key set to null counts as left out."""
    if not isinstance(value, dict):
        raise SpecificationError(
            f"{name} must be a mapping with keys among {', '.join(keys)}, not {value!r:.80}."
        )
    for key in value:
        if key not in keys:
            raise SpecificationError(
                f"{name} has no key {key!r}.{suggestion(key, keys)} "
                f"It takes {', '.join(keys) or 'none'}."
            )
    return {key: item for key, item in value.items() if item is not None}


def overridden(data: Any, dotted_key: str, value: Any) -> Any:
    """A copy of `data` with `value` under a key such as "inputs.radius" or "inputs.centre.0"."""
    root = dotted_key.partition(".")[0]

    # Copying, not writing, leaves alone the other places where a YAML anchor put the same data.
    def replace(node: Any, keys: list[str]) -> Any:
        if not keys:
            return value
        key, *rest = keys
        if isinstance(node, str) and not key.isdecimal() and root in ("data", "inputs"):
            # The short form of a data set or a file gains a second key.
            node = {"name" if key in ("root", "train", "download") else "path": node}
        if node is None or isinstance(node, dict):
            node = node or {}
            return {**node, key: replace(node.get(key), rest)}
        if isinstance(node, list) and key.isdecimal() and int(key) < len(node):
            return [replace(x, rest) if i == int(key) else x for i, x in enumerate(node)]
        raise SpecificationError(
            f"Cannot set {dotted_key}: {node!r:.80} has no entry {key!r}. Set it as a whole."
        )

    return replace(data, dotted_key.split("."))
