import lightning as L
import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchnodev as nv


class Sum(L.LightningModule):
    def forward(self, x, u):
        return x + u

    def validation_step(self, batch):
        pass


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("norm", "share"), [(1, 1.0), (2, 0.5), (float("inf"), 0.0)])
def test_the_callback_takes_a_norm_a_tolerance_and_several_inputs(norm, share):
    """The output moves by 0.1, 0.14 or 0.2, and half of the targets are off by 0.05."""
    x, u = torch.rand(2, 4, 1)
    targets = x + u + torch.tensor([[0], [0.05], [0], [0.05]])
    callback = nv.RobustnessCallback(0.1, norm=norm, tolerance=0.16, clip=None)
    quiet = {"logger": False, "enable_progress_bar": False, "enable_checkpointing": False}
    trainer = L.Trainer(accelerator="cpu", callbacks=[callback], **quiet)
    trainer.validate(Sum(), DataLoader(TensorDataset(x, u, targets), 3), verbose=False)
    assert trainer.callback_metrics["certified_accuracy"] == share
