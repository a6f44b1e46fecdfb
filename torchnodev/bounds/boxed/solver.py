"""Multipliers for a linear program, from HiGHS. They are trusted with nothing."""

import numpy as np

from torchnodev.bounds.boxed.programs import Program
from torchnodev.deadline import Deadline


def multipliers(program: Program, cost: np.ndarray, deadline: Deadline) -> np.ndarray:
    """One for each row, or NaN if the solver fails."""
    from scipy.optimize import linprog

    deadline.check()
    (matrix, limits, lower, upper, thin, curved), size = program, len(cost)
    if not all(np.isfinite(part).all() for part in (matrix.data, limits, lower, upper)):
        return np.full(2 * size, np.nan)
    equations, inequalities = np.flatnonzero(thin), np.flatnonzero(np.tile(curved, 2))
    solution = linprog(
        cost,
        A_ub=matrix[inequalities],
        b_ub=limits[inequalities],
        A_eq=matrix[equations],
        b_eq=limits[equations],
        bounds=np.stack([lower, upper], 1),
        method="highs-ds",
        options={"time_limit": max(deadline.remaining, 0.0)},
    )
    deadline.check()
    if not solution.success:
        return np.full(2 * size, np.nan)
    found = np.zeros(2 * size)
    found[inequalities] = -solution.ineqlin.marginals
    # An equation's multiplier belongs to its lower or to its upper line, by its sign.
    found[equations] = -solution.eqlin.marginals
    found[equations + size] = solution.eqlin.marginals
    return found
