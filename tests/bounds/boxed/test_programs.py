from fractions import Fraction

import numpy as np
from scipy.sparse import csr_array

from torchnodev.bounds.boxed.programs import Program


def test_the_certificate_is_rounded_down():
    generator, exact = np.random.default_rng(0), np.vectorize(Fraction)
    for _ in range(40):
        matrix, limits, cost, y = (generator.normal(size=size) for size in [(6, 3), 6, 3, 6])
        flags = np.zeros(3, bool)
        program = Program(csr_array(matrix), limits, -np.ones(3), np.ones(3), flags, flags)
        kept = exact(y.clip(min=0))
        truth = -abs(exact(cost) + exact(matrix).T @ kept).sum() - exact(limits) @ kept
        assert truth - 1e-12 < Fraction(program.certified(cost, y)) <= truth
