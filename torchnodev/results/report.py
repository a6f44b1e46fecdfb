"""What an evaluation over a data set found."""

import csv
import io
import math
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass, field
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np

from torchnodev.bounds.method import Guarantee
from torchnodev.errors import SpecificationError
from torchnodev.graph.nodes import Semantics
from torchnodev.properties.numbers import plain
from torchnodev.results.atomic import FilePath, write_atomically
from torchnodev.results.documents import encode, layout, write_document
from torchnodev.results.given_inputs import inputs_to_data
from torchnodev.results.provenance import ModelDescription
from torchnodev.results.result import Verdict
from torchnodev.results.wording import (
    counted,
    method_used,
    norm_name,
    radius,
    semantics_name,
    version_used,
)
from torchnodev.tables import html_table, text_table


class Outcome(IntEnum):
    """Why a sample has its verdict. Files hold the names, in lower case."""

    UNFINISHED = 0
    CERTIFIED = 1
    MISCLASSIFIED = 2
    ATTACKED = 3
    UNDECIDED = 4
    TIMEOUT = 5
    UNCONFIRMED = 6  # The user's model did not confirm a counterexample, or a proof.
    ERROR = 7

    @property
    def verdict(self) -> Verdict:
        if self in (Outcome.MISCLASSIFIED, Outcome.ATTACKED):
            return Verdict.FALSIFIED
        return Verdict.SAFE if self == Outcome.CERTIFIED else Verdict.UNKNOWN


# All that is kept of a sample. The prediction is -1 and the margin NaN where there is none.
RECORD = np.dtype(
    [
        ("label", "i4"),
        ("prediction", "i4"),
        ("outcome", "u1"),
        ("margin", "f8"),
        ("seconds", "f4"),
        ("checksum", "u4"),
    ]
)


class Example(NamedTuple):
    """A sample, an input in its ball that the model gets wrong, and the class given to that.

    For regression that class is -1. Several inputs are tuples.
    """

    sample: int
    image: Any
    witness: Any
    prediction: int


@dataclass(kw_only=True, eq=False, repr=False)
class Report:
    """A verdict for each sample of a data set.

    Attributes:
        eps: The radius of each sample's ball, in the units of the data.
        norm: The balls' norm: 1, 2 or inf.
        tolerance: For regression, how far an output may be from its target. Otherwise None.
        guarantee: For the certified samples, as in `Result`. None if there are none.
        interrupted: Whether Ctrl-C ended the run. Samples that were never read are then left out.
        counterexamples: Those of the first samples that an attack falsified.
        fingerprint: Identifies the model's graph.
        held_graphs: Likewise the graph for each set of values of the inputs that are held fixed.
        region: Identifies `clip` and `mask`.
        model: The model's name, and its weights' digest and file.
        decided_by: The methods that certified samples, which for "auto" are those it chose.
        torchnodev_version: The version that wrote the report. In a file of format version 1 it is
            None, as are `model` and `decided_by`.
    """

    eps: float
    norm: float = math.inf
    tolerance: float | None = None
    guarantee: Guarantee | None
    semantics: Semantics
    method: str
    refine: bool
    timeout: float
    seconds: float
    interrupted: bool
    warnings: tuple[str, ...]
    fingerprint: str
    held_graphs: dict[str, str] = field(default_factory=dict)
    region: str
    counterexamples: tuple[Example, ...]
    _records: np.ndarray
    model: ModelDescription | None = None
    decided_by: str | None = None
    torchnodev_version: str | None = None

    @property
    def verdicts(self) -> list[Verdict]:
        """One for each sample, in order. A misclassified sample is FALSIFIED."""
        verdicts = [outcome.verdict for outcome in Outcome]
        return [verdicts[outcome] for outcome in self._records["outcome"].tolist()]

    @property
    def total(self) -> int:
        return len(self._records)

    @property
    def correct(self) -> int:
        """The samples that the model classifies rightly as they are. A tie is wrong.

        For regression, those whose outputs are within the tolerance as they are.
        """
        return int((self._records["label"] == self._records["prediction"]).sum())

    @property
    def certified(self) -> int:
        return self._count(Outcome.CERTIFIED)

    @property
    def falsified(self) -> int:
        return self._count(Outcome.MISCLASSIFIED) + self._count(Outcome.ATTACKED)

    @property
    def unknown(self) -> int:
        return self.total - self.certified - self.falsified

    @property
    def unfinished(self) -> int:
        """The UNKNOWN samples that a resumed run would take up."""
        return self._count(Outcome.UNFINISHED)

    def __repr__(self) -> str:
        return f"<Report: {self.certified:,} of {self.total:,} certified at {self._question()}>"

    def __str__(self) -> str:
        return text_table(*self._summary())

    def to_data(self) -> dict[str, Any]:
        """The counts, the fields and the samples' columns, as strict JSON data."""
        counts = ("total", "correct", "certified", "falsified", "unknown", "unfinished")
        data = {name: getattr(self, name) for name in counts} | vars(self)
        del data["_records"]
        return data | {
            "norm": plain(self.norm),
            "timeout": plain(self.timeout),
            "warnings": list(self.warnings),
            "counterexamples": list(map(_example_to_data, self.counterexamples)),
            "model": None if self.model is None else asdict(self.model),
            "verdicts": [verdict.value for verdict in self.verdicts],
            "samples": self._columns(),
        }

    def save(self, path: FilePath) -> None:
        """Write a JSON file that `torchnodev.load` reads back, and `evaluate` resumes from."""
        write_document(path, "report", self.to_data())

    def save_csv(self, path: FilePath) -> None:
        """Write a table with one row for each sample."""
        save_csv([self], path)

    def plot(self, path: FilePath | None = None, *others: "Report", ax: Any = None) -> Any:
        """Draw certified and attacked accuracy against ε, for this report and the `others`.

        Returns the matplotlib axes. `path` and `ax` are as in `Result.plot`.
        """
        from torchnodev.results.canvas import Canvas
        from torchnodev.results.report_plots import Counts, plot_accuracy

        reports = [self, *others]
        if isinstance(path, Report):
            path, reports = None, [*reports, path]
        if not all(isinstance(report, Report) and report.total for report in reports):
            raise SpecificationError("Only reports with samples can be plotted together.")
        counts = [Counts(*(getattr(one, name) for name in Counts._fields)) for one in reports]
        return plot_accuracy(counts, Canvas(path, ax))

    def plot_counterexamples(
        self, path: FilePath | None = None, *others: "Report", ax: Any = None
    ) -> Any:
        """Draw the first counterexamples, of the `others` too, below their samples.

        Returns three rows of axes, with a column for each sample. `ax` may give such a grid.
        """
        from torchnodev.results.canvas import Canvas
        from torchnodev.results.report_plots import Attacked, plot_counterexamples

        examples = [
            Attacked(
                report.eps,
                report.norm,
                report.tolerance,
                report._records["label"][one.sample],
                *one,
            )
            for report in (self, *others)
            for one in report.counterexamples
        ]
        return plot_counterexamples(examples, Canvas(path, ax))

    def _repr_html_(self) -> str:
        return html_table(*self._summary())

    def _summary(self) -> tuple[str, list[tuple[str, str]]]:
        """A headline, and labelled lines."""
        semantics = semantics_name(self.semantics)
        notes = {
            "correct": "",
            "certified": f"{self.guarantee}, for {semantics}" if self.guarantee else "",
            "falsified": self._reasons(Verdict.FALSIFIED),
            "unknown": self._reasons(Verdict.UNKNOWN),
        }
        entries = []
        for name, note in notes.items():
            count, width = getattr(self, name), len(f"{self.total:,}")
            share = count / max(self.total, 1)
            entries.append((name, f"{count:>{width},} {share:8.2%}  {note}".rstrip()))
        effort = "refined" if self.refine else "bounded once"
        if self.model is not None:
            entries.append(("model", str(self.model)))
        work = (
            f"{self.seconds:.2f} s ({method_used(self.method, self.decided_by)}, "
            f"{effort}, at most {self.timeout:g} s a sample){version_used(self.torchnodev_version)}"
        )
        entries += [("work", work), *(("warning", warning) for warning in self.warnings)]
        return f"{counted(self.total, 'sample')} at {self._question()}", entries

    def _question(self) -> str:
        norm = "" if self.norm == math.inf else f" in {norm_name(self.norm)}"
        tolerance = "" if self.tolerance is None else f", with tolerance {self.tolerance:g}"
        return f"eps {radius(self.eps)}{norm}{tolerance}"

    def _count(self, outcome: Outcome) -> int:
        return int((self._records["outcome"] == outcome).sum())

    def _reasons(self, verdict: Verdict) -> str:
        counts = {o.name.lower(): self._count(o) for o in Outcome if o.verdict == verdict}
        text = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        return text if self.tolerance is None else text.replace("misclassified", "off target")

    def _columns(self) -> dict[str, list[Any]]:
        columns = {name: self._records[name].tolist() for name in RECORD.names or ()}
        names = [outcome.name.lower() for outcome in Outcome]
        return columns | {
            "prediction": [None if k < 0 else k for k in columns["prediction"]],
            "outcome": [names[outcome] for outcome in columns["outcome"]],
            "margin": [None if x != x else plain(x) for x in columns["margin"]],
            "seconds": [round(x, 4) for x in columns["seconds"]],
        }


def _example_to_data(example: Example) -> dict[str, Any]:
    data, pair = example._asdict(), {"image": example.image, "witness": example.witness}
    if isinstance(example.witness, tuple):
        return data | {name: inputs_to_data(value) for name, value in pair.items()}
    data |= {name: encode(value) for name, value in pair.items()}
    return data | {"layout": layout(example.witness)}


def save_csv(reports: Iterable[Report], path: FilePath) -> None:
    names = ("label", "prediction", "verdict", "outcome", "margin", "seconds")

    def rows(report: Report) -> Iterator[tuple[Any, ...]]:
        columns = report._columns() | {"verdict": report.verdicts}
        if report.tolerance is not None:  # It has no classes.
            columns["label"] = columns["prediction"] = [None] * report.total
        for sample, row in enumerate(zip(*(columns[name] for name in names), strict=True)):
            yield report.eps, sample, *row

    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(("eps", "sample", *names))
    for report in reports:
        writer.writerows(rows(report))
    write_atomically(path, text.getvalue().encode())
