"""Steps with linear systems, derivatives of activations, attention, resizing and angles."""

import torch
from torch import func, linalg, nn
from torch.nn import functional as F

from tests.campaign.parts import STEPS, among


@among(STEPS)
def with_a_mass_matrix(writer):
    solve = writer.pick(
        [
            linalg.solve,
            lambda mass, force: linalg.solve(mass.flip(0), force.flip(0)),
            lambda mass, force: mass.inverse() @ force,
            lambda mass, force: force.cholesky_solve(linalg.cholesky(mass)),
            lambda mass, force: linalg.solve_triangular(mass, force, upper=True) / mass.det(),
        ]
    )
    return lambda x: solve(2 * torch.eye(2, dtype=x.dtype) + x.T.sin() @ x.sin() / 2, x.T).T


@among(STEPS)
def with_the_slope_of_an_activation(writer):
    matrix = writer.tensor(2, 2)
    activation = writer.pick([F.softplus, F.gelu, F.elu, F.selu, F.silu, F.mish, F.logsigmoid])
    return func.grad(lambda x: activation(x @ matrix).sum())


@among(STEPS)
def with_a_hessian(writer):
    matrix, activation = writer.tensor(2, 2), writer.pick([torch.tanh, F.gelu, F.logsigmoid])
    hessian = writer.pick([func.hessian, lambda energy: func.jacrev(func.grad(energy))])
    return lambda x: x @ hessian(lambda point: activation(point @ matrix).sum())(x[0])


@among(STEPS)
def attending(writer):
    layer, tokens = (
        writer.module(nn.MultiheadAttention(4, 2, 0.5, batch_first=True)),
        writer.tensor(2, 4),
    )
    mask = writer.pick([None, torch.tensor([[False, True], [False, False]])])
    need_weights = writer.pick([False, True])

    def step(x):
        y = x[..., None] * tokens
        return layer(y, y, y, attn_mask=mask, need_weights=need_weights)[0].mean(2)

    return step


@among(STEPS)
def resized(writer):
    mode, align_corners = writer.pick(["bilinear", "bicubic"]), writer.pick([False, True])

    def step(x):
        image = torch.cat([x, x.sin()])[None, None]
        return F.interpolate(image, (3, 5), mode=mode, align_corners=align_corners)[0, :, 1, 1:3]

    return step


@among(STEPS)
def by_an_angle(writer):
    shift = writer.tensor(2)
    return lambda x: torch.atan2(x + shift, x.flip(1).cos() + 0.5)
