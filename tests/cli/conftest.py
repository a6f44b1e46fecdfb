import re
import sys

import pytest
import torch

from tests.paths import manual
from torchnodev.cli.main import main

FIELD = """
import os
from torch import nn

print("importing")

class Field(nn.Module):
    def __init__(self, hidden, activation=None):
        super().__init__()
        activation = activation or nn.Tanh()
        self.net = nn.Sequential(nn.Linear(2, hidden), activation, nn.Linear(hidden, 2))

    def forward(self, t, x):
        print("called")
        os.write(1, b"called, as compiled code would say it")
        return self.net(x)

def decay(x):
    return -x

def square(x):
    return x * x

def quits(x):
    raise SystemExit(0)
"""


@pytest.fixture
def user_config(tmp_path, monkeypatch):
    """The config in the docs, with its model and weights, outside the working folder."""
    folder = tmp_path / "problem"
    folder.mkdir()
    docs = manual("configs.md")
    (folder / "config.yaml").write_text(re.search(r"```yaml\n(.*?)```", docs, re.S)[1])
    (folder / "my_field.py").write_text(FIELD)
    shapes = {"0.weight": (16, 2), "0.bias": (16,), "2.weight": (2, 16), "2.bias": (2,)}
    weights = {f"net.{key}": torch.full(shape, 0.125) for key, shape in shapes.items()}
    torch.save(weights, folder / "field.pt")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())
    yield folder / "config.yaml"
    sys.modules.pop("my_field", None)


@pytest.fixture
def run(capfd, tmp_path, monkeypatch):
    """Runs a line, and any further words, in an empty folder. Gives the status, stdout, stderr."""
    monkeypatch.chdir(tmp_path)
    return lambda line, *more: (main([*line.split(), *map(str, more)]), *capfd.readouterr())
