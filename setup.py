"""Compiles the kernels of a plain regression while the package is built, so that the first fit need not.

They suit the Python, the Numba and the processor of the build. Anywhere else they are passed over, and the
first fit compiles its own. Set TAUBANDS_PRECOMPILE=0 to build without them.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from setuptools import setup
from setuptools.command.build_py import build_py

ROOT = Path(__file__).parent.resolve()
PRECOMPILES = os.getenv("TAUBANDS_PRECOMPILE") != "0"
# Those of the dependencies that a local job imports.
NEEDED = re.compile(
    r"(backports\.zstd|charset-normalizer|numba|polars|pydantic|rich|scipy|threadpoolctl)[<>=]"
)


def compile_kernels(package_root: Path, **variables: str) -> None:
    """A failure costs the first fit some time, which is no reason to fail an install."""
    command = [sys.executable, "-B", "-m", "taubands.pipeline.warm", "--plain"]
    if subprocess.run(command, cwd=package_root, env=os.environ | variables, check=False).returncode:
        print("The kernels were not compiled. The first fit will compile them.", file=sys.stderr)


class BuildWithKernels(build_py):
    def run(self) -> None:
        super().run()
        if self.editable_mode:
            compile_kernels(ROOT)
            return
        target = Path(self.build_lib, "taubands", "compute", "built")
        shutil.rmtree(target, ignore_errors=True)
        target.mkdir()
        with tempfile.TemporaryDirectory() as cache:
            compile_kernels(Path(self.build_lib), NUMBA_CACHE_DIR=cache)
            for kernel in Path(cache).rglob("*.nbc"):
                shutil.copy(kernel, target)


if PRECOMPILES:
    dependencies = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    setup(cmdclass={"build_py": BuildWithKernels}, setup_requires=list(filter(NEEDED.match, dependencies)))
else:
    setup()
