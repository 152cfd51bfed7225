"""Kernels are compiled on first use, say so, and are kept where that is possible."""

import os
import subprocess
import sys

import numpy as np
import pytest

from afdmkit.search._products import product

KERNEL = """
from afdmkit._compiled import compiled, kernel_part

@kernel_part
def square(x):
    return x * x

@compiled
def kernel(x):
    return square(x) + 1
"""


def call(folder, **environment):
    """What a fresh process says when it calls the kernel."""
    done = subprocess.run(
        [sys.executable, "-B", "-c", "import sample; assert sample.kernel(3) == 10"],
        cwd=folder,
        env={name: text for name, text in os.environ.items() if "NUMBA" not in name} | environment,
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    return done.stderr


def test_a_read_only_install_compiles_once_and_says_so(tmp_path):
    (tmp_path / "sample.py").write_text(KERNEL)
    # A file in the folder's place stops any user from writing there.
    (tmp_path / "__pycache__").touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "LOCALAPPDATA"), str(tmp_path / "home"))
    assert call(tmp_path, **home).count("Compiling") == 1
    for mark in tmp_path.rglob("announced"):
        mark.unlink()
    assert call(tmp_path, **home) == ""


def test_kernels_run_where_nothing_can_be_written(tmp_path):
    (tmp_path / "sample.py").write_text(KERNEL)
    (tmp_path / "__pycache__").touch()
    home = dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(tmp_path / "__pycache__"))
    assert ("NUMBA_CACHE_DIR" in call(tmp_path, **home)) == (sys.platform != "win32")


def test_numba_is_not_imported_before_a_kernel_runs():
    check = "import sys, afdmkit.estimation, afdmkit_blocks; assert 'numba' not in sys.modules"
    subprocess.run([sys.executable, "-c", check], check=True)


@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 9, 7), (7, 5, 16), (11, 19, 45), (23, 34, 101)])
def test_the_small_product_is_right_and_the_same_for_a_row_in_any_batch(shape):
    rows, depth, columns = shape
    rng = np.random.default_rng(0)
    a = rng.standard_normal((rows, depth), np.float32)
    b = rng.standard_normal((depth, columns), np.float32)
    whole = product(a, b)
    np.testing.assert_allclose(whole, a.astype(float) @ b, rtol=0, atol=2e-5)
    assert all(np.array_equal(product(a[first:], b), whole[first:]) for first in range(rows))


def test_the_blocks_load_no_slow_part_of_scipy_before_they_need_it():
    slow = {"scipy.optimize", "scipy.interpolate", "scipy.signal", "scipy.stats"}
    check = f"import sys, afdmkit_blocks; assert not {slow} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", check], check=True)
