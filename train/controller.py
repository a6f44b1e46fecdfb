"""Train a pendulum's controller with `SafetyLoss`, until `SafetyCallback` proves the loop safe.

python train/controller.py --config configs/train/controller.yaml
"""

from typing import Any

from running import VerifiedModule, run, train_and_verify
from torch import Tensor
from torch.utils.data import DataLoader

import torchnodev as nv

_STEPS_PER_EPOCH = 10


class Control(VerifiedModule):
    def __init__(self, margin: float = 0.02, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.loss = nv.SafetyLoss(self.model, *self.problem, margin=margin)

    def train_dataloader(self) -> DataLoader[int]:
        """The loss needs no data, so this only counts the steps."""
        return DataLoader(range(_STEPS_PER_EPOCH))  # type: ignore[arg-type]

    def training_step(self, batch: Tensor) -> Tensor:
        loss = self.loss()
        self.log("loss", loss, prog_bar=True)
        return loss


if __name__ == "__main__":
    run(lambda: train_and_verify(Control, "certify_controller.py"))
