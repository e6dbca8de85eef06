"""Hatch's build hook: compiles the kernels, or leaves a package that runs on their NumPy twins."""

import os
import runpy
import shutil
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from setuptools import Distribution, Extension
from setuptools.errors import BaseError, CCompilerError

PACKAGE = "hpc_mlehl.engines.kernels"
FOLDER = Path(*PACKAGE.split("."))
DIRECTIVES = {
    "language_level": 3,
    "boundscheck": False,
    "wraparound": False,
    "initializedcheck": False,
    "cdivision": True,
    "auto_pickle": False,
}
# Nothing for one processor alone, and no fused or reordered arithmetic: a cluster's nodes differ.
FLAGS = ["-O3", "-g0", "-ffp-contract=off"]


class KernelsHook(BuildHookInterface):
    def initialize(self, version, build_data):
        self._work = tempfile.TemporaryDirectory()
        folder = Path(self.root, FOLDER)
        if version == "editable":
            for old in [*folder.glob("*.so"), *folder.glob("*.txt")]:
                old.unlink()
        try:
            built = compiled(Path(self.root), Path(self._work.name))
        except (BaseError, CCompilerError) as error:
            self.app.display_warning(f"hpc-mlehl will run on its slower NumPy kernels: {error}")
            return
        build_data.update(pure_python=False, infer_tag=True)
        for file in built:
            if version == "editable":
                shutil.copy(file, folder)
            else:
                build_data["force_include"][str(file)] = (FOLDER / file.name).as_posix()

    def finalize(self, version, build_data, artifact_path):
        self._work.cleanup()


def compiled(root, work):
    """The modules and their sources' fingerprint, as files below `work`."""
    sources = runpy.run_path(str(root / FOLDER / "sources.py"))
    extensions = [
        Extension(
            f"{PACKAGE}.{name}",
            [str(root / FOLDER / f"{name}.pyx")],
            include_dirs=[str(root / FOLDER)],
            extra_compile_args=FLAGS,
        )
        for name in sources["MODULES"]
    ]
    modules = cythonize(
        extensions, build_dir=work, include_path=[str(root)], compiler_directives=DIRECTIVES
    )
    build = Distribution({"ext_modules": modules}).get_command_obj("build_ext")
    build.build_lib = build.build_temp = str(work)
    build.parallel = os.cpu_count()
    build.ensure_finalized()
    build.run()
    stamp = work / sources["BUILT_FROM"]
    stamp.write_text(sources["fingerprint"](), "ascii")
    return [*map(Path, build.get_outputs()), stamp]
