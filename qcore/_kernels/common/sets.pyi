import numpy as np
from numpy.typing import NDArray

def project_rows(
    packed: NDArray[np.float64],
    points: NDArray[np.float64],
    scale: NDArray[np.float64] | None,
    work: NDArray[np.float64],
) -> bool: ...
