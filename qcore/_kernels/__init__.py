"""Picks the compiled kernels that suit this processor.

csrc/FAMILY/NAME.pyx is built into a folder for each instruction set, and has its stub in
FAMILY/NAME.pyi here. The chosen build's folder joins this package's search path. FAMILY is a
namespace package, so `from qcore._kernels.routing import slots` finds the right one. Kernels
without vector code are only in the baseline folder, which comes last.
"""

import os

_here = os.path.dirname(__file__)
__path__.append(os.path.join(_here, "baseline"))

from qcore._kernels.cpu import instruction_sets  # noqa: E402

SUPPORTED = tuple(
    name
    for name in instruction_sets()
    if any(
        file.endswith(".so") for _, _, files in os.walk(os.path.join(_here, name)) for file in files
    )
)
SIMD = os.environ.get("QCORE_SIMD") or SUPPORTED[-1]
if SIMD not in SUPPORTED:
    raise ImportError(
        f"QCORE_SIMD={SIMD!r} is not available here; choose from {', '.join(SUPPORTED)}"
    )
__path__.insert(1, os.path.join(_here, SIMD))
