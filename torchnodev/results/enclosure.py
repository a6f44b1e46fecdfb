"""What `torchnodev reach` found, with what it is about."""

from dataclasses import asdict
from typing import Any

from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.bounds.method import Guarantee
from torchnodev.properties.numbers import plain
from torchnodev.results.atomic import FilePath
from torchnodev.results.documents import encode, layout, write_document
from torchnodev.results.given_inputs import GivenInputs, inputs_to_data
from torchnodev.results.provenance import ModelDescription


class Enclosure(Interval):
    """An interval that holds a model's outputs over `inputs`.

    Attributes:
        given_inputs: The ball or the arguments that `inputs` stands for, as in `Result`.
        samples: The outputs at sampled inputs, along a first axis. None if there are none.
        guarantee: "proved", or "numerical" if it holds up to a solver's tolerance.
    """

    def __init__(
        self,
        bounds: Interval,
        *,
        inputs: Interval,
        samples: Tensor | None,
        method: str,
        guarantee: Guarantee,
        warnings: tuple[str, ...],
        model: ModelDescription,
        torchnodev_version: str,
        given_inputs: GivenInputs | None = None,
    ) -> None:
        super().__init__(bounds.lower, bounds.upper)
        self.inputs, self.samples, self.method, self.guarantee = inputs, samples, method, guarantee
        self.warnings, self.model, self.torchnodev_version = warnings, model, torchnodev_version
        self.given_inputs = given_inputs

    def save(self, path: FilePath) -> None:
        """Write a JSON file that `torchnodev.load` reads back exactly."""
        tensors = {"bounds": self, "inputs": self.inputs, "samples": self.samples}
        content = {
            **bounds_to_data(self),
            "guarantee": self.guarantee,
            "method": self.method,
            "inputs": encode(self.inputs),
            "given_inputs": self.given_inputs and inputs_to_data(self.given_inputs),
            "samples": None if self.samples is None else encode(self.samples),
            "warnings": list(self.warnings),
            "model": asdict(self.model),
            "torchnodev_version": self.torchnodev_version,
            "layouts": {name: layout(x) for name, x in tensors.items() if x is not None},
        }
        write_document(path, "enclosure", content)

    def plot(
        self, path: FilePath | None = None, coordinates: tuple[int, int] = (0, 1), *, ax: Any = None
    ) -> Any:
        """Draw the inputs, and the enclosure round the sampled outputs. See `Result.plot`."""
        from torchnodev.results.canvas import Canvas
        from torchnodev.results.plot import plot_enclosure

        sentence = f"Mean width {self.mean_width():.4g}, method {self.method}. {self.model}"
        canvas = Canvas(path, ax, (f"Enclosure ({self.guarantee})", sentence))
        return plot_enclosure(
            self.inputs, self, self.samples, coordinates, canvas, self.given_inputs
        )


def bounds_to_data(bounds: Interval) -> dict[str, Any]:
    return {**encode(bounds), "mean_width": plain(bounds.mean_width())}
