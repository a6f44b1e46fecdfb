import pytest
import torch

from torchnodev.bounds.flows import carry as module


@pytest.mark.parametrize("small_step", [0, 2**30], ids=["step by step", "all at once"])
@pytest.mark.parametrize(("steps", "cells", "rows"), [(1, 1, 1), (5, 3, 4), (4, 2, 0)])
def test_extents_equal_those_of_explicit_generators(monkeypatch, small_step, steps, cells, rows):
    monkeypatch.setattr(module, "_SMALL_STEP", small_step)
    generator, states, known = torch.Generator().manual_seed(0), 2, 4

    def draw(*shape):
        return torch.randn(shape, generator=generator, dtype=torch.float64)

    start, bounds = draw(cells, states + 1, known), draw(steps, cells, states).abs()
    matrices = draw(steps, cells, states + 1, states + 1)
    readings = draw(steps, cells, rows, states + 1)
    carried = module.carry(start, matrices.flatten(0, 1), readings.flatten(0, 1), bounds, 2)

    for cell in range(cells):
        columns = start[cell]
        for step in range(steps):
            reading, moved = readings[step, cell], matrices[step, cell] @ columns
            torch.testing.assert_close(carried.slopes[step, cell], (reading @ columns)[:, 1:3])
            for end, part in enumerate((columns, moved)):
                values, place = torch.cat([reading @ part, part]), (end, step * cells + cell)
                torch.testing.assert_close(carried.centres[place][:, 0], values[:, 0])
                torch.testing.assert_close(carried.radii[place][:, 0], values[:, 1:].abs().sum(1))
            columns = torch.cat([moved, torch.eye(states + 1, states) * bounds[step, cell]], 1)
        scale = torch.cat([torch.ones(known), bounds[:, cell].flatten()])
        torch.testing.assert_close(carried.end[cell] * scale, columns)


@pytest.mark.parametrize("small_step", [0, 2**30], ids=["step by step", "all at once"])
def test_gradients_equal_finite_differences(monkeypatch, small_step):
    monkeypatch.setattr(module, "_SMALL_STEP", small_step)
    generator, shapes = torch.Generator().manual_seed(0), [(2, 3, 4), (6, 3, 3), (6, 2, 3)]
    tensors = [torch.randn(shape, generator=generator, dtype=torch.float64) for shape in shapes]
    tensors.append(torch.rand(3, 2, 2, generator=generator, dtype=torch.float64))
    tensors = [tensor.requires_grad_() for tensor in tensors]
    assert torch.autograd.gradcheck(lambda *parts: tuple(module.carry(*parts, 2)), tensors)
