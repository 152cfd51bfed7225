import pytest

import afdmkit

TARGETS = [[0.3, 0.2, -0.5, 7], [0.8, 0.5, 0.3, 4]]


@pytest.fixture(scope="package")
def isac():
    settings = {"targets": TARGETS, "scenes": 2, "frames": 150, "n": 128, "pilot_length": 2}
    with afdmkit.run("isac", settings, workers=1) as capture:
        yield capture
