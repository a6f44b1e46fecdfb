"""Proposes the order of Gaussian elimination. Any order is sound, so no proof depends on it."""

import torch
from torch import Tensor


def row_ranks(values: Tensor) -> Tensor:
    """Each row's place in that order, from the matrices at the traced point.

    A positive definite matrix, such as a mass matrix, keeps its own order, since then no pivot
    vanishes for as long as it stays so. Any other gets that of partial pivoting.
    """
    values = values.detach().cpu().double()
    is_definite = torch.linalg.cholesky_ex(values + values.mT).info == 0
    ranks = torch.linalg.lu(values).P.argmax(-1)
    return torch.where(is_definite[..., None], torch.arange(values.shape[-1]), ranks)
