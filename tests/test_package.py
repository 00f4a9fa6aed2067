"""The package as a whole: what it loads, and which way its imports run."""

import os
import re
import subprocess
import sys
from pathlib import Path

import qcore
from qcore import _kernels

FAMILIES = ["routing", "productform", "compositional", "descent"]


def test_importing_loads_neither_pandas_nor_matplotlib():
    code = "from qcore import *; import sys; print({'pandas', 'matplotlib'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def test_only_the_command_line_and_the_plots_import_a_family():
    package = Path(qcore.__file__).parent
    for path in package.rglob("*.py"):
        home = path.relative_to(package).parts[0]
        if home not in ("cli", "plot.py", "__init__.py"):
            lines = re.findall(r"^\s*(?:from|import) qcore.*", path.read_text(), re.M)
            used = set(re.findall(r"qcore(?:\.| import )(\w+)", "\n".join(lines)))
            assert used & set(FAMILIES) <= {home}, path


def test_each_kernel_can_be_forced(on_every_kernel):
    code = "from qcore._kernels.common import draws; import qcore; "
    code += "print(qcore.show_config()['simd'], draws.VECTOR_WIDTH)"
    expected = ["baseline 2\n", "avx2 4\n", "avx512 8\n"]
    assert on_every_kernel(code) == expected[: len(_kernels.SUPPORTED)]
    environment = {**os.environ, "QCORE_SIMD": "sse9"}
    done = subprocess.run(
        [sys.executable, "-c", code], env=environment, capture_output=True, text=True
    )
    assert "QCORE_SIMD='sse9' is not available" in done.stderr
