"""What is installed."""

import platform
from importlib.metadata import version

from qcore._version import __version__


def show_config() -> dict[str, str]:
    """The versions in use, the kernel in use ("simd") and those that this processor runs."""
    from qcore import _kernels

    return {
        "qcore": __version__,
        "simd": _kernels.SIMD,
        "supported": ", ".join(_kernels.SUPPORTED),
        "python": platform.python_version(),
        "numpy": version("numpy"),
        "scipy": version("scipy"),
        "platform": f"{platform.system()} {platform.machine()}",
    }
