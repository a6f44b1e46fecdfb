"""Linear systems against torch, and the inverse of a constant against mpmath."""

import mpmath
import pytest
import torch
from torch import linalg

import torchnodev as nv
from tests.graph.operations.operands import fixed
from tests.graph.operations.test_rules import assert_same_function
from torchnodev.arithmetic import inverse as inversion
from torchnodev.graph.operations import linear_systems

EYE = torch.eye(4, dtype=torch.float64)
CONSTANT = fixed(2, 4, 4) + 3 * EYE


def regular(x):
    """Two matrices, of which the second needs its rows exchanged."""
    return x.sin() / 2 + 3 * torch.stack([EYE, EYE.roll(1, 0)])


def dominant(x):
    return x.sin() / 2 + 3 * EYE


EXPRESSIONS = """
linalg.solve(regular(x), x[:, 0]) + linalg.solve(regular(x), fixed(4)) + linalg.inv(regular(x))[:, 1]
linalg.solve(regular(x)[1], x[:, :3], left=False) + linalg.solve(CONSTANT, x[0, :3], left=False)
linalg.solve(CONSTANT[0], x[..., :3]) + linalg.solve(CONSTANT, x[..., :3])
linalg.solve_triangular(dominant(x), x[0], upper=True) + linalg.solve_triangular(CONSTANT, x, upper=False)
linalg.solve_triangular(x, fixed(3, 4), upper=True, left=False, unitriangular=True)
linalg.solve_triangular(CONSTANT[0], x, upper=True, left=False, unitriangular=True)
sum(torch.triangular_solve(x, dominant(x)[0], transpose=True))
linalg.cholesky(dominant(x)) + linalg.cholesky(dominant(x), upper=True)
x.cholesky_solve(dominant(x)) + x.cholesky_solve(CONSTANT, upper=True) + dominant(x).cholesky_inverse()
regular(x).det() + x[:, :3, :3].det() + x[:, :2, 2:].det() + x[0, :1, :1].det()
sum(linalg.slogdet(regular(x))) + sum(linalg.slogdet(-regular(x)[0, 1:, 1:]))
"""  # noqa: E501


@pytest.mark.filterwarnings("ignore:torch.triangular_solve")
@pytest.mark.parametrize("expression", EXPRESSIONS.strip().splitlines())
def test_expressions(expression):
    assert_same_function(
        eval(f"lambda x: {expression}", {**globals(), "linalg": linalg}), (2, 4, 4)
    )


@pytest.mark.parametrize("method", ["interval", "zonotope", "crown"])
def test_a_solve_is_enclosed(method):
    def model(x):
        return linalg.solve(regular(x), x[:, 0])

    box = nv.Interval.around(fixed(1, 4, 4), 0.05)
    bounds = nv.reach(lambda x: model(x.expand(2, 4, 4))[None], box, method=method)
    points = torch.lerp(box.lower, box.upper, torch.rand(100, 4, 4).double().round())
    values = torch.stack([model(point.expand(2, 4, 4)) for point in points])
    assert (bounds.lower <= values).all() and (values <= bounds.upper).all()
    assert bounds.radius.sum() < 1.5 * (values.amax(0) - values.amin(0)).sum()


def test_a_matrix_that_may_be_singular_has_no_bound():
    box = nv.Interval([[1.0, 2.0, 2.0, 3.5]], [[1.0, 2.0, 2.0, 5.0]])
    assert nv.reach(lambda x: linalg.inv(x.view(1, 2, 2)), box).radius.isinf().all()
    determinant = nv.reach(lambda x: x.view(1, 2, 2).det(), box)
    assert [determinant.lower.item(), determinant.upper.item()] == pytest.approx([-0.5, 1])


@pytest.mark.parametrize("ranks", [[3, 3, 0, 9], [torch.nan, 1, 1, -1]])
def test_any_ranks_of_the_rows_give_the_same_function(ranks, monkeypatch):
    monkeypatch.setattr(linear_systems, "row_ranks", lambda values: torch.tensor(ranks))

    def model(x):
        matrix = CONSTANT[0] + fixed(4, 4).exp().square() + x.sin() / 100
        return linalg.solve(matrix, x[0]) + matrix.det() / 100

    assert_same_function(model, (4, 4))


def test_a_mass_matrix_keeps_its_rows_in_order():
    """Its largest first entry is the coupling, which passes through 0."""

    def model(x):
        one = torch.ones_like(x)
        return linalg.solve(torch.cat([one, x, x, 50 * one], 1).view(-1, 2, 2), fixed(2))

    assert nv.reach(model, nv.Interval([[-0.5]], [[3.0]])).radius.max() < 1


def test_a_constant_that_is_nearly_singular_is_refused():
    matrix = torch.tensor([[1, 1], [1, 1 + 2**-52]], dtype=torch.float64)
    with pytest.raises(nv.UnsupportedModelError, match="singular"):
        nv.reach(lambda x: linalg.solve(matrix, x), nv.Interval([0.0, 0.0], [1.0, 1.0]))


FACTORISATIONS = [linalg.cholesky, linalg.inv, lambda matrix: linalg.solve(matrix, fixed(2))]


def catching(factorise):
    def model(x):
        try:
            factorise(torch.cat([((x - 0.3).abs() - 1e-3).relu(), torch.ones_like(x)]).diag())
        except linalg.LinAlgError:
            return x + 100
        return x

    return model


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("factorise", FACTORISATIONS)
def test_a_first_pivot_that_may_fail_leaves_no_bound_even_if_the_model_catches_that(factorise):
    box, rarely_fails = nv.Interval([0.0], [1.0]), catching(factorise)
    assert rarely_fails(box.lower + 0.3) > 100
    assert nv.reach(rarely_fails, box).upper.isinf()
    assert nv.reach(rarely_fails, nv.Interval([0.5], [1.0])).upper < 1.01


@pytest.mark.parametrize("factorise", FACTORISATIONS)
def test_a_factorisation_keeps_the_samples_of_a_batch_apart(factorise):
    def model(x):
        return factorise(x.view(-1, 2, 2) / 4 + torch.eye(2)).flatten(1)

    inputs = fixed(3, 4)
    report = nv.evaluate(model, (inputs, model(inputs).argmax(1)), 1e-4, clip=None)
    assert report.certified == 3


def misses_the_inverse():
    torch.manual_seed(0)
    counts = torch.arange(8, dtype=torch.float64)
    hilbert = 1 / (1 + counts + counts[:, None])
    for matrix in hilbert, torch.randn(8, 8).double() * 10 ** counts[:, None], hilbert.tril():
        centre, radius = inversion.inverse(matrix)
        assert (radius < 1e-2 * centre.abs().max()).all()
        with mpmath.workprec(300):
            gaps = mpmath.matrix(matrix.tolist()) ** -1 - mpmath.matrix(centre.tolist())
        if any(
            abs(gap) > bound for gap, bound in zip(gaps, radius.flatten().tolist(), strict=True)
        ):
            return True
    return False


def test_the_inverse_of_a_constant_is_enclosed():
    assert not misses_the_inverse()


def test_it_is_not_with_a_smaller_allowance(monkeypatch):
    monkeypatch.setattr(inversion, "outward", lambda magnitude: magnitude / 100)
    assert misses_the_inverse()
