"""Builds the Cython kernels. Everything else about the package is in pyproject.toml."""

import os
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

KERNELS = Path("dualreg_cy/_kernels")
# Cython's run-time support, compiled once for all kernels instead of into each.
SHARED = "dualreg_cy._kernels._cython_support"
# Contraction is off so that a sum has the same bits wherever the compiler inlines it.
COMPILE_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"


class BuildKernels(build_ext):
    """Adds OpenMP where the compiler has it, unless DUALREG_OPENMP=0."""

    def build_extensions(self) -> None:
        flags = ["-fopenmp"] if os.environ.get("DUALREG_OPENMP") != "0" and self._has_openmp() else []
        if os.environ.get("DUALREG_SANITIZE") == "1":
            flags += ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
        for extension in self.extensions:
            extension.extra_compile_args = COMPILE_FLAGS + flags
            extension.extra_link_args = flags
        self.parallel = self.parallel or os.cpu_count()
        super().build_extensions()

    def _has_openmp(self) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text(OPENMP_PROBE)
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=["-fopenmp"])
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=["-fopenmp"])
            except (CompileError, LinkError):
                return False
        return True


setup(
    cmdclass={"build_ext": BuildKernels},
    ext_modules=cythonize(
        [Extension(SHARED, [])]
        + [
            Extension(
                f"dualreg_cy._kernels.{source.stem}",
                [str(source)],
                include_dirs=[str(KERNELS)],
                depends=[str(header) for header in sorted(KERNELS.glob("*.h"))],
            )
            for source in sorted(KERNELS.glob("*.pyx"))
        ],
        build_dir="build/cython",
        shared_utility_qualified_name=SHARED,
        compiler_directives={
            "language_level": 3,
            "boundscheck": False,
            "wraparound": False,
            "cdivision": True,
            "initializedcheck": False,
        },
    ),
)
