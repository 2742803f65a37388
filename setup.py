"""Builds the Cython kernels. Everything else about the package is in pyproject.toml."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError, PlatformError

KERNELS = Path("dualreg_cy/_kernels")
# Cython's run-time support, compiled once for all kernels instead of into each.
SHARED = "dualreg_cy._kernels._cython_support"
# Contraction is off so that a sum has the same bits wherever the compiler inlines it.
COMPILE_FLAGS = ["-O3", "-g0", "-ffp-contract=off", "-fno-math-errno", "-fno-trapping-math"]
# What Python's own flags bring elsewhere. Its header finds out that Windows has 64 bits only under MSVC.
MINGW_FLAGS = ["-DNDEBUG", "-fwrapv", "-DMS_WIN64="]
# GCC spills AVX vectors as if Windows' stack were aligned for them, which crashes. Clang has no such fault or flag.
UNALIGNED_SPILLS = "-Wa,-muse-unaligned-vector-move"
# Of conda, Homebrew on ARM and on Intel, and MacPorts.
LIBOMP_PREFIXES = [sys.base_prefix, "/opt/homebrew/opt/libomp", "/usr/local/opt/libomp", "/opt/local"]
OPENMP_PROBE = "#include <omp.h>\nint main(void) { return omp_get_max_threads() < 1; }\n"
NO_OPENMP = "the compiler has no OpenMP (on macOS: brew install libomp)"
NO_MINGW = "on Windows the kernels need MinGW-w64's gcc on the PATH, and cannot use MSVC; see docs/install.md"
MINGW_RUNTIME = re.compile(rb"lib[\w+-]+\.dll(?=\0)")  # as a binary names what it imports


def openmp_flags() -> Iterator[tuple[list[str], list[str]]]:
    """Ways to compile and to link. Apple's compiler knows the pragmas, but refuses -fopenmp and has no library."""
    yield ["-fopenmp"], ["-fopenmp"]
    for prefix in filter(None, [os.environ.get("DUALREG_LIBOMP"), *LIBOMP_PREFIXES]):
        for below in ("", "libomp"):
            headers, libraries = Path(prefix, "include", below), Path(prefix, "lib", below)
            if (libraries / "libomp.dylib").is_file():
                yield (
                    ["-Xpreprocessor", "-fopenmp", f"-I{headers}"],
                    [f"-L{libraries}", f"-Wl,-rpath,{libraries}", "-lomp"],
                )


class BuildKernels(build_ext):
    """Adds OpenMP where the compiler has it. DUALREG_OPENMP=0 leaves it out, and 1 insists on it."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or os.cpu_count()
        if sys.platform == "win32":
            self.compiler = "mingw32"

    def run(self) -> None:
        is_mingw = self.compiler == "mingw32"
        if is_mingw and not shutil.which(shlex.split(os.environ.get("CC", "gcc"))[0]):
            raise PlatformError(NO_MINGW)
        super().run()
        if is_mingw:
            for extension in self.extensions:
                self._copy_runtime_beside(Path(self.get_ext_fullpath(extension.name)))

    def build_extensions(self) -> None:
        compiling, linking = self._openmp()
        if self.compiler.compiler_type == "mingw32":
            compiling += [*MINGW_FLAGS, *([] if "clang" in self._ask("--version") else [UNALIGNED_SPILLS])]
        if os.environ.get("DUALREG_SANITIZE") == "1":
            checks = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]
            compiling, linking = compiling + checks, linking + checks
        for extension in self.extensions:
            extension.extra_compile_args = COMPILE_FLAGS + compiling
            extension.extra_link_args = linking
        super().build_extensions()

    def _openmp(self) -> tuple[list[str], list[str]]:
        wanted = os.environ.get("DUALREG_OPENMP")
        if wanted == "0":
            return [], []
        if found := next((flags for flags in openmp_flags() if self._builds(OPENMP_PROBE, *flags)), None):
            return found
        if wanted == "1":
            raise PlatformError(f"DUALREG_OPENMP=1, but {NO_OPENMP}")
        self.warn(f"the kernels will use one thread, because {NO_OPENMP}")
        return [], []

    def _builds(self, program: str, compiling: list[str], linking: list[str]) -> bool:
        with tempfile.TemporaryDirectory() as folder:
            probe = Path(folder, "probe.c")
            probe.write_text(program)
            try:
                objects = self.compiler.compile([str(probe)], folder, extra_postargs=compiling)
                self.compiler.link_executable(objects, "probe", folder, extra_postargs=linking)
            except (CompileError, LinkError):
                return False
        return True

    def _ask(self, question: str) -> str:
        return subprocess.check_output([*shlex.split(self.compiler.cc), question], text=True).strip()

    def _copy_runtime_beside(self, binary: Path) -> None:
        """Python looks for a module's DLLs beside it, not on the PATH. Linked in, each kernel would start threads."""
        for name in {name.decode() for name in MINGW_RUNTIME.findall(binary.read_bytes())} - {binary.name}:
            beside_compiler = Path(shutil.which(shlex.split(self.compiler.cc)[0]) or "").with_name(name)
            for source in (beside_compiler, Path(self._ask(f"-print-file-name={name}"))):
                if source.is_absolute() and source.is_file():
                    self._copy_runtime_beside(Path(shutil.copy(source, binary.parent)))
                    break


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
