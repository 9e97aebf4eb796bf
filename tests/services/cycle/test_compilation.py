"""Compiling the solvers ahead of need."""

import re
import subprocess
import sys
from pathlib import Path

import numba

from feederscope.cli import main
from feederscope.services.cycle import compilation

AFTER_COMPILING = """
import sys
from pathlib import Path
from feederscope.services.config.loader import load_site
from feederscope.services.cycle.compilation import compile_solvers
from tests.services.sites import Bench, true_values, write_site

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("feederscope")]
    kernels = [each for m in modules for each in vars(m).values() if hasattr(each, "py_func")]
    return {(each.__name__, str(types)) for each in kernels for types in each.signatures}

compile_solvers(lambda _: None, studies=False)
before = loaded()
(feeder,) = load_site(write_site(Path(sys.argv[1]))).feeders
bench, (_, values) = Bench(feeder), true_values(feeder, load_scale=1.5)
values[4] += 400
cycle = bench.step(0, values)
assert before and cycle.estimate.rejected and bench.adviser.advise(cycle).advice.actions
assert loaded() == before, loaded() - before
"""


def test_a_bad_meter_and_an_overload_on_another_feeder_need_no_more_kernels(tmp_path):
    """In a process of its own, as other tests have loaded kernels into this one."""
    command = [sys.executable, "-c", AFTER_COMPILING, tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr


def test_the_command_names_only_the_steps_that_compile(monkeypatch, capsys):
    kernel = numba.njit(lambda x: x + 1)

    def steps(_):
        yield "nothing"
        yield "the kernel"
        kernel(1)

    monkeypatch.setattr(compilation, "_steps", steps)
    assert main(["compile"]) == 0
    step, end = capsys.readouterr().out.splitlines()
    assert step == "compiling the kernel (2 of 4)"
    assert end.startswith("The solvers were compiled in")
    assert main(["compile"]) == 0
    assert capsys.readouterr().out == "The solvers are already compiled.\n"


def test_the_command_runs_every_step():
    assert main(["compile"]) == 0


def test_no_kernel_has_a_masked_store_of_bytes():
    """LLVM 22 compiles one wrongly for AVX-512: see `numerics/jit.py`. The cache names them."""
    compilation.compile_solvers(lambda _: None)
    modules = [module for name, module in sys.modules.items() if name.startswith("feederscope")]
    kernels = [each for m in modules for each in vars(m).values() if hasattr(each, "py_func")]
    folders = {Path(each.stats.cache_path) for each in kernels if each.stats.cache_path}
    files = [file for folder in folders for file in folder.glob("*.nbc")]
    masked = re.compile(rb"llvm\.masked\.store\.v\d+i8")
    assert files
    assert [file.name for file in files if masked.search(file.read_bytes())] == []
