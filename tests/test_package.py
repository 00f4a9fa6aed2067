"""The package as a whole: what it loads, and which way its imports run."""

import ast
import graphlib
import itertools
import os
import subprocess
import sys
from pathlib import Path

import qcore
from qcore import _kernels

PACKAGE = Path(qcore.__file__).parent
FAMILIES = ["serving", "routing", "productform", "compositional", "descent"]


def test_importing_loads_neither_pandas_nor_matplotlib():
    code = "from qcore import *; import sys; print({'pandas', 'matplotlib'} & set(sys.modules))"
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "set()\n", done.stderr


def imports():
    """Each (importer, imported) within the package, as paths of names. Lazy imports count."""
    files = {
        path.relative_to(PACKAGE).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")
    }
    for importer, path in files.items():
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    name = ".".join(filter(None, [getattr(node, "module", ""), alias.name]))
                    top, *parts = name.split(".")
                    while parts and not {(*parts,), (*parts, "__init__")} & set(files):
                        parts.pop()
                    if top == "qcore":
                        yield importer, (*parts,) if (*parts,) in files else (*parts, "__init__")


def test_only_the_command_line_and_the_plots_import_a_family():
    for importer, imported in imports():
        if imported[0] in FAMILIES:
            assert importer[0] in (imported[0], "cli", "plot", "__init__"), (importer, imported)


def test_no_files_or_folders_import_each_other_in_a_cycle():
    siblings = graphlib.TopologicalSorter()
    for importer, imported in imports():
        if importer != imported and ("__init__",) not in (importer, imported):
            depth = next(n for n in itertools.count(1) if importer[:n] != imported[:n])
            siblings.add(importer[:depth], imported[:depth])
    order = list(siblings.static_order())
    assert order.index(("_run",)) < order.index(("routing",)) < order.index(("cli",))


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
