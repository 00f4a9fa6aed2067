import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

from qcore import _kernels

os.environ.setdefault("MPLBACKEND", "Agg")
# A background job ignores SIGINT, and so would the children in the tests of Ctrl-C.
signal.signal(signal.SIGINT, signal.default_int_handler)

settings.register_profile(
    "qcore",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("qcore")


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real traces and reference values, which the project does not ship."""
    folder = Path(os.environ.get("QCORE_DATA", Path(__file__).parents[2] / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("the reference data is absent: set QCORE_DATA")
    return folder


@pytest.fixture(scope="session")
def on_every_kernel():
    """Runs code once for each instruction set of this machine, and returns what each printed."""

    def run(code):
        outputs = []
        for simd in _kernels.SUPPORTED:
            done = subprocess.run(
                [sys.executable, "-c", code],
                env={**os.environ, "QCORE_SIMD": simd},
                cwd=Path(__file__).parents[1],
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, f"{simd}: {done.stderr}"
            outputs.append(done.stdout)
        return outputs

    return run
