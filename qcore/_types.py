"""Type aliases that the whole package shares."""

import os
from concurrent.futures import Executor
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Words: TypeAlias = NDArray[np.uint64]
Bools: TypeAlias = NDArray[np.bool_]

# What can be stored: dicts with text keys, lists, arrays, numbers, text and None, nested freely.
State: TypeAlias = dict[str, Any]


class DaskClient(Protocol):
    def get_executor(self, **kwargs: Any) -> Any: ...
    def nthreads(self) -> Any: ...


Path: TypeAlias = str | os.PathLike[str]
Rng: TypeAlias = "int | np.integer[Any] | np.random.SeedSequence | np.random.Generator | None"
Workers: TypeAlias = int | Executor | DaskClient
