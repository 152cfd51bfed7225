"""The process that runs graphs, here within the test's own."""

import shutil
import time

import pytest
from chains import assert_identical

import afdmkit
from afdmkit.editor._folder import Folder
from afdmkit.editor._worker import _Worker

KEYING = """
import afdmkit

class Keying(afdmkit.Block):
    def needed_permissions(self):
        return {"transmit": "key a radio"}

    def work(self, items):
        return items
"""


@pytest.fixture
def run(tmp_path):
    worker = _Worker(Folder(tmp_path))

    def finished(text, plugins=(), **options):
        arguments = {"path": tmp_path / "mine.toml", "text": text, "live": False}
        worker.obey("run", arguments | {"plugins": plugins, "options": {"workers": 1, **options}})
        while worker.status()["state"] == "running":
            worker.board.drawn()
            time.sleep(0.02)
        return worker.status(), worker.board.drawn()

    yield finished
    worker.clear()


def test_a_recording_runs_and_gets_a_surface_with_its_estimates(run, data, tmp_path):
    shutil.copy(data / "radio/whole_delays.cf32", tmp_path)
    variables = '{ source = "whole_delays.cf32", prefix = 16, pilot_length = 16 }'
    status, plots = run(f'extends = "receiver"\nvariables = {variables}')
    assert status["captures"] == ["mine.h5"], status["error"]
    (panel,) = plots["demodulator.out"]["panels"]
    assert panel["image"]


def test_a_watched_run_gives_the_capture_of_a_plain_one(run, tmp_path):
    status, plots = run('extends = "link"\nvariables = { scenes = 12, frames = 150 }')
    assert plots["demodulator.out"]["at"] == 1800, status["error"]
    with afdmkit.Capture(tmp_path / "mine.h5") as watched:
        assert_identical(watched, afdmkit.run("link", {"scenes": 12, "frames": 150}, workers=1))


def test_a_sweep_draws_its_curve_and_never_replaces_a_capture(run):
    text = 'extends = "ber"\nvariables = { scenes = 2, n = 64 }\nsweep.snr_db = [0, 10]'
    run(text)
    status, plots = run(text)
    assert status["captures"] == ["mine-2.h5"], status["error"]
    (curve,) = plots["ber.out"]["panels"][0]["series"]
    assert curve["x"] == [0, 10] and curve["y"][0] > curve["y"][1]


def test_a_graph_keys_no_radio_unless_the_command_line_allowed_it(run, tmp_path):
    (tmp_path / "keying.py").write_text(KEYING)
    text = """extends = "link"
connect = ["modulator -> radio -> channel"]
blocks.radio = { type = "keying" }
variables = { scenes = 1, frames = 2 }"""
    assert "--allow transmit to `afdmkit edit`" in run(text, [tmp_path / "keying.py"])[0]["error"]
    assert run(text, [tmp_path / "keying.py"], allow=["transmit"])[0]["state"] == "done"
