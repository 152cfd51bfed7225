"""File readers arrive as blocks do: by entry point, or in a loose file."""

from pathlib import Path

import numpy as np
import pytest

import afdmkit
from afdmkit.engine._registry import registry
from afdmkit.formats import open_recording
from afdmkit.formats._reader import readers

READER = '''
import afdmkit
from afdmkit.formats import Reader, raw_recording


class Mine(Reader):
    """Four letters, then bytes."""

    def recognises(self):
        return self.head.startswith(b"MINE")

    def open(self):
        return raw_recording(self.path, "ci8", [(4, None)], sample_rate=1e6)
'''
HOOK = "\n@afdmkit.hookimpl\ndef afdmkit_readers():\n    return [Mine]\n"


@pytest.fixture(autouse=True)
def recording():
    Path("a.cf32").write_bytes(b"MINE" + bytes([64, 32] * 6))
    readers.cache_clear()
    yield
    readers.cache_clear()


def load(source):
    Path("mine.py").write_text(source)
    afdmkit.load_plugin("mine.py")


@pytest.mark.parametrize("way", ["entry point", "loose", "loose with a hook"])
def test_a_reader_serves_every_command(way, install, command, tmp_path):
    Path("mine.py").write_text(READER + HOOK * (way != "loose"))
    flags = ["--plugin", "mine.py"] * (way != "entry point")
    if not flags:
        install("mine", {"mine": "mine"}, tmp_path)
    assert "Sample rate: 1000000 Hz" in command("info", "a.cf32", *flags)[1]
    assert command("import", "a.cf32", "-o", "a.h5", *flags)[0] == 0
    with afdmkit.Capture("a.h5") as capture:
        np.testing.assert_array_equal(capture["samples"], [0.5 + 0.25j] * 6)
    status, text = command("blocks", *flags)
    assert (status, "Four letters" in text, "warning" in text) == (0, True, False)
    assert "a file reader, from plugin mine" in command("blocks", "mine", *flags)[1]


def test_a_plugin_is_asked_before_the_stock_readers():
    np.save("a.npy", np.ones(3))
    load(READER.replace('b"MINE"', 'b"\\x93NUMPY"'))
    assert open_recording("a.npy").format == "mine"


def test_a_reader_that_fails_stops_no_other():
    load(READER.replace('self.head.startswith(b"MINE")', "1 / 0"))
    recording = open_recording("a.cf32")
    assert recording.format == "raw"
    assert "ZeroDivisionError: division by zero (mine.py, line 10)" in recording.notes[0]
    load(READER.replace("self.path", "self.paht"))
    with pytest.raises(afdmkit.InputError, match=r"reader mine failed.*paht.*line 13"):
        open_recording("a.cf32")


@pytest.mark.parametrize(
    ("line", "problem"),
    [('name = "wav"', "belongs to plugin stock"), ('suffixes = ".iq"', "suffixes is a tuple")],
)
def test_a_wrong_declaration_is_named(line, problem):
    load(READER.replace("    def recognises", f"    {line}\n\n    def recognises"))
    (text,) = registry().all_problems()
    assert problem in text


def test_a_loose_file_may_import_the_stock_blocks():
    load(
        "import afdmkit_blocks\n\n"
        "class Quiet(afdmkit_blocks.Head):\n"
        "    def parent(self):\n"
        "        return afdmkit_blocks.Head\n"
    )
    assert not registry().all_problems()
    assert registry().find("quiet")(1).parent() is registry().find("head")
