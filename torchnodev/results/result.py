"""What a verification found."""

from collections.abc import Iterator
from contextlib import contextmanager
from copy import copy
from dataclasses import asdict, dataclass, fields
from enum import StrEnum
from typing import Any

from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.bounds.method import Guarantee
from torchnodev.errors import SpecificationError
from torchnodev.graph.libraries.jumps import jumping_at
from torchnodev.graph.nodes import Semantics
from torchnodev.nn.disturbance import Signal, replaying
from torchnodev.properties.base import Property
from torchnodev.properties.numbers import plain
from torchnodev.results.atomic import FilePath
from torchnodev.results.deferred import Deferrable
from torchnodev.results.documents import encode, encode_signal, layout, write_document
from torchnodev.results.given_inputs import (
    GivenInputs,
    describe_inputs,
    describe_witness,
    inputs_to_data,
    value_to_data,
    varying_entries,
)
from torchnodev.results.provenance import ModelDescription
from torchnodev.results.time_tube import TimeTube
from torchnodev.results.wording import (
    brief,
    counted,
    method_used,
    percentage,
    semantics_name,
    version_used,
)
from torchnodev.tables import html_table, text_table


class Verdict(StrEnum):
    SAFE = "SAFE"
    FALSIFIED = "FALSIFIED"
    UNKNOWN = "UNKNOWN"


@dataclass(frozen=True)
class Stats:
    """The cells that were bounded, the batches that they came in, and the time taken."""

    reach_calls: int
    iterations: int
    seconds: float


@dataclass(kw_only=True, eq=False, repr=False)
class Result:
    """A verdict with its evidence. It is true only when the verdict is SAFE.

    Attributes:
        guarantee: For SAFE, "proved", or "numerical" if it holds up to a solver's tolerance.
        semantics: "flow" if the verdict is of the exact flow, "solver" if of fixed solver steps.
        inputs: The box, in the shape in which it was given. For a `NormBall` it is the box round
            it, and for several arguments it holds the varying ones' entries end to end.
        given_inputs: The `NormBall`, or the tuple of arguments. None if the inputs are one box.
            What is said of a cell then holds for its part in the balls.
        margin: For SAFE a lower bound on the margin, for FALSIFIED the witness's margin, and for
            UNKNOWN the worst open cell's lower bound, which may be -inf.
        witness: An input that violates the property, shaped like `inputs`, in the model's dtype.
            For several arguments it is the tuple of them all.
        witness_output: The model's flat output there.
        witness_time: When the witness fails an `Always` worst. None if it fails none.
        disturbances: What the model's disturbances give in the counterexample. See `replaying`.
        trajectory: The witness's ODE state, (times, state size), at `trajectory_times`.
        cells: The verified cells, (cells, input size).
        cells_guarantee: The guarantee for `cells`, whatever the verdict. None if there are none.
        cells_margin: A lower bound on the margin over `cells`, likewise.
        open_cells: The cells that are undecided, (cells, input size).
        verified_fraction: The share of the box's volume that `cells` cover.
        enclosure: Bounds on the flat output over the unsplit box. They may be infinite.
        cell_enclosures: Bounds on the output over each verified cell, (cells, output size).
        samples: Outputs at sampled inputs, (samples, output size).
        tube: With `Always` or `Eventually`, bounds on states and margins over time. For SAFE it
            is the hull over the verified cells, and otherwise it is over the unsplit box.
        cells_tube: The hull over `cells`, if there are any and the verdict is not SAFE.
        sample_trajectories: Beside a tube, (samples, times, state size) states at `sample_times`.
        fingerprint: Identifies the model's graph.
        model: The model's name, and its weights' digest and file.
        decided_by: The method that `method` stood for, or "attack" for a counterexample.
        trusted_cells: How many of `cells` were taken from a resumed result and not proved again.
        torchnodev_version: The version that found the verdict. In a file of format version 1 it is
            None, as are `model` and `decided_by`.
    """

    verdict: Verdict
    guarantee: Guarantee | None = None
    semantics: Semantics
    reason: str
    method: str
    split: str
    property: Property
    inputs: Interval
    given_inputs: GivenInputs | None = None
    margin: float | None = None
    witness: Any = None
    witness_output: Tensor | None = None
    witness_time: float | None = None
    disturbances: tuple[Signal, ...] = ()
    trajectory: Tensor | None = None
    trajectory_times: Tensor | None = None
    cells: Interval
    cells_guarantee: Guarantee | None = None
    cells_margin: float | None = None
    open_cells: Interval
    verified_fraction: float
    enclosure: Interval | None = None
    cell_enclosures: Interval | None = None
    samples: Tensor | None = None
    tube: Deferrable[TimeTube] = Deferrable()
    cells_tube: TimeTube | None = None
    sample_trajectories: Deferrable[Tensor] = Deferrable()
    sample_times: Deferrable[Tensor] = Deferrable()
    warnings: tuple[str, ...] = ()
    fingerprint: str
    stats: Stats
    model: ModelDescription | None = None
    decided_by: str | None = None
    trusted_cells: int = 0
    torchnodev_version: str | None = None

    def __getstate__(self) -> dict[str, Any]:
        """With the fields that are computed when they are first read."""
        return {name: getattr(self, name) for name in list(vars(self))}

    def __bool__(self) -> bool:
        return self.verdict == Verdict.SAFE

    def __repr__(self) -> str:
        guarantee = f" ({self.guarantee})" if self.guarantee else ""
        return f"<Result {self.verdict}{guarantee}: {self.reason}>"

    def __str__(self) -> str:
        return text_table(_headline(self), _entries(self), self.reason)

    def _repr_html_(self) -> str:
        return html_table(_headline(self), _entries(self), self.reason)

    @contextmanager
    def replaying(self) -> Iterator[None]:
        """A context for one call of the model, in which it meets the witness's disturbances."""
        if self.witness is None:
            raise SpecificationError(
                f"A result that is {self.verdict} has no counterexample. Replay a FALSIFIED one."
            )
        jumps = [time for signal in self.disturbances for time in signal.jumps()]
        with replaying(self.disturbances), jumping_at(jumps):
            yield

    def to_data(self) -> dict[str, Any]:
        """The fields as strict JSON data. Tensors are lists; infinities are "inf" and "-inf"."""
        data = {field.name: _to_data(getattr(self, field.name)) for field in fields(self)}
        if isinstance(self.witness, tuple):
            data["witness"] = list(map(value_to_data, self.witness))
        return data | {"given_inputs": self.given_inputs and inputs_to_data(self.given_inputs)}

    def save(self, path: FilePath) -> None:
        """Write a JSON file that `torchnodev.load` reads back exactly."""
        layouts = {
            name: value.layout() if isinstance(value, TimeTube) else layout(value)
            for name, value in self._joined().__getstate__().items()
            if isinstance(value, Tensor | Interval | TimeTube)
        }
        write_document(path, "result", {**self.to_data(), "layouts": layouts})

    # Matplotlib is slow to import, so each picture's module is loaded when it is first drawn.

    def plot(
        self, path: FilePath | None = None, coordinates: tuple[int, int] = (0, 1), *, ax: Any = None
    ) -> Any:
        """Draw the inputs, states and outputs in two coordinates, and each clause against time.

        Args:
            path: A file to save the picture to. Its suffix chooses the format. With neither it
                nor `ax`, the picture is a new figure of pyplot's.
            coordinates: The entries to draw, counted from 0.
            ax: Matplotlib axes to draw the outputs on, or a pair for the inputs and the outputs.

        Returns:
            A list of the axes, or `ax` if that is a single one.
        """
        from torchnodev.results.canvas import Canvas
        from torchnodev.results.plot import plot_result

        return plot_result(self._joined(), coordinates, Canvas(path, ax, _caption(self)))

    def plot_phase(
        self, path: FilePath | None = None, coordinates: tuple[int, int] = (0, 1), *, ax: Any = None
    ) -> Any:
        """Draw the tube in two entries of the state, with obstacles, goals and sampled runs.

        Returns the matplotlib axes. `path` and `ax` are as in `plot`.
        """
        from torchnodev.results.canvas import Canvas
        from torchnodev.results.phase_plot import plot_phase

        return plot_phase(self._joined(), coordinates, Canvas(path, ax, _caption(self)))

    def plot_time(
        self,
        path: FilePath | None = None,
        *,
        state: int | None = None,
        margin: int | None = None,
        ax: Any = None,
    ) -> Any:
        """Draw an entry of the state, or one `Always`'s or `Eventually`'s margin, against time.

        Returns the matplotlib axes. `path` and `ax` are as in `plot`.
        """
        from torchnodev.results.canvas import Canvas
        from torchnodev.results.time_plot import plot_time

        return plot_time(self._joined(), state, margin, Canvas(path, ax, _caption(self)))

    def _joined(self) -> "Result":
        """With a witness that is one tensor, shaped like `inputs`."""
        if not isinstance(self.witness, tuple) or not isinstance(self.given_inputs, tuple):
            return self
        joined = copy(self)
        joined.witness = varying_entries(self.witness, self.given_inputs).view(self.inputs.shape)
        return joined


def _to_data(value: Any) -> Any:
    match value:
        case Tensor() | Interval():
            return encode(value)
        case Property() | TimeTube():
            return value.to_data()
        case Stats() | ModelDescription():
            return asdict(value)
        case Verdict():
            return value.value
        case float():
            return plain(value)
        case tuple():
            return [_to_data(item) for item in value]
        case Signal():
            return encode_signal(value)
    return value


def _caption(result: Result) -> tuple[str, str]:
    share = f"{percentage(result.verified_fraction)} of the box is verified. "
    tells_share = result.verdict == Verdict.UNKNOWN and "% of the box" not in result.reason
    return _headline(result), share * tells_share + result.reason


def _entries(result: Result) -> list[tuple[str, str]]:
    entries = [("property", repr(result.property)), *_evidence(result)]
    if result.model is not None:
        entries.append(("model", str(result.model)))
    return [*entries, ("work", _work(result)), *(("warning", text) for text in result.warnings)]


def _headline(result: Result) -> str:
    if not result:
        return str(result.verdict)
    semantics = semantics_name(result.semantics)
    if result.guarantee == "proved":
        return f"SAFE (proved, for {semantics})"
    return f"SAFE (numerical: for {semantics}, up to an ODE solver's tolerance)"


def _evidence(result: Result) -> list[tuple[str, str]]:
    entries = []
    if result.given_inputs is not None:
        entries.append(("inputs", describe_inputs(result.given_inputs)))
    if result.witness is not None:
        entries.append(("witness", describe_witness(result.witness)))
    if result.disturbances:
        signals = counted(len(result.disturbances), "disturbance")
        entries.append(("under", f"{signals}. Call the model within `result.replaying()`."))
    if result.witness_time is not None:
        entries.append(("fails at", f"t = {result.witness_time:.6g}"))
    if result.witness_output is not None:
        entries.append(("output", brief(result.witness_output)))
    if result.margin is not None:
        exact = result.verdict == Verdict.FALSIFIED
        entries.append(("margin", f"{result.margin:.4g}{'' if exact else ' (lower bound)'}"))
    if result.verdict == Verdict.UNKNOWN:
        share = percentage(result.verified_fraction)
        entries.append(
            ("verified", f"{share} of the box, {counted(len(result.open_cells), 'cell')} open")
        )
    if result.trusted_cells:
        share = f"{result.trusted_cells:,} of {counted(len(result.cells), 'verified cell')}"
        entries.append(
            ("trusted", f"{share}, from the resumed result. `reprove` proves them again.")
        )
    return entries


def _work(result: Result) -> str:
    return (
        f"{counted(result.stats.reach_calls, 'reach call')} in {result.stats.seconds:.2f} s "
        f"({method_used(result.method, result.decided_by)}, split {result.split})"
        + version_used(result.torchnodev_version)
    )
