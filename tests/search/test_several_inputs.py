import pytest
import torch
from torch import nn
from torchdiffeq import odeint

import torchnodev as nv


class Driven(nn.Module):
    """x' = gain[mode] u − x."""

    def __init__(self):
        super().__init__()
        self.gain = nn.Embedding.from_pretrained(torch.tensor([[1.0], [2.0]]))

    def forward(self, x, mode, u, times):
        drive = self.gain(mode) * u
        return odeint(lambda t, state: drive - state, x, times)[-1]


def arguments(mode):
    start, control = nv.Interval([[0, 0]], [[1, 1]]), nv.Interval([[0.5]], [[1]])
    return start, torch.tensor([mode]), control, torch.tensor([0.0, 1.0])


def test_fixed_tensors_choose_what_is_bounded():
    decay = torch.e**-1
    for mode, gain in enumerate([1, 2]):
        found = nv.reach(Driven(), arguments(mode))
        assert found.shape == (1, 2)
        assert found.lower[0, 0] == pytest.approx(gain * 0.5 * (1 - decay))
        assert found.upper[0, 1] == pytest.approx(decay + gain * (1 - decay))


def test_the_witness_is_a_tuple_that_the_model_takes(tmp_path):
    model, holds = Driven(), nv.Inside(upper=1.5)
    assert nv.verify(model, arguments(0), holds)
    result = nv.verify(model, arguments(1), holds)
    assert model(*result.witness).max() > 1.5 and model.training
    assert "box, fixed, box, fixed" in str(result) and "Driven" in str(result)
    result.save(tmp_path / "result.json")
    loaded = nv.load(tmp_path / "result.json")
    for ours, theirs in zip(result.witness, loaded.witness, strict=True):
        assert ours.dtype == theirs.dtype and ours.equal(theirs)
    assert loaded.to_data() == result.to_data()
    loaded.plot(tmp_path / "result.png")


def test_each_ball_has_a_radius_of_its_own_in_a_batch():
    given = nv.NormBall(torch.zeros(3, 4), [1, 2, 3]), 10, nv.NormBall(torch.ones(3, 2), 0.5, 1)

    def total(x, factor, y):
        return x.sum(1) + factor * y.sum(1)

    expected = torch.tensor([27.0, 29, 31]).double()
    assert torch.allclose(nv.reach(total, given).upper, expected)
    mixed = nv.reach(lambda *given: total(*given).sum(), given)
    assert mixed.upper.item() == pytest.approx(87)


def test_a_model_cannot_change_the_fixed_tensors():
    offset = torch.ones(2)
    found = nv.reach(lambda x, c, _: x + c.mul_(2), (nv.Interval([0, 0], [1, 1]), offset, None))
    assert found.upper.tolist() == pytest.approx([3, 3]) and offset.tolist() == [1, 1]


def test_resume_refuses_other_fixed_values():
    def model(x, scale):
        return scale * (x * (1 - x)).sum(-1, keepdim=True)

    box, holds = nv.Interval([0, 0], [0.9, 0.9]), nv.Inside(upper=0.501)
    early = nv.verify(model, (box, 1.0), holds, method="interval", max_iterations=2)
    with pytest.raises(nv.SpecificationError, match="other arguments"):
        nv.verify(model, (box, 0.5), holds, resume=early)
    assert nv.verify(model, (box, 1.0), holds, resume=early)


@pytest.mark.parametrize(
    ("inputs", "message"),
    [
        ((torch.ones(2), torch.ones(2)), "at least one of those"),
        ((nv.Interval(0, 1), {}), "Argument 1 of the inputs is a dict"),
        (arguments(0)[:2], r"varying, \(2,\) a sample; fixed, torch.int64"),
    ],
)
def test_bad_arguments_are_refused(inputs, message):
    with pytest.raises(nv.SpecificationError, match=message):
        nv.reach(Driven(), inputs)
