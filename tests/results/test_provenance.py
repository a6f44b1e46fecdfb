import copy
import hashlib
from functools import partial

import pytest
import torch
from torch import nn

import torchnodev as nv
from torchnodev.results.provenance import describe_model


def network():
    return nn.Sequential(nn.Linear(2, 3), nn.BatchNorm1d(3))


def test_the_digest_is_of_the_values_however_the_model_holds_them():
    net = network()
    same = [copy.deepcopy(net).double(), lambda x: net(x), net.forward, partial(net)]
    assert {describe_model(model).digest for model in same} == {describe_model(net).digest}


@pytest.mark.parametrize("name", ["0.weight", "0.bias", "1.running_var"])
def test_the_digest_follows_every_weight(name):
    net = network()
    before = describe_model(net).digest
    net.state_dict()[name].view(-1)[-1] += 1e-6
    assert describe_model(net).digest != before


def test_a_function_is_named_and_its_tensors_count():
    gain = torch.ones(2)

    def scaled(x):
        return gain * x

    before = describe_model(scaled)
    gain[0] = 2
    assert before.name == "scaled" and describe_model(scaled).digest != before.digest
    assert str(describe_model(nn.Tanh())) == "Tanh"


def test_the_file_is_named_only_while_the_model_has_its_weights(tmp_path):
    net, path = network(), tmp_path / "net.pt"
    torch.save(network().state_dict(), path)
    nv.load_weights(net, path)
    described = describe_model(lambda x: net(x))
    assert described.weights_file == str(path)
    assert described.weights_file_sha256 == hashlib.sha256(path.read_bytes()).hexdigest()
    net[0].bias.data += 1
    assert describe_model(net).weights_file is None
