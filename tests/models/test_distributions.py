"""Densities of `torch.distributions`, with their checks of arguments left on."""

import pytest
import torch
from torch import distributions as D
from torchdiffeq import odeint

import torchnodev as nv
from tests.models.enclosure import assert_refused, sampled_outputs


def tensor(values):
    return torch.tensor(values, dtype=torch.float64)


BOX = nv.Interval(tensor([[0.4, 0.2]]), tensor([[0.5, 0.3]]))
FACTOR, ZEROS, ONES = tensor([[1, 0], [0.3, 0.5]]), tensor([0, 0]), tensor([1, 1])
STANDARD = D.Normal(ZEROS, ONES)
PARTS = D.Independent(D.Normal(tensor([[0, 0], [1, 1]]), ONES), 1)

DENSITIES = {
    "Normal": lambda x: D.Normal(x, x.flip(1).exp()).log_prob(ONES),
    "Laplace": lambda x: D.Laplace(0.0, 2.0).log_prob(x),
    "Cauchy": D.Cauchy(ZEROS, ONES).log_prob,
    "Independent": lambda x: D.Independent(STANDARD, 1).log_prob(x),
    "mean": lambda x: D.MultivariateNormal(x, scale_tril=FACTOR).log_prob(ONES),
    "precision": D.MultivariateNormal(ZEROS, precision_matrix=FACTOR @ FACTOR.T).log_prob,
    "factor": lambda x: D.MultivariateNormal(ZEROS, scale_tril=x.diag_embed()).log_prob(ONES),
    "covariance": lambda x: D.MultivariateNormal(ZEROS, x.diag_embed() + 0.1).log_prob(ONES),
    "Exponential": D.Exponential(2 * ONES).log_prob,
    "LogNormal": D.LogNormal(ZEROS, ONES).log_prob,
    "HalfNormal": D.HalfNormal(ONES).log_prob,
    "StudentT": D.StudentT(3 * ONES).log_prob,
    "Uniform": lambda x: D.Uniform(ZEROS, ONES).log_prob(x) + x,
    "Gamma": D.Gamma(tensor([1, 3]), ONES).log_prob,
    "Beta": D.Beta(3 * ONES, ONES).log_prob,
    "Poisson": lambda x: D.Poisson(x).log_prob(tensor([2, 0])),
    "Bernoulli": lambda x: D.Bernoulli(logits=x).log_prob(tensor([1, 0])),
    "Categorical": lambda x: D.Categorical(logits=x).log_prob(torch.tensor([1])),
    "mixture": D.MixtureSameFamily(D.Categorical(tensor([0.3, 0.7])), PARTS).log_prob,
    "tanh": D.TransformedDistribution(STANDARD, [D.TanhTransform()]).log_prob,
    "divergence": lambda x: D.kl_divergence(D.Normal(x, x.exp()), STANDARD),
}


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_of_the_final_state_is_enclosed(name):
    def model(x):
        return DENSITIES[name](odeint(lambda t, y: -y, x, tensor([0, 0.1]), rtol=1e-9)[-1])

    found, real = nv.reach(model, BOX), sampled_outputs(model, BOX, torch.float64, count=6)
    assert (found.lower - 1e-7 <= real).all() and (real <= found.upper + 1e-7).all()
    assert found.mean_width() < 6 * (real.amax(0) - real.amin(0)).mean()


def test_a_box_that_leaves_the_support_is_refused():
    def model(x):
        return D.Exponential(ONES).log_prob(x - 0.21)

    assert_refused(model, BOX, "another way", "D.Exponential")


@pytest.mark.filterwarnings("ignore")
def test_there_is_no_bound_where_a_density_is_zero():
    density = D.HalfNormal(ONES, validate_args=False)
    assert nv.reach(lambda x: density.log_prob(x - 0.21), BOX).lower[0, 1] == -torch.inf


def test_a_cross_entropy_takes_its_weights():
    def model(x):
        loss = torch.nn.functional.binary_cross_entropy_with_logits
        weights = {"weight": tensor([2, 3]), "pos_weight": tensor([0.5, 4])}
        return loss(x[0], x[0].flip(0), **weights) + loss(ONES, x[0], reduction="sum")

    found = nv.reach(model, nv.Interval(BOX.lower, BOX.lower))
    assert found.centre.item() == pytest.approx(model(BOX.lower).item(), abs=1e-12)
