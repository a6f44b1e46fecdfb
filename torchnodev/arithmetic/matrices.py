"""Linear maps as scipy's sparse matrices."""

from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchnodev.arithmetic.linear import Convolution, Dense, Diagonal, LinearMap, Sparse

if TYPE_CHECKING:
    from scipy.sparse import csr_array

_MATRICES: "WeakKeyDictionary[LinearMap, csr_array]" = WeakKeyDictionary()


def sparse_matrix(linear: LinearMap) -> "csr_array":
    """The map's weights, without their errors. Coefficients listed twice are summed."""
    from scipy.sparse import csr_array

    if linear not in _MATRICES:
        weight, rows, columns = (part.detach().cpu().numpy() for part in _entries(linear))
        _MATRICES[linear] = csr_array((weight, (rows, columns)), shape=linear.shape)
    return _MATRICES[linear]


def _entries(linear: LinearMap) -> tuple[Tensor, Tensor, Tensor]:
    weight = linear.weight
    outputs, inputs = (torch.arange(size, device=weight.device) for size in linear.shape)
    match linear:
        case Sparse():
            return weight, linear.rows, linear.columns
        case Diagonal():
            return weight, outputs, inputs
        case Dense():
            parts = weight, outputs.view(linear.repeats, -1, 1), inputs.view(linear.repeats, 1, -1)
            weight, rows, columns = torch.broadcast_tensors(*parts)
            return weight.flatten(), rows.flatten(), columns.flatten()
        case Convolution(is_transposed=True):
            weight, columns, rows = _entries(linear.transposed())
            return weight, rows, columns
    assert isinstance(linear, Convolution)
    # A kernel with a single 1 copies the number of the input that it meets, or 0 for padding.
    taps, numbers = weight.flatten(1), (inputs + 1).double()
    probes = torch.eye(taps.shape[1], dtype=numbers.dtype, device=numbers.device)
    met = torch.stack(
        [linear.apply(probe.expand_as(taps).reshape(weight.shape), numbers) for probe in probes]
    ).long()
    channels = outputs.view(*linear.output_shape[:2], -1)
    channels = torch.arange(len(taps), device=weight.device)[:, None].expand_as(channels).flatten()
    inside = met > 0
    return taps[channels].T[inside], outputs.expand_as(met)[inside], met[inside] - 1
