"""Picks the compiled kernels that suit this processor.

The chosen build's folder joins this package's search path, so `from qcore._kernels import routing`
finds the right one. Kernels without vector code are only in the baseline folder, which comes last.
"""

import os

_here = os.path.dirname(__file__)
__path__.append(os.path.join(_here, "baseline"))

from qcore._kernels.cpu import instruction_sets  # noqa: E402

SUPPORTED = tuple(
    name
    for name in instruction_sets()
    if any(file.endswith(".so") for file in os.listdir(os.path.join(_here, name)))
)
SIMD = os.environ.get("QCORE_SIMD") or SUPPORTED[-1]
if SIMD not in SUPPORTED:
    raise ImportError(
        f"QCORE_SIMD={SIMD!r} is not available here; choose from {', '.join(SUPPORTED)}"
    )
__path__.insert(1, os.path.join(_here, SIMD))
