import math
import shutil

import pytest
import torch
from torch import nn

from torchnodev import Interval, SpecificationError
from torchnodev.cli.config.problem import load_problem

FIELD = "model.init_args.field"


def test_the_config_in_the_docs(user_config):
    model, inputs, property, options = load_problem(user_config)
    assert all((parameter == 0.125).all() for parameter in model.parameters())
    assert inputs.upper.tolist() == pytest.approx([2 + 2 / 255, 2 / 255])
    assert property.to_data() == {"inside": {"lower": ["-inf", -5], "upper": [5, 5]}}
    assert options == {"timeout": 60}


def test_overrides(user_config):
    overrides = {
        "model.init_args.t": [1, 3],
        "model.init_args.rtol": 1e-3,
        f"{FIELD}.init_args.activation.class_path": "torch.nn.ReLU",
        "inputs.centre.1": "1/2",
        "inputs.radius": 1,
        "inputs.clip": [0, 2.5],
        "timeout": None,
        "max_iterations": 1e3,
    }
    model, inputs, _, options = load_problem(user_config, overrides)
    assert (model.t, model.odeint_options) == ((1, 3), {"rtol": 1e-3})
    assert isinstance(model.field.net[1], nn.ReLU)
    assert (inputs.lower.tolist(), inputs.upper.tolist()) == ([1, 0], [2.5, 1.5])
    assert repr(options) == "{'max_iterations': 1000}"


def test_either_spelling_of_centre_overrides_the_other(user_config):
    assert load_problem(user_config, {"inputs.center.1": 3}).inputs.center.tolist() == [2, 3]
    user_config.write_text(user_config.read_text().replace("centre", "center"))
    assert load_problem(user_config, {"inputs.centre": [1, 4]}).inputs.centre.tolist() == [1, 4]
    assert Interval.around(center=[1, 4], radius=1).upper.tolist() == [2, 5]
    with pytest.raises(SpecificationError, match="one centre"):
        Interval.around([0], 1, center=[1])


def test_weights_key(user_config):
    weights = torch.load(user_config.with_name("field.pt"))
    torch.save({"model": weights, "ema": {k: 2 * v for k, v in weights.items()}}, "both.pt")
    model = load_problem(user_config, {"weights": "both.pt", "weights_key": "ema"}).model
    assert all((parameter == 0.25).all() for parameter in model.parameters())


def test_functions_as_field_and_as_model(user_config):
    model, inputs, _, _ = load_problem(user_config, {FIELD: "my_field.decay", "weights": None})
    assert model(inputs.centre)[0].item() == pytest.approx(2 / math.e)
    model = load_problem(user_config, {"model": "my_field.decay", "weights": None}).model
    assert model(3) == -3


def test_code_and_overridden_paths_are_found_in_the_working_folder(user_config):
    shutil.move(user_config.with_name("my_field.py"), "my_field.py")
    shutil.move(user_config.with_name("field.pt"), "other.pt")
    assert load_problem(user_config, {"weights": "other.pt"}).model.field.net[0].bias[0] == 0.125


def test_a_module_of_the_same_name_is_not_taken_for_the_users(user_config):
    load_problem(user_config)
    other = shutil.copytree(user_config.parent, user_config.parent.with_name("other"))
    with pytest.raises(SpecificationError, match="already has a module 'my_field'"):
        load_problem(other / "config.yaml")


def test_random_weights_repeat_and_leave_the_generator_alone(user_config):
    first = load_problem(user_config, {"weights": None}).model
    state = torch.manual_seed(5).get_state()
    second = load_problem(user_config, {"weights": None}).model
    torch.testing.assert_close(first.state_dict(), second.state_dict())
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"timout": 1}, "Did you mean 'timeout'"),
        ({"inputs.centr": 1}, "Did you mean 'centre'"),
        ({"inputs": {"centre": 1, "center": 1}}, "both centre and center"),
        ({"weights": None, "weights_key": "ema"}, "Add `weights`"),
        ({"model.initargs": {}}, "Did you mean 'init_args'"),
        ({f"{FIELD}.init_args.hiden": 1}, "Did you mean 'hidden'"),
        ({f"{FIELD}.class_path": "my_field.field"}, "Did you mean 'Field'"),
        ({f"{FIELD}.class_path": "absent.Field"}, "No module named 'absent'.*beside the config"),
        ({f"{FIELD}.class_path": "models/my_field.py"}, "no import path"),
        ({f"{FIELD}.init_args": None}, "required argument: 'hidden'"),
        ({f"{FIELD}.init_args.hidden": -1}, "Building my_field.Field raised RuntimeError"),
        ({"model.init_args.t": "soon"}, "model.init_args.t must be"),
        ({"model": None}, "has no 'model'"),
        ({"weights": "absent.pt"}, "no weights file"),
        ({"inputs.lower": 0}, "either centre and radius"),
        ({"inputs.radius": "0,2"}, "inputs.radius must be a number"),
        ({"inputs.centre.2": 0}, "no entry '2'"),
        ({"inputs.clip": 1}, "inputs.clip must be"),
        ({"seed": 0.5}, "whole number"),
    ],
)
def test_refusals(user_config, overrides, message):
    with pytest.raises(SpecificationError, match=message):
        load_problem(user_config, overrides)


def test_quoted_numbers_are_numbers():
    overrides = {"model.init_args.t": "1.5", "inputs.radius": "0.5", "timeout": "1e2"}
    model, inputs, _, options = load_problem("spiral_linear", overrides)
    assert (model.t, options["timeout"], inputs.upper.tolist()) == (1.5, 100, [2.5, 0.5])
