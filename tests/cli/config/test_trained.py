"""The command line verifies the model that was trained, or says that it may not."""

import argparse
import hashlib
import json
import sys

import pytest
import torch
import yaml
from torch import nn

import torchnodev as nv

CODE = """
import lightning as L
import torch
from torch import nn
from torchdiffeq import odeint
import torchnodev as nv

class Field(nn.Module):
    def __init__(self, activation: nn.Module = None, gain: float = 1.0):
        super().__init__()
        self.layer, self.activation, self.gain = nn.Linear(2, 2), activation or nn.Tanh(), gain

    def forward(self, x):
        return self.gain * self.activation(self.layer(x))

class Flow(L.LightningModule):
    def __init__(self, horizon=1.0, lr=0.1, solver="dopri5"):
        super().__init__()
        self.save_hyperparameters()
        self.model = nv.ODEBlock(Field(), horizon, method=solver)

    def forward(self, x):
        return self.model(x)

class Gridded(nn.Module):
    def __init__(self, horizon=1.0, lr=0.1):
        super().__init__()
        self.register_buffer("times", torch.tensor([0.0, horizon]))
        self.register_buffer("rate", torch.tensor(lr))

    def forward(self, x):
        return odeint(lambda t, y: y.cos(), x, self.times)[-1]

class Longer(Flow):
    def __init__(self, **options):
        super().__init__(**options)

def make():
    return Flow()

def make_any(**unused):
    return Flow()

def fixed():
    layer = nn.Linear(2, 2, bias=False)
    nn.init.eye_(layer.weight)
    return layer

def seeded():
    torch.manual_seed(3)
    return nn.Linear(2, 2)

def samples():
    return torch.utils.data.TensorDataset(torch.full((2, 2), 0.5), torch.tensor([0, 1]))

FINISHED = Flow()
"""
PROBLEM = {"inputs": {"centre": [0, 0], "radius": 0.01}, "property": {"inside": {"upper": 99}}}


def named(path, **arguments):
    return {"class_path": path if "." in path else f"flows.{path}", "init_args": arguments}


def block(field=None, **arguments):
    return named("torchnodev.ODEBlock", field=field or named("Field"), **arguments)


@pytest.fixture
def verify(run, tmp_path, monkeypatch):
    """Runs a config's model on a checkpoint with a record, or on no weights if that is None."""
    (tmp_path / "flows.py").write_text(CODE)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def go(model, record, *flags, command="verify", rest=PROBLEM):
        config = {"model": model, **rest}
        if record is not None:
            state = nn.Linear(2, 2).state_dict(prefix="model.field.layer.")
            torch.save({"state_dict": state, "hyper_parameters": record}, "last.ckpt")
            config["weights"] = "last.ckpt"
        (tmp_path / "config.yaml").write_text(yaml.safe_dump(config))
        return run(f"{command} config.yaml --json", *flags)

    yield go
    sys.modules.pop("flows", None)


@pytest.mark.parametrize(
    ("model", "record", "message"),
    [
        (named("Flow"), {"horizon": 3.0, "lr": 0.5}, "model.init_args.horizon is 3.0 in the file"),
        (named("Flow", horizon=2), {"horizon": 1.0}, "and 2 in the config's model"),
        (named("Flow"), {"solver": "euler"}, "solver is 'euler'"),
        (named("Flow"), argparse.Namespace(horizon=3), "horizon is 3"),
        (named("Longer"), {"horizon": 3}, "horizon is 3"),
        (named("make"), {"horizon": 3}, "horizon is 3"),
        (named("make_any"), {"horizon": 3}, "horizon is 3"),
        ("flows.FINISHED", {"horizon": 3}, "horizon is 3"),
        (block(), {"t": torch.tensor([0.0, 2.0])}, "t is [0.0, 2.0]"),
        (block(), {"gain": 2}, "model.init_args.field.init_args.gain is 2"),
        (block(), {"net": block(t=2)}, "t is 2"),
        (block(t=2), {"net": block()}, "t is 1.0"),
        (block(rtol=1e-3), {"net": block()}, "rtol is not given"),
        (block(), {"net": block(method="euler")}, "and not given in"),
        (block(), {"net": block(named("Field", gain=3))}, "gain is 3"),
        (block(), {"dynamics": named("Field", gain=3)}, "gain is 3"),
        (
            block(named("Field", activation=named("torch.nn.Tanh"))),
            {"net": block(named("Field", activation=named("torch.nn.ReLU")))},
            "activation is ReLU in the file, and Tanh",
        ),
    ],
)
def test_another_model_than_the_recorded_is_refused(verify, model, record, message):
    status, out, error = verify(model, record)
    assert (status, out) == (2, "") and message in error


@pytest.mark.parametrize(
    ("arguments", "record", "flags", "status"),
    [
        ({"horizon": 8.0}, {"horizon": 4.0}, [], 2),
        ({"horizon": 8.0}, {"horizon": 4.0}, ["--ignore_recorded", "[horizon]"], 2),
        ({"horizon": 8.0}, {}, [], 0),
        ({"lr": 0.2}, {"horizon": 4.0, "lr": 0.5}, [], 0),
    ],
)
def test_a_horizon_that_the_file_overwrites_is_named(verify, arguments, record, flags, status):
    state = {"times": torch.tensor([0.0, 4.0]), "rate": torch.tensor(0.5)}
    torch.save({"state_dict": state, "hyper_parameters": record}, "grid.ckpt")
    model = named("Gridded", **arguments)
    found, out, error = verify(model, None, "--weights", "grid.ckpt", *flags)
    expected = "the buffer that it sets: times" if status else "by one from 0 to 4"
    assert found == status and expected in " ".join((out + error).split())


def test_a_pickled_network_is_a_record_too(verify):
    verify(block(), {})
    field = sys.modules["flows"].Field()
    field.calls = 7
    assert verify(block(t=2), {"net": nv.ODEBlock(field, 2)})[::2] == (0, "")
    assert "t is 2" in verify(block(), {"net": nv.ODEBlock(field, 2)})[2]
    assert "method" in verify(block(), {"net": nv.ODEBlock(field, method="euler")})[2]
    field.activation = nn.ReLU()
    assert "activation is ReLU" in verify(block(), {"net": nv.ODEBlock(field)})[2]


@pytest.mark.parametrize(
    ("model", "record"),
    [
        (named("Flow", horizon=3), {"horizon": 3.0, "lr": 0.1, "_instantiator": "a.b"}),
        (named("Flow"), {"horizon": 1.0, "lr": 0.003}),
        (block(t=[0, 2]), {"t": (0.0, 2.0)}),
        (block(t=2), {"net": block(t=2), "gain": 5, "lr": 1}),
    ],
)
def test_the_trained_model_is_verified_and_its_file_named(verify, model, record, tmp_path):
    status, out, error = verify(model, record)
    assert (status, error) == (0, "")
    described, content = json.loads(out)["model"], (tmp_path / "last.ckpt").read_bytes()
    assert described["weights_file"].endswith("last.ckpt")
    assert described["weights_file_sha256"] == hashlib.sha256(content).hexdigest()


def test_a_difference_can_be_meant(verify):
    assert verify(named("Flow"), {"horizon": 3}, "--ignore_recorded", "[horizon]")[::2] == (0, "")
    assert verify(named("Flow"), {"horizon": 3}, "--ignore_recorded", "lr")[0] == 2


def test_what_cannot_be_compared_is_named(verify):
    status, out, error = verify(block(), {"horizon": 3})
    assert status == 0 and "records horizon" in error and json.loads(out)["warnings"]


def test_nothing_that_a_record_names_is_imported(verify, tmp_path):
    (tmp_path / "stranger.py").write_text("open('imported', 'w')")
    for activation in "stranger.Layer", named("stranger.Layer"):
        assert verify(block(), {"activation": activation})[0] == 2
    assert not (tmp_path / "imported").exists()


def test_reach_and_evaluate_refuse_too(verify):
    data = {"command": "evaluate", "rest": {"data": named("samples"), "eps": 0.01}}
    assert verify(named("Flow"), {"horizon": 3}, command="reach")[0] == 2
    assert verify(named("Flow"), {"horizon": 3}, **data)[0] == 2
    assert verify(named("Flow"), {"lr": 3}, **data)[0] == 0
    verify(named("Flow"), None, "--save", "report.json", **data)
    assert "untrained" in str(nv.load("report.json"))


@pytest.mark.parametrize(
    ("model", "is_random"),
    [(block(), True), ("flows.FINISHED", True), (named("seeded"), True), (named("fixed"), False)],
)
def test_random_parameters_without_weights_are_warned_of(verify, model, is_random):
    status, out, error = verify(model, None)
    assert status == 0
    assert ("untrained" in error) == ("untrained" in str(json.loads(out)["warnings"])) == is_random


def test_a_lazy_buffer_is_loaded(verify):
    torch.save(nn.BatchNorm1d(2).state_dict(), "lazy.pt")
    rest = PROBLEM | {"inputs": {"centre": [[0, 0]], "radius": 0.01}}
    status, _, error = verify(
        named("torch.nn.LazyBatchNorm1d"), None, "--weights", "lazy.pt", rest=rest
    )
    assert status == 0, error
