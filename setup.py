"""Builds the C++ kernels, once for each instruction set. The rest is in pyproject.toml.

Each build is optional, so without a compiler the package installs on its torch back end. So it does
on free-threaded Python, which lacks the limited API and would take the GIL back for the kernels.
With TRPCA_BUILD=strict, a build that fails is an error.
"""

import copy
import os
import platform
import shlex
import sysconfig
from pathlib import Path

from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CCompilerError

NATIVE = Path("torch_trpca/kernels/_native")
FLAGS = (
    "-std=c++17 -O3 -g0 -ffp-contract=fast -fno-math-errno -fno-strict-aliasing -fvisibility=hidden"
)
INSTRUCTION_SETS = {"portable": ""}
if platform.machine().lower() in ("x86_64", "amd64"):
    INSTRUCTION_SETS["avx2"] = "-mavx2 -mfma"
    INSTRUCTION_SETS["avx512"] = "-mfma -mavx512f -mavx512dq -mavx512vl -mavx512bw"
FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))


class BuildKernels(build_ext):
    def finalize_options(self):
        super().finalize_options()
        self.parallel = self.parallel or True

    def build_extension(self, extension):
        """With OpenMP, which shares torch's threads, and failing that on one thread."""
        builder = copy.copy(self)  # the builds have one source, and each needs its own object file
        builder.build_temp = os.path.join(self.build_temp, extension.name)
        threaded = copy.deepcopy(extension)
        threaded.extra_compile_args.append("-fopenmp")
        threaded.extra_link_args.append("-fopenmp")
        # Elsewhere torch brings another OpenMP than the compiler, and two in a process abort it.
        if platform.system() == "Linux":
            try:
                return build_ext.build_extension(builder, threaded)
            except CCompilerError:
                pass
        return build_ext.build_extension(builder, extension)


setup(
    ext_modules=[
        Extension(
            f"torch_trpca.kernels._native._{name}",
            [(NATIVE / "module.cpp").as_posix()],
            depends=sorted(path.as_posix() for path in NATIVE.glob("*.h")),
            define_macros=[("MODULE", f"_{name}"), ("Py_LIMITED_API", "0x030B0000")],
            extra_compile_args=shlex.split(f"{FLAGS} {instructions}"),
            py_limited_api=True,
            optional=os.environ.get("TRPCA_BUILD") != "strict",
        )
        for name, instructions in INSTRUCTION_SETS.items()
        if not FREE_THREADED
    ],
    cmdclass={"build_ext": BuildKernels},
    options={} if FREE_THREADED else {"bdist_wheel": {"py_limited_api": "cp311"}},
)
