"""Builds each kernel in csrc/ once for every instruction set that it can use.

QCORE_BUILD=routing,sets narrows a rebuild to some folders or kernels, and QCORE_BUILD_SIMD=avx2 to
some instruction sets; "native" stands for those that this machine runs.
QCORE_SANITIZE=1 adds bounds checks, AddressSanitizer and UBSan.
"""

import os
import re
import subprocess
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("csrc")
INCLUDE = SOURCES / "common" / "include"
# Cython's memoryview support, which every kernel would otherwise compile again.
SHARED = "qcore._kernels._cython"
SANITIZE = os.environ.get("QCORE_SANITIZE") == "1"
INSTRUCTION_SETS = {
    "baseline": [],
    "avx2": ["avx2"],
    "avx512": ["avx512f", "avx512dq", "avx512bw", "avx512vl"],
}
# Without contraction every instruction set rounds alike, so one seed gives the same bits.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing"]
# Cython's inlined shortcuts through CPython take long to compile, and no hot loop calls Python.
SHORTCUTS = "FAST_THREAD_STATE", "UNPACK_METHODS", "USE_PYLIST_INTERNALS", "USE_PYLONG_INTERNALS"
FLAGS += [f"-DCYTHON_{shortcut}=0" for shortcut in SHORTCUTS]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "initializedcheck": SANITIZE,
    "show_performance_hints": not SANITIZE,
    "wraparound": False,
    "cdivision": True,
    # Nobody inspects or pickles a kernel, and the code for that is slow to compile.
    "binding": False,
    "auto_pickle": False,
}


def instruction_sets():
    """Those to build a vector kernel for."""
    target = os.environ.get("ARCHFLAGS") or sysconfig.get_platform()
    if "x86_64" not in target or "arm64" in target:
        return ["baseline"]
    asked = os.environ.get("QCORE_BUILD_SIMD") or ",".join(INSTRUCTION_SETS)
    if asked != "native":
        return asked.split(",")
    compiler = os.environ.get("CC") or sysconfig.get_config_var("CC")
    command = f"{compiler} -march=native -dM -E -x c {os.devnull}"
    macros = subprocess.run(command, shell=True, capture_output=True, text=True, check=True).stdout
    return [
        simd
        for simd, features in INSTRUCTION_SETS.items()
        if all(f"__{feature.upper()}__" in macros for feature in features)
    ]


def extensions():
    extra = SANITIZERS if SANITIZE else []
    wanted, vector_builds = os.environ.get("QCORE_BUILD"), instruction_sets()
    yield Extension(
        f"qcore._kernels.baseline.{SHARED.split('.')[-1]}", [], extra_compile_args=["-O1", "-g0"]
    )
    for source in sorted(SOURCES.rglob("*.pyx")):
        parts = source.relative_to(SOURCES).with_suffix("").parts
        if wanted and not set(wanted.split(",")) & set(parts):
            continue
        vector = re.search(r"^(from lanes cimport|cimport lanes)", source.read_text(), re.M)
        folders = [source.parent, INCLUDE]
        for simd in vector_builds if vector else ["baseline"]:
            yield Extension(
                ".".join(["qcore._kernels", simd, *parts]),
                [str(source)],
                depends=sorted(str(path) for folder in folders for path in folder.glob("*.h")),
                include_dirs=list(map(str, folders)),
                extra_compile_args=[*FLAGS, *(f"-m{f}" for f in INSTRUCTION_SETS[simd]), *extra],
                extra_link_args=extra,
            )


class BuildKernels(build_ext):
    """Translates a kernel to C once, then compiles that C for each instruction set."""

    def build_extensions(self):
        from Cython.Build import cythonize

        for extension in self.extensions:
            _, _, simd, *parts = extension.name.split(".")
            (translated,) = cythonize(
                Extension(".".join(["qcore._kernels", *parts]), extension.sources),
                build_dir=self.build_temp,
                include_path=extension.include_dirs,
                compiler_directives=DIRECTIVES,
                shared_utility_qualified_name=SHARED,
                quiet=True,
            )
            # An object file is named after its source, so each build needs a source of its own.
            shared = Path(translated.sources[0])
            own = shared.with_suffix(f".{simd}.c")
            if not own.exists():
                own.write_text(f'#include "{shared.name}"\n')
            extension.sources = [str(own)]
            extension.depends = [*extension.depends, str(shared)]
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def copy_extensions_to_source(self):
        for extension in self.extensions:
            Path(*extension.name.split(".")).parent.mkdir(parents=True, exist_ok=True)
        super().copy_extensions_to_source()


setup(ext_modules=list(extensions()), cmdclass={"build_ext": BuildKernels})
