"""The benchmarks are too slow to run here, so this checks that they find what they need."""

import subprocess
import sys

from manual import CHECKOUT


def test_every_group_imports_and_the_dense_baseline_loads_outside_pytest():
    code = (
        "import benchmarks.__main__ as main; "
        "print({type(model).__name__ for model in main.studies.dense_models()})"
    )
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=CHECKOUT, capture_output=True, text=True, check=False
    )
    assert done.stdout.strip() == "{'Dense'}", done.stderr
