"""`Satisfies` against closed forms, and with `Eventually` in files, workers and training."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torchdiffeq import odeint

import torchnodev as nv
from tests.hand_graphs import tensor
from tests.search.rotations import rotating, verify
from torchnodev import Always, Eventually, Inside, Satisfies
from torchnodev.cli.config.problem import load_problem
from torchnodev.properties.rows import margins_at
from torchnodev.properties.temporal import clauses

BOX = nv.Interval(tensor([0.9, -0.1]), tensor([1.1, 0.1]))  # Its energy is from 0.81 to 1.22.
RAY = nv.Interval(tensor([0.9, 0]), tensor([1.1, 0]))
SIDES = pytest.mark.parametrize(("room", "verdict"), [(1, "SAFE"), (-1, "FALSIFIED")])


def energy(limit):
    return Satisfies(lambda y: limit - y.square().sum(1))


def product(level, sign=1):
    return Satisfies(lambda y: sign * (level - y[:, 0] * y[:, 1]))


@SIDES
@pytest.mark.parametrize("method", ["zonotope", "crown", "interval", "ctmm", "box-fast", "box-lp"])
def test_each_method_bounds_a_function_of_the_output_and_the_state(method, room, verdict):
    limit = product(1.21 * math.sin(0.6) / 2 + 0.02 * room)
    for property in limit, Always(limit):
        result = verify(rotating(0, 0.3), RAY, property, method=method)
        assert result.verdict == verdict
        assert not result or result.margin <= 0.02 + 1e-6


@SIDES
def test_a_function_counts_between_steps(room, verdict):
    model = rotating(0, 1.5)  # x y peaks at π / 4, at half the energy.
    assert verify(model, RAY, Always(product(0.605 + 1e-4 * room))).verdict == verdict
    assert verify(model, RAY, Eventually(product(0.405 - 1e-4 * room, -1))).verdict == verdict


@SIDES
def test_a_function_counts_at_fixed_steps(room, verdict):
    model = rotating(0, 1, method="euler", options={"step_size": 0.5})
    property = Always(energy(1.21 * 1.25**2 + 1e-3 * room) & Inside(upper=5)) & energy(9)
    assert verify(model, RAY, property).verdict == verdict


def test_an_energy_bound_needs_no_split():
    result = verify(rotating(0, 6), BOX, Always(energy(1.25)))  # On boxes it would reach 1.44.
    assert result and result.stats.reach_calls == 1


@pytest.mark.parametrize("size", [2, 120])
def test_the_tube_holds_the_margins_of_sampled_runs(size):
    def model(x):
        start = (x + tensor([1, 0.5])).repeat(size // 2)
        return odeint(lambda t, x: torch.sin(x.roll(1, -1)) - x / 2, start, tensor([0, 1]))[-1]

    def function(y):
        return torch.stack([9 - y[:, 0] * torch.cos(y[:, 1]), 9 - y[:, 0] + y[:, 1] ** 2], 1)

    property = Always(Satisfies(function)) & Eventually(Satisfies(lambda y: y[:, 0] * y[:, 1]))
    result = verify(model, nv.Interval.around(tensor([0, 0]), 0.02), property, method="zonotope")
    assert result
    times, (start, end) = result.sample_times[:, None], result.tube.times.T
    moments, slices = ((start <= times) & (times <= end)).nonzero().T
    for place, clause in enumerate(clauses(result.property)):
        values, tube = margins_at(clause, result.sample_trajectories), result.tube.margins
        assert (tube.lower[slices, place] <= values[:, moments] + 1e-6).all()
        assert (tube.upper[slices, place] >= values[:, moments] - 1e-6).all()
        assert (tube.upper - tube.lower)[:, place].max() < 0.2


def test_a_norm_has_a_value_at_zero_and_a_logarithm_has_none():
    box, norm = nv.Interval.around(tensor([0, 0]), 0.1), Satisfies(lambda y: 0.2 - y.norm(dim=1))
    assert verify(rotating(0, 1), box, Always(norm) & norm)
    undefined = Always(Satisfies(lambda y: 1 - y[:, 0].log()))
    assert verify(rotating(0, 1), box, undefined, max_iterations=2).verdict == "UNKNOWN"


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda y: y if y.sum() > 0 else -y, r"(?s)In Satisfies.*test_satisfies.py.*y.sum\(\) > 0"),
        (lambda y: y[:, 0] > 0, "In Satisfies.*truth values"),
        (lambda y: (y, (y > 0).sum(1)), "truth values or integers"),
        (lambda y: y[0] + y[1], r"entry i is y\[:, i\]"),
        (lambda y: 1 - y[0], r"entry i is y\[:, i\]"),
        (rotating(0, 1), "solves an ODE"),
        ("speed", "takes a function"),
    ],
)
def test_a_bad_function_is_refused(function, message):
    with pytest.raises(nv.TorchNODEVError, match=message):
        verify(lambda x: x, BOX, Satisfies(function))


def test_a_result_is_saved_plotted_and_resumed_without_its_function(tmp_path):
    def property(limit):
        return Always(energy(limit)) & Eventually(Inside([-2, 0.5]), (0.5, 1))

    model, path = rotating(0, 1), tmp_path / "result.json"
    first = verify(model, BOX, property(1.221), max_iterations=1)
    first.save(path)
    loaded = nv.load(path)
    assert first.verdict == "UNKNOWN" and repr(loaded.property) == repr(first.property)
    assert pickle.loads(pickle.dumps(first.property)).to_data() == loaded.property.to_data()
    first.plot(tmp_path / "plot.png")
    loaded.plot(tmp_path / "plot.png")
    assert verify(model, BOX, property(1.221), resume=path)
    with pytest.raises(nv.SpecificationError, match="another property"):
        verify(model, BOX, property(1.3), resume=path)
    with pytest.raises(nv.SpecificationError, match="keeps no function"):
        verify(model, BOX, loaded.property)


def test_workers_get_the_graph_in_place_of_the_function():
    class Pickling(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    property = Eventually(energy(1.221), (1.5, 2))
    with Pickling(1) as executor:
        result = verify(rotating(1, 2), BOX, property, executor=executor)
    assert result and not result.warnings


def test_a_config_names_a_function_beside_it(tmp_path):
    (tmp_path / "limits_file.py").write_text(
        "def decay(t, x): return -x\ndef small(y): return 0.4 - y.abs()"
    )
    (tmp_path / "problem.yaml").write_text(
        "model: {class_path: torchnodev.ODEBlock, init_args: {field: limits_file.decay}}\n"
        "inputs: {lower: [0.9], upper: [1]}\n"
        "property: {eventually: {satisfies: limits_file.small, window: [0, 1]}}"
    )
    assert verify(*load_problem(tmp_path / "problem.yaml")[:3])
    shorter = load_problem(tmp_path / "problem.yaml", {"property.eventually.window": [0, 0.9]})
    assert verify(*shorter[:3]).verdict == "FALSIFIED"


@pytest.mark.parametrize("clause", [Eventually, lambda property: Always(property, (0.9, 1))])
def test_the_loss_trains_toward_a_proof(clause):
    rate = torch.tensor(-0.2, dtype=torch.float64, requires_grad=True)
    model, box = nv.ODEBlock(lambda t, x: rate * x), nv.Interval(tensor([0.9]), tensor([1]))
    property = clause(energy(0.3))
    loss, optimiser = nv.SafetyLoss(model, box, property, margin=0.1), torch.optim.SGD([rate], 1)
    for _ in range(3):
        optimiser.zero_grad()
        loss().backward()
        optimiser.step()
    assert verify(model, box, property)
