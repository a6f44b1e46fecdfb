import torch
import torchode
from torch import nn

import torchnodev as nv
from torchnodev.nn.weights.sources import weights_of


def test_a_module_whose_parameters_are_a_list():
    class Listing(nn.Linear):
        def __init__(self):
            super().__init__(2, 1)
            self.parameters = list(self.parameters())

    model, box = Listing(), nv.Interval([0.0, 0.0], [1.0, 1.0])
    assert len(weights_of(model)) == 2
    assert nv.verify(model, box, nv.Inside(-9, 9)).verdict == "SAFE"


def test_the_joint_adjoint_of_torchode():
    field = nn.Linear(2, 2)
    term = torchode.ODETerm(field)
    controller = torchode.IntegralController(1e-6, 1e-6, term=term)
    adjoint = torchode.JointBacksolveAdjoint(term, torchode.Tsit5(term), controller)
    assert any(torch.equal(each, field.weight) for each in weights_of(adjoint))
