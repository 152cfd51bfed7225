import os
import shlex
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from afdmkit.cli import main
from afdmkit.engine._registry import registry

TOOLS = ("Chromium", "GNU Radio", "SoapySDR", "pyzmq")


@pytest.fixture(scope="session")
def data():
    """Reference values and recordings that were made for this project."""
    return Path(__file__).parent / "data"


@pytest.fixture(scope="session")
def outside_data():
    """Other people's files, which are not committed: the folder with peers/ and formats/."""
    folder = os.environ.get("AFDMKIT_TEST_DATA")
    if not folder:
        pytest.skip("set AFDMKIT_TEST_DATA to the folder that holds peers/ and formats/")
    return Path(folder)


@pytest.fixture(scope="session")
def gnuradio_python():
    """A Python that imports GNU Radio, which is seldom the one that runs the tests."""
    for python in filter(None, map(shutil.which, [sys.executable, "/usr/bin/python3", "python3"])):
        trial = subprocess.run([python, "-c", "import gnuradio.gr"], capture_output=True)
        if trial.returncode == 0:
            return python
    pytest.skip("GNU Radio is not installed")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    return failed_if_its_tool_is_required((yield))


@pytest.hookimpl(wrapper=True)
def pytest_make_collect_report():
    return failed_if_its_tool_is_required((yield))


def failed_if_its_tool_is_required(report):
    """CI sets AFDMKIT_REQUIRE_TOOLS, so that a test which needs one cannot pass by skipping."""
    required = os.environ.get("AFDMKIT_REQUIRE_TOOLS")
    if required and report.skipped and any(tool in str(report.longrepr) for tool in TOOLS):
        report.outcome = "failed"
        report.longrepr = f"AFDMKIT_REQUIRE_TOOLS is set, yet: {report.longrepr[-1]}"
    return report


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell starts background jobs deaf to it, and the tests that press it would never end."""
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(autouse=True)
def no_terminal_width(monkeypatch):
    """Importing readline sets COLUMNS for child processes, unseen by os.environ."""
    monkeypatch.delenv("COLUMNS", raising=False)
    os.unsetenv("COLUMNS")


@pytest.fixture(scope="session", autouse=True)
def one_blas_thread():
    with threadpool_limits(1):
        yield


@pytest.fixture
def cli(tmp_path, monkeypatch, capsys):
    """Runs an `afdmkit` command line in this process, in an empty folder."""
    monkeypatch.chdir(tmp_path)

    def run(line, expect=0):
        monkeypatch.setattr(sys, "argv", ["afdmkit", *shlex.split(line)])
        with pytest.raises(SystemExit) as ending:
            main()
        printed = capsys.readouterr()
        assert ending.value.code == expect, printed.out + printed.err
        return printed.out + printed.err

    yield run
    # Loose plugins must not leak into other tests.
    registry.cache_clear()
