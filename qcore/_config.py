"""What is installed."""

import platform
from importlib.metadata import version
from typing import Any

from qcore._version import __version__


def show_config() -> dict[str, Any]:
    """The versions in use, the kernel in use ("simd") and those that this processor runs.

    "jit" is true if a long streaming run can compile its step to machine code.
    """
    from qcore import _kernels
    from qcore._tape.backends import machine_code

    return {
        "qcore": __version__,
        "simd": _kernels.SIMD,
        "supported": ", ".join(_kernels.SUPPORTED),
        "jit": machine_code.available(),
        "python": platform.python_version(),
        "numpy": version("numpy"),
        "scipy": version("scipy"),
        "platform": f"{platform.system()} {platform.machine()}",
    }
