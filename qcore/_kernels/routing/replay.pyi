import numpy as np
from numpy.typing import NDArray

from qcore._types import Floats, Ints

def evolve(
    arrivals: Floats,
    service: Floats,
    failed: NDArray[np.uint8],
    backlog: Floats,
    dropped: Floats,
    served: Floats,
) -> None: ...
def expected_backlog(height: Floats, hazard: float, stack: Ints, out: Floats) -> None: ...
