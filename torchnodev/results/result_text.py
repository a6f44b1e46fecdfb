"""A result as people read it."""

from torchnodev.results.given_inputs import describe_inputs, describe_witness
from torchnodev.results.result import Result, Verdict
from torchnodev.results.wording import (
    brief,
    counted,
    method_used,
    percentage,
    subject_of,
    version_used,
)


def summary(result: Result) -> str:
    rows = [("property", repr(result.property)), *_evidence(result)]
    if result.model is not None:
        rows.append(("model", str(result.model)))
    rows.append(("work", _work(result)))
    rows += [("warning", warning) for warning in result.warnings]
    lines = [f"  {label:<9} {text}" for label, text in rows]
    return "\n".join([headline(result), *([f"  {result.reason}"] if result.reason else []), *lines])


def headline(result: Result) -> str:
    if not result:
        return str(result.verdict)
    subject = subject_of(result.semantics)
    if result.guarantee == "proved":
        return f"SAFE (proved, for {subject})"
    return f"SAFE (numerical: for {subject}, up to an ODE solver's tolerance)"


def _evidence(result: Result) -> list[tuple[str, str]]:
    rows = []
    if result.given_inputs is not None:
        rows.append(("inputs", describe_inputs(result.given_inputs)))
    if result.witness is not None:
        rows.append(("witness", describe_witness(result.witness)))
    if result.disturbances:
        signals = counted(len(result.disturbances), "disturbance")
        rows.append(("under", f"{signals}. Call the model within `result.replaying()`."))
    if result.witness_time is not None:
        rows.append(("fails at", f"t = {result.witness_time:.6g}"))
    if result.witness_output is not None:
        rows.append(("output", brief(result.witness_output)))
    if result.margin is not None:
        exact = result.verdict == Verdict.FALSIFIED
        rows.append(("margin", f"{result.margin:.4g}{'' if exact else ' (lower bound)'}"))
    if result.verdict == Verdict.UNKNOWN:
        share = percentage(result.verified_fraction)
        rows.append(
            ("verified", f"{share} of the box, {counted(len(result.open_cells), 'cell')} open")
        )
    if result.trusted_cells:
        share = f"{result.trusted_cells:,} of {counted(len(result.cells), 'verified cell')}"
        rows.append(("trusted", f"{share}, from the resumed result. `reprove` proves them again."))
    return rows


def _work(result: Result) -> str:
    return (
        f"{counted(result.stats.reach_calls, 'reach call')} in {result.stats.seconds:.2f} s "
        f"({method_used(result.method, result.decided_by)}, split {result.split})"
        + version_used(result.torchnodev_version)
    )
