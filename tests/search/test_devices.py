import torch
from torch._subclasses.fake_tensor import FakeTensor, FakeTensorMode

from torchnodev.arithmetic.rounding import Box
from torchnodev.search.devices import beside, model_device

CPU, GPU = torch.device("cpu"), torch.device("cuda:0")


def test_a_model_on_a_pretended_gpu_is_found_there():
    model = torch.nn.Identity()
    with FakeTensorMode() as mode:
        with torch._C._DisableTorchDispatch():
            shape = torch.empty(2, device="meta")
        model.register_buffer("weight", FakeTensor(mode, shape, GPU))
        assert model_device(model, CPU) == model_device(model.forward, CPU) == GPU


def test_a_box_stays_where_the_model_shows_no_device():
    box = Box(torch.zeros(2), torch.ones(2))
    for model in (torch.tanh, torch.nn.Tanh(), torch.nn.Linear(2, 2, device="meta")):
        assert beside(model, box).lower is box.lower
        assert model_device(model, GPU) == GPU
