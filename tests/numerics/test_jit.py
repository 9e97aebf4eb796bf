"""Kernels that are in the cache load without Numba's compiler."""

import os
import subprocess
import sys

KERNELS = """
import sys
import numpy as np
from feederscope.numerics import jit

if "--other-version" in sys.argv:
    jit._LOADS_WITHOUT_COMPILER.clear()

@jit.jit
def doubled(values):
    return 2 * values

results = [doubled(np.ones(2, kind)).sum() for kind in sys.argv[1].split()]
print(*results, len(doubled.stats.cache_misses), "numba.np.arraymath" in sys.modules)
"""
ALL_SOLVERS = """
from feederscope.services.cycle.compilation import compile_solvers
print(compile_solvers(lambda _: None))
"""


def output(*words, **settings):
    command = [sys.executable, *words]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | settings)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


def test_the_compiler_is_imported_only_for_a_kernel_that_is_not_in_the_cache(tmp_path):
    """If this fails after an upgrade of Numba, try the new version in `_LOADS_WITHOUT_COMPILER`."""
    (script := tmp_path / "kernels.py").write_text(KERNELS)

    def run(*arguments):
        return output(script, *arguments, NUMBA_CACHE_DIR=str(tmp_path / "cache"))

    assert run("float64") == "4.0 1 True"
    assert run("float64") == "4.0 0 False"
    assert run("float64 int64") == "4.0 4 1 True"
    assert run("float64 int64", "--other-version") == "4.0 4 0 True"


def test_every_solver_runs_from_the_cache():
    """A symbol that only the compiler provides would crash the second process."""
    output("-c", ALL_SOLVERS)
    assert output("-c", ALL_SOLVERS) == "False"
