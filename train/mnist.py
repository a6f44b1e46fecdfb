"""Train an MNIST classifier with an ODE block, plainly or toward a proof.

python train/mnist.py --config configs/train/mnist_affine.yaml --data.root FOLDER
"""

from pathlib import Path
from typing import Any

import lightning as L
import torch
from running import build, run
from torch import Tensor, nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, TensorDataset

import torchnodev as nv
from torchnodev.cli.config.datasets import build_dataset


class Mnist(L.LightningDataModule):
    """MNIST under `root`, gzipped or not, held in memory as tensors."""

    def __init__(self, root: Path = Path("data"), batch_size: int = 128, download: bool = False):
        super().__init__()
        self.root, self.batch_size, self.download = root, batch_size, download

    def train_dataloader(self) -> DataLoader[Any]:
        data = self._tensors(train=True)
        batches = BatchSampler(RandomSampler(data), self.batch_size, drop_last=True)
        return DataLoader(data, sampler=batches, batch_size=None)

    def val_dataloader(self) -> DataLoader[Any]:
        return DataLoader(self._tensors(train=False), batch_size=500)

    def _tensors(self, train: bool) -> TensorDataset:
        source = {"name": "MNIST", "root": self.root, "train": train, "download": self.download}
        data = build_dataset(source, Path(), Path())
        return TensorDataset(data.data[:, None].float() / 255, data.targets)


class Classifier(L.LightningModule):
    """With `eps` above 0 the loss is `CertifiedLoss`, whose arguments the next three are."""

    def __init__(
        self,
        network: nn.Module,
        eps: float = 0.0,
        ramp_steps: int = 2000,
        warmup_steps: int = 400,
        weight: float = 0.7,
        learning_rate: float = 3e-3,
    ) -> None:
        super().__init__()
        self.model, self.learning_rate = network, learning_rate
        share = weight if eps else 0.0
        self.loss = nv.CertifiedLoss(
            network, eps, ramp_steps, warmup_steps=warmup_steps, weight=share
        )

    def forward(self, x: Tensor) -> Tensor:
        return self.model(x)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        self.log("eps", self.loss.current_eps, prog_bar=True)
        loss = self.loss(*batch)
        self.log("loss", loss, prog_bar=True)
        return loss

    def validation_step(self, batch: list[Tensor]) -> None:
        x, y = batch
        self.log("accuracy", (self(x).argmax(1) == y).float().mean(), prog_bar=True)

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), fused=True)
        steps = int(self.trainer.estimated_stepping_batches)
        schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, self.learning_rate, steps + 1)
        return [optimiser], [{"scheduler": schedule, "interval": "step"}]


def main() -> None:
    cli = build(Classifier, Mnist)
    cli.fit()
    callbacks = cli.trainer.callbacks  # type: ignore[attr-defined]
    watched = [each.eps for each in callbacks if isinstance(each, nv.RobustnessCallback)]
    config = {
        "model": cli.described("network"),
        "data": {"name": "MNIST", "root": str(cli.datamodule.root.absolute())},
        "eps": float(watched[0]) if watched else 0.1,
        # So that a radius takes minutes at most, even if no sample can be decided.
        "samples": 100,
        "timeout": 2,
    }
    cli.export(cli.model.model, config, "evaluate", "certify_classifier.py")


if __name__ == "__main__":
    run(main)
