"""What the pictures read of a `Result`, whose own methods draw them."""

from typing import Any, Protocol

from torch import Tensor

from torchnodev.arithmetic.interval import Interval
from torchnodev.nn.disturbance import Signal
from torchnodev.properties.base import Property
from torchnodev.results.given_inputs import GivenInputs
from torchnodev.results.time_tube import TimeTube


class Findings(Protocol):
    """`Result` describes the fields. It is true if the verdict is SAFE."""

    property: Property
    inputs: Interval
    given_inputs: GivenInputs | None
    cells: Interval
    open_cells: Interval
    enclosure: Interval | None
    cell_enclosures: Interval | None
    samples: Tensor | None
    witness: Any  # One tensor shaped like `inputs`, or None.
    witness_output: Tensor | None
    witness_time: float | None
    disturbances: tuple[Signal, ...]
    trajectory: Tensor | None
    trajectory_times: Tensor | None
    tube: TimeTube | None
    cells_tube: TimeTube | None
    sample_trajectories: Tensor | None
    sample_times: Tensor | None

    def __bool__(self) -> bool: ...
