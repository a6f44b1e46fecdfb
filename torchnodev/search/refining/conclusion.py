"""From a search that has stopped to its result."""

import math
from typing import Any

from torch import Tensor

from torchnodev.arithmetic import boxes
from torchnodev.arithmetic.interval import Interval
from torchnodev.arithmetic.norm_ball import NormBall
from torchnodev.arithmetic.rounding import Box
from torchnodev.graph.fingerprint import UNTRACED, fingerprint
from torchnodev.proof.cells import gather
from torchnodev.properties.base import Property
from torchnodev.results.deferred import Deferred
from torchnodev.results.provenance import ModelDescription
from torchnodev.results.result import Result, Stats, Verdict
from torchnodev.results.time_tube import TimeTube
from torchnodev.search.inputs import Inputs
from torchnodev.search.refining.box_search import BoxSearch
from torchnodev.search.refining.illustration import deferred_samples, deferred_tube
from torchnodev.search.refining.resume import Start
from torchnodev.version import installed_version


def conclude(
    search: BoxSearch,
    model: ModelDescription,
    inputs: Interval,
    whole: Box,
    stopped: str,
    seconds: float,
    start: Start,
    *,
    samples_runs: bool = True,
) -> Result:
    """`stopped` is the reason if the verdict is UNKNOWN. Sampled runs only serve the plots."""
    earlier = start.trusted
    verifier, found = search.verifier, search.counterexample
    verified, open_cells = gather(search.ledger.verified), search.ledger.open_cells()
    proof = search.ledger.proof()
    cells_margin = verified.margin.min().item() if verified.number else None
    warnings = [*start.warnings, *search.workers.warnings, *search.warnings, *search.guard_warnings]
    shape = "ball" if verifier.inputs and isinstance(verifier.inputs.given, NormBall) else "box"
    evidence: dict[str, Any]
    if found is not None:
        witness = found.point.reshape(inputs.shape)
        warnings += _rounding_warnings(witness, inputs)
        evidence = {
            "verdict": Verdict.FALSIFIED,
            "reason": f"An input in the {shape} violates the property.",
            "margin": float(found.margin),
            "witness": verifier.inputs.witness(witness) if verifier.inputs else witness,
            "witness_output": found.output,
            "witness_time": found.time,
            "disturbances": found.disturbances,
            "trajectory": found.trajectory,
            "trajectory_times": found.times,
        }
    elif proof is not None:
        cells = (
            f"the whole {shape} at once" if verified.number == 1 else f"{verified.number:,} cells"
        )
        evidence = {
            "verdict": Verdict.SAFE,
            "guarantee": proof.guarantee,
            "reason": f"The property holds on {cells}.",
            "margin": proof.margin,
        }
    else:
        margin = open_cells.margin.min().item()
        evidence = {"verdict": Verdict.UNKNOWN, "reason": stopped, "margin": margin}
        if search.failed_runs:
            warnings.append(
                f"The model gave no finite value at {search.failed_runs:,} of the sampled inputs: "
                "it blows up, is undefined or is very stiff there. Try a smaller box or horizon."
            )

    outputs = list(search.ledger.outputs)
    enclosure = None if earlier is None else earlier.enclosure
    if search.enclosure is not None:
        enclosure = Interval.enclosing(search.enclosure.take(0))
    before = start.stats
    return Result(
        **evidence,
        **_over_time(search, whole, evidence["verdict"], earlier, samples_runs),
        semantics=verifier.graph.semantics,
        method=verifier.prover.method_name,
        split=verifier.split_name,
        property=verifier.prover.property,
        inputs=inputs,
        given_inputs=verifier.inputs.given if verifier.inputs else None,
        cells=Interval(*verified.box),
        cells_guarantee=search.ledger.guarantee,
        cells_margin=cells_margin,
        open_cells=Interval(*open_cells.box),
        verified_fraction=verified.share.sum().item() if open_cells.number else 1.0,
        enclosure=enclosure,
        cell_enclosures=Interval.enclosing(boxes.concatenate(outputs)) if outputs else None,
        samples=search.samples,
        warnings=tuple(warnings),
        fingerprint=fingerprint(verifier.graph),
        stats=Stats(
            before.reach_calls + search.reach_calls,
            before.iterations + search.budget.iterations,
            before.seconds + seconds,
        ),
        model=model,
        decided_by=search.method_used if found is None else "attack",
        trusted_cells=0 if earlier is None else len(earlier.cells),
        torchnodev_version=installed_version(),
    )


def untraced(
    model: ModelDescription,
    given: Inputs,
    property: Property,
    method: str,
    split: str,
    reason: str,
    seconds: float,
) -> Result:
    """UNKNOWN for a model that has no graph yet."""
    whole = given.region
    return Result(
        verdict=Verdict.UNKNOWN,
        semantics="flow",
        reason=reason,
        method=method,
        split=split,
        property=property,
        inputs=Interval(*given.box),
        given_inputs=given.given,
        margin=-math.inf,
        cells=Interval(*whole.take(slice(0))),
        open_cells=Interval(*whole),
        verified_fraction=0.0,
        fingerprint=UNTRACED,
        stats=Stats(0, 0, seconds),
        model=model,
        torchnodev_version=installed_version(),
    )


def _over_time(
    search: BoxSearch, whole: Box, verdict: Verdict, earlier: Result | None, samples_runs: bool
) -> dict[str, Any]:
    """The tubes and the sampled trajectories of a property with `Always`."""
    slices, verified = search.verifier.slices, search.verified_tube
    if slices is None:
        return {}
    tube: TimeTube | Deferred = slices.tube(verified if verdict == Verdict.SAFE else search.tube)
    if verdict == Verdict.FALSIFIED and not search.reach_calls:
        tube = deferred_tube(search.verifier, slices, whole)
    elif verdict != Verdict.SAFE and search.tube is None and earlier is not None:
        tube = earlier.tube or tube
    # If even the attack's runs did not finish in time, these might never.
    samples_runs &= search.samples is not None
    return {
        "tube": tube,
        "cells_tube": slices.tube(verified) if verified and verdict != Verdict.SAFE else None,
        **(deferred_samples(search.verifier, whole) if samples_runs else {}),
    }


def _rounding_warnings(witness: Tensor, inputs: Interval) -> list[str]:
    outside = (witness.double() < inputs.lower) | (witness.double() > inputs.upper)
    places = outside.flatten().nonzero()[:, 0].tolist()
    if not places:
        return []
    dtype = str(witness.dtype).removeprefix("torch.")
    more = f" and {len(places) - 1:,} more" if len(places) > 1 else ""
    return [
        f"The box holds no {dtype} number in coordinate {places[0]}{more}, so the witness has the "
        "nearest one, just outside. The unrounded point in the box violates the property too."
    ]
