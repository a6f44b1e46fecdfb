"""A small classifier with its data, a quiet trainer, and both callbacks."""

import lightning as L
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchnodev as nv

BOX = nv.Interval([0.1, 0.1], [0.3, 0.3])


class Classifier(L.LightningModule):
    def __init__(self, last=None):
        super().__init__()
        layers = nn.Linear(2, 8), nn.BatchNorm1d(8), nn.ReLU(), nn.Dropout(0.2)
        self.net = nn.Sequential(
            *layers, nv.LinearODEBlock(8, 2), nn.Linear(8, 2), last or nn.Identity()
        )

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        x, y = batch.values() if isinstance(batch, dict) else batch
        return nn.functional.cross_entropy(self(x), y)

    def validation_step(self, batch):
        pass

    def test_step(self, batch):
        pass

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.05)


def blobs(count=41):
    labels = torch.arange(count) % 2
    noise = torch.rand(count, 2, generator=torch.Generator().manual_seed(0))
    return TensorDataset(0.1 + 0.5 * labels[:, None] + 0.3 * noise, labels)


def loaders(**options):
    train = DataLoader(blobs(), 8, shuffle=True, drop_last=True, **options)
    return train, DataLoader(blobs(), 16, **options)


def trainer(*callbacks, **options):
    saves = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}
    defaults = quiet | {"max_epochs": 3, "accelerator": "cpu", "enable_checkpointing": saves}
    return L.Trainer(callbacks=list(callbacks), **defaults | options)


def both(**options):
    return nv.RobustnessCallback(0.1, 30, **options), nv.SafetyCallback(BOX, nv.Label(0), **options)
