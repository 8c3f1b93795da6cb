"""A small kernel in new processes, under damaged caches and under a Numba that has changed."""

import json
import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

PROGRAM = """
import numba, numpy as np
from numba.core import codegen, compiler
{before}
from trihybrid_torch.kernels.jit import kernel
from trihybrid_torch.kernels.linalg import product

@kernel
def square(a):
    return product(a, a)

{after}
for dtype in {dtypes}:
    a = (np.arange(9).reshape(3, 3) + 1j).astype(dtype)
    assert square(a).dtype == dtype and (square(a) == a @ a).all()
"""


@pytest.fixture
def run(tmp_path):
    """Check the kernel's result in a new process, and return what that said."""

    def run(before="", after="", dtypes=("complex128",), **variables):
        program = PROGRAM.format(before=before, after=after, dtypes=dtypes)
        environment = os.environ | {"TRIHYBRID_CACHE": str(tmp_path / "cache")} | variables
        done = subprocess.run(
            [sys.executable, "-c", program], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return done.stderr

    return run


def test_only_the_first_process_compiles_and_says_so(run):
    assert "Compiling" in run()
    assert run() == ""


def test_a_damaged_file_is_compiled_again_and_replaced(run, tmp_path):
    run()
    (file,) = tmp_path.rglob("*.nbc")
    whole = file.read_bytes()
    for damaged in (b"", whole[: len(whole) // 2], whole[:999] + bytes(64) + whole[999 + 64 :]):
        file.write_bytes(damaged)
        assert "Compiling" in run()
    assert run() == ""


def test_the_code_for_one_precision_is_never_run_for_another(run, tmp_path):
    both = ("complex64", "complex128")
    run(dtypes=both)
    first, second = tmp_path.rglob("*.nbc")
    first.write_bytes(second.read_bytes())
    assert run(dtypes=both).count("Compiling") == 1


def test_each_cpu_and_each_numba_has_a_folder_of_its_own(run, tmp_path):
    other_host = "import llvmlite.binding as llvm; llvm.get_host_cpu_name = lambda: 'generic'"
    run()
    assert "Compiling" in run(NUMBA_CPU_NAME="generic")
    assert "Compiling" in run(other_host)
    assert "Compiling" in run("numba.__version__ += '.post1'")
    assert len(list(tmp_path.glob("cache/*"))) == 4
    assert run() == ""


def test_a_full_quota_costs_only_the_cache(run, tmp_path):
    pytest.importorskip("resource")
    quota = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100))"
    said = run(after=quota, dtypes=("complex64", "complex128"))
    assert said.count("Set TRIHYBRID_CACHE") == 1
    assert not [path for path in tmp_path.rglob("*") if path.is_file()]


def test_a_cache_that_cannot_be_made_costs_only_the_cache(run, tmp_path):
    (tmp_path / "cache").touch()
    assert "Set TRIHYBRID_CACHE" in run()


RENAMED_HOOK = """
import inspect, textwrap
library = codegen.CPUCodeLibrary
source = textwrap.dedent(inspect.getsource(library.finalize))
exec(source.replace("_optimize_final_module", "_optimize"), vars(codegen))
library.finalize, library._optimize = codegen.finalize, library._optimize_final_module
del library._optimize_final_module
"""
BROKEN_PIPELINE = "from trihybrid_torch.kernels import pipeline; pipeline.{} = None"


@pytest.mark.parametrize(
    "change",
    [
        {"before": "del codegen.JITCodeLibrary"},
        {"before": RENAMED_HOOK},
        {"after": BROKEN_PIPELINE.format("HelperLibrary._get_module_for_linking")},
        {"after": BROKEN_PIPELINE.format("KernelLibrary._optimize_final_module")},
    ],
    ids=["on import", "renamed hook", "in a helper", "in the kernel"],
)
def test_plain_compilation_takes_over_and_is_cached(run, change):
    assert run(**change).count("plain way") == 1
    assert "Compiling" not in run(**change)


@pytest.mark.parametrize(
    "change",
    [
        "del compiler.CompileResult._reduce",
        "del compiler.CompileResult._rebuild",
        "from trihybrid_torch.kernels import cache; del cache.KernelCache.load_overload",
    ],
)
def test_a_numba_with_another_cache_interface_compiles_each_time(run, change):
    run(change)
    assert "Compiling" in run(change)


FAILING_KERNEL = """
@kernel
def count_and_fail(calls):
    calls[0] += 1
    raise ValueError

calls = np.zeros(1)
try:
    count_and_fail(calls)
except ValueError:
    calls[0] += 10
assert calls[0] == 11
"""


def test_a_kernel_that_raises_is_not_run_twice(run):
    assert "plain way" not in run(after=FAILING_KERNEL)


@pytest.mark.parametrize(
    ("before", "available"),
    [
        ("pass", True),
        ("os.environ['NUMBA_DISABLE_JIT'] = '1'", False),
        ("sys.modules['numba'] = None", False),
    ],
)
def test_kernels_are_available_only_with_a_numba_that_compiles(before, available):
    program = f"import os, sys; {before}; from trihybrid_torch import kernels as k; "
    said = subprocess.check_output([sys.executable, "-c", f"{program}print(k.available())"])
    assert said.decode().strip() == str(available)


def test_without_jit_the_torch_code_gives_the_same_rate(tmp_path):
    def rate(disabled):
        command = [sys.executable, "-m", "trihybrid_torch.cli", "solve", "plots=false"]
        environment = os.environ | {"NUMBA_DISABLE_JIT": disabled}
        subprocess.run([*command, f"out={tmp_path / disabled}"], env=environment, check=True)
        return json.loads((tmp_path / disabled / "result.json").read_bytes())["rate"]

    assert rate("1") == pytest.approx(rate("0"), rel=1e-3)
