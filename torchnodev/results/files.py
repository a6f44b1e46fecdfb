"""Loading what was saved. A file of any earlier format version must open for ever."""

from collections.abc import Callable
from typing import Any, get_args

import numpy as np

from torchnodev.arithmetic.norm_ball import norm_order
from torchnodev.bounds.method import Guarantee
from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Semantics
from torchnodev.properties.table import from_data
from torchnodev.results.atomic import FilePath
from torchnodev.results.documents import (
    decode_interval,
    decode_signal,
    decode_tensor,
    read_document,
)
from torchnodev.results.enclosure import Enclosure
from torchnodev.results.given_inputs import inputs_from_data, witness_from_data
from torchnodev.results.provenance import ModelDescription
from torchnodev.results.report import RECORD, Example, Outcome, Report
from torchnodev.results.result import Result, Stats, Verdict
from torchnodev.results.time_tube import TimeTube


def load(path: FilePath) -> Result | Report | Enclosure:
    """What was saved to `path`, with its tensors on the CPU.

    That is a `Result`, a `Report`, or for `torchnodev reach` an `Interval` that has a `plot`.
    """
    document = read_document(path)
    kind = str(document.get("kind"))
    if kind not in _READERS:
        raise SpecificationError(
            f"{path} is of the kind {kind!r}, which this TorchNODEV cannot read. "
            "Upgrade TorchNODEV."
        )
    try:
        return _READERS[kind](document)
    except (KeyError, TypeError, ValueError, RuntimeError, OverflowError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise SpecificationError(f"{path} is damaged: {cause}. Save it again.") from error


def _read_result(data: dict[str, Any]) -> Result:
    def required(name: str, decode: Callable[..., Any]) -> Any:
        return decode(data[name], data["layouts"][name])

    def optional(name: str, decode: Callable[..., Any]) -> Any:
        return None if data.get(name) is None else required(name, decode)

    verdict, stats = Verdict(data["verdict"]), data["stats"]
    if data["guarantee"] not in (get_args(Guarantee) if verdict == Verdict.SAFE else (None,)):
        raise ValueError(f"a {verdict} verdict cannot have the guarantee {data['guarantee']!r}")
    if data["cells_guarantee"] not in (*get_args(Guarantee), None):
        raise ValueError(f"{data['cells_guarantee']!r} is no guarantee")
    if data["semantics"] not in get_args(Semantics):
        raise ValueError(f"{data['semantics']!r} is no semantics")
    given = data.get("given_inputs") and inputs_from_data(data["given_inputs"])

    def decode_witness(values: Any, layout: dict[str, Any]) -> Any:
        if isinstance(given, tuple):
            return witness_from_data(values, given, layout["dtype"])
        return decode_tensor(values, layout)

    return Result(
        verdict=verdict,
        guarantee=data["guarantee"],
        semantics=data["semantics"],
        reason=data["reason"],
        method=data["method"],
        split=data["split"],
        property=from_data(data["property"]),
        inputs=required("inputs", decode_interval),
        given_inputs=given,
        margin=None if data["margin"] is None else float(data["margin"]),
        witness=optional("witness", decode_witness),
        witness_output=optional("witness_output", decode_tensor),
        witness_time=None if data.get("witness_time") is None else float(data["witness_time"]),
        disturbances=tuple(map(decode_signal, data.get("disturbances", ()))),
        trajectory=optional("trajectory", decode_tensor),
        trajectory_times=optional("trajectory_times", decode_tensor),
        cells=required("cells", decode_interval),
        cells_guarantee=data["cells_guarantee"],
        cells_margin=None if data["cells_margin"] is None else float(data["cells_margin"]),
        open_cells=required("open_cells", decode_interval),
        verified_fraction=float(data["verified_fraction"]),
        enclosure=optional("enclosure", decode_interval),
        cell_enclosures=optional("cell_enclosures", decode_interval),
        samples=optional("samples", decode_tensor),
        tube=optional("tube", TimeTube.from_data),
        cells_tube=optional("cells_tube", TimeTube.from_data),
        sample_trajectories=optional("sample_trajectories", decode_tensor),
        sample_times=optional("sample_times", decode_tensor),
        warnings=tuple(data["warnings"]),
        fingerprint=data["fingerprint"],
        stats=Stats(int(stats["reach_calls"]), int(stats["iterations"]), float(stats["seconds"])),
        trusted_cells=int(data["trusted_cells"]) if data["version"] > 1 else 0,
        **_read_provenance(data),
    )


def _read_report(data: dict[str, Any]) -> Report:
    columns = dict(data["samples"])
    outcomes = {outcome.name.lower(): outcome for outcome in Outcome}
    columns["outcome"] = [outcomes[name] for name in columns["outcome"]]
    columns["prediction"] = [-1 if k is None else k for k in columns["prediction"]]
    columns["margin"] = [float("nan" if x is None else x) for x in columns["margin"]]
    records = np.array(list(zip(*(columns[n] for n in RECORD.names or ()), strict=True)), RECORD)
    certified = Outcome.CERTIFIED in columns["outcome"]
    if data["guarantee"] not in (get_args(Guarantee) if certified else (None,)):
        raise ValueError(f"its samples cannot have the guarantee {data['guarantee']!r}")
    if data["semantics"] not in get_args(Semantics):
        raise ValueError(f"{data['semantics']!r} is no semantics")
    examples = tuple(
        Example(
            range(len(records)).index(example["sample"]),
            _read_input(example, "image"),
            _read_input(example, "witness"),
            int(example["prediction"]),
        )
        for example in data["counterexamples"]
    )
    return Report(
        eps=float(data["eps"]),
        norm=norm_order(data.get("norm", "inf"), "its norm"),
        tolerance=None if data.get("tolerance") is None else float(data["tolerance"]),
        guarantee=data["guarantee"],
        semantics=data["semantics"],
        method=data["method"],
        refine=bool(data["refine"]),
        timeout=float(data["timeout"]),
        seconds=float(data["seconds"]),
        interrupted=bool(data["interrupted"]),
        warnings=tuple(data["warnings"]),
        fingerprint=data["fingerprint"],
        held_graphs=dict(data.get("held_graphs", {})),
        region=data["region"],
        counterexamples=examples,
        _records=records,
        **_read_provenance(data),
    )


def _read_input(example: dict[str, Any], name: str) -> Any:
    if "layout" in example:
        return decode_tensor(example[name], example["layout"])
    return inputs_from_data(example[name])


def _read_enclosure(data: dict[str, Any]) -> Enclosure:
    layouts, samples = data["layouts"], data["samples"]
    bounds = decode_interval(data, layouts["bounds"])
    if samples is not None:
        samples = decode_tensor(samples, layouts["samples"]).reshape(-1, *bounds.shape)
    if data["guarantee"] not in get_args(Guarantee):
        raise ValueError(f"{data['guarantee']!r} is no guarantee")
    return Enclosure(
        bounds,
        inputs=decode_interval(data["inputs"], layouts["inputs"]),
        given_inputs=data.get("given_inputs") and inputs_from_data(data["given_inputs"]),
        samples=samples,
        method=data["method"],
        guarantee=data["guarantee"],
        warnings=tuple(data["warnings"]),
        model=ModelDescription(**data["model"]),
        torchnodev_version=data["torchnodev_version"],
    )


def _read_provenance(data: dict[str, Any]) -> dict[str, Any]:
    if data["version"] == 1:
        return {}
    return {
        "model": None if data["model"] is None else ModelDescription(**data["model"]),
        "decided_by": data["decided_by"],
        "torchnodev_version": data["torchnodev_version"],
    }


_READERS: dict[str, Callable[[dict[str, Any]], Result | Report | Enclosure]] = {
    "result": _read_result,
    "report": _read_report,
    "enclosure": _read_enclosure,
}
