import numpy as np
from numpy.typing import NDArray

class Laplacian:
    def __init__(
        self,
        size: int,
        tails: NDArray[np.intp],
        heads: NDArray[np.intp],
        weights: NDArray[np.float64],
    ) -> None: ...
    def reweigh(self, weights: NDArray[np.float64]) -> None: ...
    def solve(self, right: NDArray[np.float64], tolerance: float) -> NDArray[np.float64]: ...

def components(size: int, tails: NDArray[np.intp], heads: NDArray[np.intp]) -> NDArray[np.intp]: ...
