"""From tensors to numbers that matplotlib can draw, and the range of them that an axis shows."""

import numpy as np
from torch import Tensor

FAR = 1e150  # Matplotlib's own arithmetic overflows near the end of float64.


def to_array(values: Tensor) -> np.ndarray:
    return values.detach().cpu().double().numpy()


def view_range(
    subjects: np.ndarray, context: np.ndarray, *, reach: float, padding: float
) -> tuple[float, float]:
    """A range with all subjects, and the context that lies within `reach` times their span.

    `padding` is the share that is added at each end.
    """
    main, extra = (values[np.abs(values) < FAR] for values in (subjects, context))
    main = main if len(main) else extra if len(extra) else np.zeros(1)
    distance = reach * np.ptp(main) or np.inf
    near = extra[(extra >= main.min() - distance) & (extra <= main.max() + distance)]
    shown = np.concatenate([main, near])
    size = np.abs(shown).max()
    room = max(padding * np.ptp(shown) or 0.05 * size or 1.0, 1e-12 * size, 1 / FAR)
    return shown.min() - room, shown.max() + room
