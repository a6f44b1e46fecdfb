import pytest
import torch
from torch import nn


@pytest.fixture
def case():
    """A linear classifier, and 24 samples of which the first three are misclassified."""
    model = nn.Sequential(nn.Flatten(), nn.Dropout(), nn.Linear(8, 3, bias=False))
    images = torch.rand(24, 2, 2, 2)
    images[:, 0, 0, 0] = images[:, 0, 0, 0].round()
    with torch.no_grad():
        model[2].weight -= model[2].weight.mean(1, keepdim=True)
        labels = model[2](images.flatten(1)).argmax(1)
    labels[:3] = (labels[:3] + 1) % 3
    return model, images, labels
