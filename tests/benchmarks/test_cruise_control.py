import pytest
import torch

import torchnodev as nv
from torchnodev.benchmarks.cruise_control import LAG, CruiseControl
from torchnodev.cli.config.problem import load_problem


@pytest.mark.parametrize("name", ["acc_linear", "acc_nonlinear"])
def test_bundled_problems_are_safe_with_room(name):
    model, inputs, property, _ = load_problem(name, {"property.always.half_spaces.b": [-15]})
    result = nv.verify(model, inputs, property, max_iterations=8)
    assert result.verdict == "SAFE" and result.guarantee == "proved"


@pytest.mark.parametrize("plant", ["linear", "tanh"])
def test_our_plants_follow_the_cars(plant):
    states = 5 * torch.rand(200, 4, dtype=torch.float64) - 3
    rates = CruiseControl(plant).cars.field.network(states)
    assert (rates - states @ states.new_tensor(LAG).T).abs().max() < 0.25


@pytest.mark.parametrize(("name", "least"), [("acc_linear", 27.744), ("acc_nonlinear", 24.333)])
def test_published_loops_reach_the_known_distance(reference_data, name, least):
    overrides = {"model.init_args.published": str(reference_data / "weights")}
    model, inputs, _, _ = load_problem(name, overrides)
    x = torch.cartesian_prod(*torch.stack([inputs.lower, inputs.upper], 1).double()).unique(dim=0)
    model.steps, distances = 1, []
    with torch.no_grad():
        for _ in range(50):
            x = model(x)
            distances.append((x[:, 0] - x[:, 3] - 1.4 * x[:, 4]).min().item())
    assert min(distances) == pytest.approx(least, abs=2e-3)


def test_bad_arguments_are_refused(tmp_path):
    with pytest.raises(nv.SpecificationError, match="'linear' or 'tanh'"):
        CruiseControl("relu")
    with pytest.raises(nv.SpecificationError, match="acc_controller"):
        CruiseControl(published=str(tmp_path))
