import json

import pytest
import torch

from tests.paths import ROOT
from torchnodev.cli.config.bundled import bundled_configs
from torchnodev.cli.config.problem import load_problem

REFERENCE = json.loads((ROOT / "verify" / "benchmarks" / "reference.json").read_text())


def test_every_reference_has_a_bundled_config():
    assert set(REFERENCE) <= set(bundled_configs())


@pytest.mark.parametrize("name", ["spiral_linear", "spiral_nonlinear", "fpa", "cartpole"])
def test_trajectories_from_a_grid_span_the_reached_box(name):
    model, inputs, _, _ = load_problem(name)
    points = 201 if len(inputs) == 2 else 2  # The spiral has an extreme on an edge.
    sides = [torch.linspace(x.lower, x.upper, points, dtype=torch.float64) for x in inputs]
    with torch.no_grad():
        ends = model(torch.cartesian_prod(*sides))
    assert ends.amin(0).tolist() == pytest.approx(REFERENCE[name]["reached_lower"], abs=2e-6)
    assert ends.amax(0).tolist() == pytest.approx(REFERENCE[name]["reached_upper"], abs=2e-6)


@pytest.mark.parametrize("name", ["spiral_linear", "spiral_nonlinear", "fpa", "cartpole"])
def test_fields_take_any_batch_axes(name):
    model, inputs, _, _ = load_problem(name)
    states = torch.randn(2, 3, len(inputs), dtype=torch.float64)
    torch.testing.assert_close(model.field(0, states)[1, 2], model.field(0, states[1, 2]))


def test_the_configs_state_the_published_problems(reference_data):
    for name, published in json.loads((reference_data / "problems.json").read_text()).items():
        model, inputs, property, _ = load_problem(name)
        assert model.t == published["horizon"]
        assert inputs.centre.tolist() == pytest.approx(published["centre"])
        assert inputs.radius.tolist() == pytest.approx([published["radius"]] * len(inputs))
        safe = {"lower": published["safe_lower"], "upper": published["safe_upper"]}
        assert property.to_data() == {"inside": safe}
        assert REFERENCE[name].items() <= published.items()
