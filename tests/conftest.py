import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits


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
