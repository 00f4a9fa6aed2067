"""Builds each kernel in csrc/ once for every instruction set that it can use.

QCORE_BUILD=routing,sets and QCORE_BUILD_SIMD=avx2 narrow a developer's rebuild.
QCORE_SANITIZE=1 adds bounds checks, AddressSanitizer and UBSan.
"""

import os
import re
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext

SOURCES = Path("csrc")
SANITIZE = os.environ.get("QCORE_SANITIZE") == "1"
INSTRUCTION_SETS = {
    "baseline": [],
    "avx2": ["-mavx2"],
    "avx512": ["-mavx512f", "-mavx512dq", "-mavx512bw", "-mavx512vl"],
}
# Without contraction every instruction set rounds alike, so one seed gives the same bits.
FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-strict-aliasing"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-O1", "-g"]
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": SANITIZE,
    "initializedcheck": SANITIZE,
    "wraparound": False,
    "cdivision": True,
}


def wanted(variable, name):
    names = os.environ.get(variable)
    return not names or name in names.split(",")


def extensions():
    target = os.environ.get("ARCHFLAGS") or sysconfig.get_platform()
    x86 = "x86_64" in target and "arm64" not in target
    headers = sorted(str(path) for path in SOURCES.glob("*.h"))
    extra = SANITIZERS if SANITIZE else []
    for source in sorted(SOURCES.glob("*.pyx")):
        if not wanted("QCORE_BUILD", source.stem):
            continue
        vector = x86 and re.search(r"^(from lanes )?cimport(?(1)| lanes)", source.read_text(), re.M)
        for simd, flags in INSTRUCTION_SETS.items():
            if wanted("QCORE_BUILD_SIMD", simd) if vector else simd == "baseline":
                yield Extension(
                    f"qcore._kernels.{simd}.{source.stem}",
                    [str(source)],
                    depends=headers,
                    include_dirs=[str(SOURCES)],
                    extra_compile_args=FLAGS + flags + extra,
                    extra_link_args=extra,
                )


class BuildKernels(build_ext):
    """Translates a kernel to C once, then compiles that C for each instruction set."""

    def build_extensions(self):
        from Cython.Build import cythonize

        for extension in self.extensions:
            *_, simd, name = extension.name.split(".")
            (translated,) = cythonize(
                Extension(f"qcore._kernels.{name}", extension.sources),
                build_dir=self.build_temp,
                include_path=[str(SOURCES)],
                compiler_directives=DIRECTIVES,
                quiet=True,
            )
            # An object file is named after its source, so each build needs a source of its own.
            shared = Path(translated.sources[0])
            own = shared.with_name(f"{name}.{simd}.c")
            if not own.exists():
                own.write_text(f'#include "{shared.name}"\n')
            extension.sources = [str(own)]
            extension.depends = [*extension.depends, str(shared)]
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()


setup(ext_modules=list(extensions()), cmdclass={"build_ext": BuildKernels})
