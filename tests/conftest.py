import os
import shlex
import sys
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits

from afdmkit.cli import main
from afdmkit.engine._registry import registry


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
