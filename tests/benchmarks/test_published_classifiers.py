import gzip

import pytest
import torch

import torchnodev as nv
from torchnodev.benchmarks.classifiers import CNODE, FNODE, GroupNormODENet, ODENet

# The constructor's call and the published accuracy in percent.
MODELS = {
    "cnode_s": (CNODE, 4, 97.06),
    "cnode_m": (CNODE, 10, 98.11),
    "cnode_l": (CNODE, 16, 96.02),
    "fnode_s": (FNODE, "s", 96.95),
    "fnode_m": (FNODE, "m", 97.72),
    "fnode_l": (FNODE, "l", 97.57),
    "odenet_certified": (ODENet, 32, 95.6),
    "odenet_standard": (ODENet, 32, 99.1),
    "odenet_groupnorm": (GroupNormODENet, 64, 99.0),
}


@pytest.fixture(scope="module")
def mnist(reference_data):
    def read(name, header):
        data = gzip.decompress((reference_data / "mnist" / f"t10k-{name}-ubyte.gz").read_bytes())
        return torch.frombuffer(bytearray(data[header:]), dtype=torch.uint8)

    return read("images-idx3", 16).view(-1, 1, 28, 28)[:200] / 255, read("labels-idx1", 8)[:200]


def published(folder, name, tolerance=1e-6):
    kind, size, _ = MODELS[name]
    model = kind(size, tolerance)
    nv.load_weights(model, folder / "weights" / f"{name}.safetensors")
    return model.eval()


@pytest.mark.parametrize("name", MODELS)
@torch.no_grad()
def test_accuracy(reference_data, mnist, name):
    images, labels = mnist
    correct = published(reference_data, name, 1e-2)(images).argmax(1) == labels
    assert correct.float().mean() * 100 >= MODELS[name][2] - 2  # Room for the small sample.


def test_the_matlab_file_is_cnode_s(reference_data):
    model, expected = CNODE(4), published(reference_data, "cnode_s")
    nv.load_weights(model, reference_data / "weights" / "odecnn_mnist_tiny.mat")
    torch.testing.assert_close(model.state_dict(), expected.state_dict(), rtol=0, atol=0)
