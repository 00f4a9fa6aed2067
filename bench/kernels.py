"""The kernels of every instruction set, side by side in one process."""

import functools
import importlib.util
from pathlib import Path

from qcore import _kernels

# Contenders' names. Plain "qcore" is the kernel that import picks.
KERNELS = ["qcore", *(f"qcore, {s}" for s in _kernels.SUPPORTED[::-1] if s != _kernels.SIMD)]


@functools.cache
def load(name, contender):
    simd = contender.partition(", ")[2]
    if not simd:
        return importlib.import_module(f"qcore._kernels.{name}")
    (path,) = (Path(_kernels.__file__).parent / simd).glob(f"{name.replace('.', '/')}.*.so")
    spec = importlib.util.spec_from_file_location(f"qcore._kernels.{simd}.{name}", path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module
