"""Taking up a search where an UNKNOWN result left it."""

import os
from dataclasses import replace
from typing import Any, NamedTuple

import torch

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.ball_search import pulled_in
from torchnodev.arithmetic.cut_boxes import cut_like
from torchnodev.arithmetic.rounding import Box
from torchnodev.errors import SpecificationError
from torchnodev.graph.fingerprint import fingerprint
from torchnodev.graph.nodes import Graph
from torchnodev.graph.simulation.simulator import Simulator
from torchnodev.proof.ledger import Ledger
from torchnodev.properties.satisfies import is_same, may_be_same
from torchnodev.results.files import load
from torchnodev.results.given_inputs import GivenInputs, inputs_to_data
from torchnodev.results.provenance import ModelDescription
from torchnodev.results.result import Result, Stats, Verdict
from torchnodev.search.verifier import Verifier

# Stored outputs that are further than this share from the graph's are of another model.
_AGREEMENT = 1e-4
# The falsifier's, with which they were sampled, and a tight one that shows its error.
_TOLERANCES = 1e-5, 1e-7
_COMPARED_CELLS = 32


class Start(NamedTuple):
    """What a search begins with. `trusted` is a resumed result whose bounds are taken over."""

    ledger: Ledger
    stats: Stats
    trusted: Result | None = None
    warnings: tuple[str, ...] = ()
    verified_tube: Box | None = None

    @classmethod
    def fresh(cls, whole: Box) -> "Start":
        return cls(Ledger.fresh(whole), Stats(0, 0, 0.0))


def earlier_result(resume: Any, reprove: bool) -> Result:
    earlier = load(resume) if isinstance(resume, str | os.PathLike) else resume
    if not isinstance(earlier, Result):
        raise SpecificationError(
            f"resume must be a Result or the path of a saved one, not a {type(earlier).__name__}."
        )
    if earlier.verdict != Verdict.UNKNOWN and not (earlier and reprove):
        raise SpecificationError(
            f"Only an UNKNOWN result can be resumed, and this one is {earlier.verdict}. "
            f"Leave out resume{', or check its proof with reprove' if earlier else ''}."
        )
    return earlier


def restore(
    earlier: Result, verifier: Verifier, whole: Box, model: ModelDescription, reprove: bool
) -> Start:
    """Where the earlier search stood, if it may be of this problem and its cells tile the box."""
    device = whole.lower.device
    _require_given(earlier, verifier.inputs.given if verifier.inputs else None)
    same_box = _has_box(earlier, whole)
    same_graph = earlier.fingerprint == fingerprint(verifier.graph)
    same_property = is_same(earlier.property, verifier.prover.property)
    # Stored outputs can be compared only for the box and the property that they were made for.
    same_model = same_graph or (
        not _has_other_weights(earlier, model)
        and not (same_box and same_property and _has_other_outputs(earlier, verifier.graph, whole))
    )
    _require_same(box=same_box, model=same_model, property=same_property)

    verified, undecided = earlier.cells.box(), earlier.open_cells.box()
    if any(part.lower.shape[1:] != whole.lower.shape[1:] for part in (verified, undecided)):
        raise _damaged("its cells do not have the box's size")
    if not len(undecided.lower) and not earlier:
        raise _damaged("it has no open cell")
    lower, upper = (torch.cat(pair).to(device) for pair in zip(verified, undecided, strict=True))
    ledger = Ledger.tiled(whole, Box(lower, upper))
    if ledger is None:
        raise _damaged("its cells do not tile the box")
    cause = _cause_to_reprove(earlier, verifier, same_graph)
    if cause is None and not reprove:
        ledger = _trusting(earlier, verifier.graph, ledger)
        tube = _verified_tube(earlier, verifier) if len(earlier.cells) else None
        return Start(ledger, earlier.stats, earlier, verified_tube=tube)
    warning = f"The resumed result's verified cells were not trusted but bounded again: {cause}."
    warnings = (warning,) if len(earlier.cells) and not reprove else ()
    return Start(ledger, earlier.stats, None, warnings)


def left_as_it_was(earlier: Result, untraced: Result) -> Result:
    """The earlier result with the reason of a run that ended in its trace, so no cell is lost."""
    assert untraced.model is not None
    _require_given(earlier, untraced.given_inputs)
    _require_same(
        box=_has_box(earlier, untraced.inputs.box()),
        model=not _has_other_weights(earlier, untraced.model),
        property=may_be_same(earlier.property, untraced.property),
    )
    if earlier:  # Its proof was to be checked, and has not been.
        return untraced
    stats = replace(earlier.stats, seconds=earlier.stats.seconds + untraced.stats.seconds)
    return replace(earlier, reason=untraced.reason, stats=stats)


def _has_box(earlier: Result, box: Box) -> bool:
    ends = zip(earlier.inputs.box(), box, strict=True)
    return all(torch.equal(old.flatten().to(new.device), new.flatten()) for old, new in ends)


def _require_given(earlier: Result, given: GivenInputs | None) -> None:
    if inputs_to_data(earlier.given_inputs) != inputs_to_data(given):
        raise SpecificationError(
            "The result to resume is of other inputs: of another ball or norm, or of other "
            "arguments. Pass what it was made with, or leave out resume."
        )


def _require_same(**same: bool) -> None:
    if others := [name for name, agrees in same.items() if not agrees]:
        raise SpecificationError(
            f"The result to resume is of another {' and another '.join(others)}. "
            "Pass what it was made with, or leave out resume."
        )


def _cause_to_reprove(earlier: Result, verifier: Verifier, same_graph: bool) -> str | None:
    """Why the verified cells cannot be taken for proved, if they cannot."""
    if not same_graph:
        return (
            "its graph is not this model's, so it is of another version of TorchNODEV or of a "
            "slightly different model"
        )
    if earlier.torchnodev_version is None and verifier.slices is not None:
        tube = earlier.cells_tube
        has_other_slices = tube is not None and tube.box().lower.shape != verifier.slices.shape
        if has_other_slices or _has_window(verifier.prover.property.to_data()):
            return "the version that stored it placed the times of `Always` differently"
    return None


def _has_window(data: Any) -> bool:
    if isinstance(data, dict):
        return data.get("window") is not None or any(map(_has_window, data.values()))
    return isinstance(data, list) and any(map(_has_window, data))


def _has_other_weights(earlier: Result, model: ModelDescription) -> bool:
    return earlier.model is not None and earlier.model.digest != model.digest


def _has_other_outputs(earlier: Result, graph: Graph, whole: Box) -> bool:
    """Whether the graph leaves the stored outputs: the box's centre's, or some cells' bounds."""
    evidence: list[tuple[Box, Box]] = []
    if earlier.samples is not None and len(earlier.samples):
        first = earlier.samples[:1].double()  # The falsifier samples the centre first.
        evidence.append((whole, Box(first, first)))
    if earlier.enclosure is not None:
        evidence.append((whole, Box(*(end.reshape(1, -1) for end in earlier.enclosure.box()))))
    cells, enclosures = earlier.cells.box(), earlier.cell_enclosures
    if enclosures is not None and len(enclosures) == len(cells.lower):
        some = slice(None, None, max(1, len(enclosures) // _COMPARED_CELLS))
        if cells.lower.shape[1:] == whole.lower.shape[1:]:
            evidence.append((cells.take(some), enclosures.box().take(some)))
    if not evidence:
        return False
    if any(outputs.lower.shape[1:] != (graph.output_size,) for _, outputs in evidence):
        return True
    starts, outputs = (
        boxes.concatenate([Box(*(end.to(whole.lower) for end in box)) for box in side])
        for side in zip(*evidence, strict=True)
    )
    points = pulled_in(cut_like(starts, whole), starts.lower / 2 + starts.upper / 2)
    if earlier.samples is not None:
        points[0] = points[0].to(graph.dtype).double().clamp(starts.lower[0], starts.upper[0])
    rough, values = (Simulator(graph).outputs(points, tolerance) for tolerance in _TOLERANCES)
    allowed = _AGREEMENT * (1 + values.abs()) + 100 * (rough - values).abs()
    return bool(((values - values.clamp(*outputs)).abs() > allowed).any())


def _trusting(earlier: Result, graph: Graph, ledger: Ledger) -> Ledger:
    """The ledger's queue holds the earlier result's verified cells, and then its open ones."""
    count, margins, enclosures = len(earlier.cells), ledger.queue.margin, earlier.cell_enclosures
    outputs = Box(*margins.new_empty(2, 0, graph.output_size))
    if count:
        if enclosures is None or enclosures.shape != (count, graph.output_size):
            raise _damaged("its enclosures do not match its cells")
        outputs = Box(*(end.to(margins.device) for end in enclosures.box()))
    # Only the least margin of each kind is kept, and it bounds every cell of that kind.
    margins = torch.full_like(margins, -torch.inf if earlier.margin is None else earlier.margin)
    margins[:count] = earlier.cells_margin or 0.0
    if not (margins[:count] >= 0).all():
        raise _damaged("the margin of its verified cells is below 0")
    is_proved = earlier.cells_guarantee == "proved"
    return ledger.trusting(margins, outputs, "proved" if is_proved else "numerical")


def _verified_tube(earlier: Result, verifier: Verifier) -> Box | None:
    if verifier.slices is None:
        return None
    tube, shape = earlier.cells_tube, verifier.slices.shape
    if tube is None or tube.box().lower.shape[1:] != shape[1:] or not len(tube.times):
        raise _damaged("its tube does not match its property")
    lower, upper = (end.to(verifier.prover.device) for end in tube.box())
    if torch.equal(tube.times.to(verifier.slices.times), verifier.slices.times):
        return Box(lower, upper)
    # Another version has cut time into other slices. The hull of them all holds in each of ours.
    return Box(lower.amin(0).expand(shape), upper.amax(0).expand(shape))


def _damaged(cause: str) -> SpecificationError:
    return SpecificationError(
        f"The result to resume is damaged: {cause}. Use an unedited one, or leave out resume."
    )
