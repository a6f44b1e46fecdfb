"""Tensors as arrays of exact fractions."""

from fractions import Fraction

import numpy as np


def exactly(tensor):
    return np.vectorize(Fraction, otypes=[object])(tensor.numpy())
