"""From times in floating point to whole nanoseconds."""

from __future__ import annotations

import numpy as np

from qcore._types import Floats, Ints


def whole_nanoseconds(values: Floats, unit: int, *, origin: float = 0.0) -> Ints:
    """Round to the last decimal that a float holds, so that 1700000000.3 stays just that.

    `origin` is what was subtracted from the values, which left them no more exact than it is.
    """
    blur = np.maximum(2 * np.spacing(np.abs(values) + abs(origin)) * unit, 1)
    grain = 10 ** np.ceil(np.log10(blur)).astype(np.int64)
    whole = np.floor(values)
    grains = np.rint((values - whole) * unit / grain).astype(np.int64)
    times: Ints = whole.astype(np.int64) * unit + grains * grain
    return times
