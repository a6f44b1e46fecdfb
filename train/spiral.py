"""Fit a neural ODE to a damped rotation, while `SafetyCallback` watches a property of its flow.

python train/spiral.py --config configs/train/spiral.yaml
"""

from typing import Any

import torch
from running import VerifiedModule, run, train_and_verify
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

_TRUE_FIELD = torch.tensor([[-0.1, -2.0], [2.0, -0.1]])


class Spiral(VerifiedModule):
    def train_dataloader(self) -> DataLoader[Any]:
        """Random starts, and noisy measurements of where they are at t = 1."""
        starts = 5 * torch.rand(1024, 2) - 2.5
        ends = starts @ _TRUE_FIELD.matrix_exp().T + 0.02 * torch.randn_like(starts)
        return DataLoader(TensorDataset(starts, ends), batch_size=64, shuffle=True)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        starts, ends = batch
        loss = nn.functional.smooth_l1_loss(self(starts), ends)
        self.log("loss", loss, prog_bar=True)
        return loss


if __name__ == "__main__":
    run(lambda: train_and_verify(Spiral, "certify_ode.py"))
