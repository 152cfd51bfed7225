import json
import math
import shutil

import h5py
import numpy as np
import pytest

import afdmkit
from afdmkit import Capture, Stream, Tag
from afdmkit.capture._manifest import Change, Description, Entry, Manifest
from afdmkit.capture._reader import contents_of
from afdmkit.capture._workspace import Workspace
from afdmkit.capture._writer import Writer


@pytest.mark.parametrize("name", ["version_1.h5", "version_1_sweep.h5"])
def test_a_version_1_file_opens_whole(data, name):
    with h5py.File(data / name) as file, Capture(data / name) as capture:
        assert file.attrs["format_version"] == 1
        written, contents = json.loads(file["manifest"][()]), contents_of(capture)
        for key in ("run_id", "seed", "versions", "axes", "notes", "complete"):
            assert getattr(contents.manifest, key) == written[key]
        assert contents.manifest.changes == []
        for path, entry in written["entries"].items():
            stored = contents.stored(path)
            np.testing.assert_array_equal(stored[:], file[path][:])
            assert len(stored.tags) == len(file.get(f"tags/{path}", []))
            assert contents_of(stored).entry.facts.items() >= entry["facts"].items()


def test_a_killed_version_1_run_is_recovered_whole(data, tmp_path):
    shutil.copytree(data / "version_1_killed", tmp_path / "a.h5.partial")
    items = np.arange(800.0).reshape(100, 8)
    with afdmkit.recover(tmp_path / "a.h5") as capture:
        capture.verify()
        np.testing.assert_array_equal(capture["large"], items[:80])
        np.testing.assert_array_equal(capture["small"], items[:60, 0])
        assert capture.stream("small").tags == [Tag(at, "flag", "größe") for at in (1, 21, 41)]
        assert (capture.notes, capture.complete) == (["odd: a note"], False)


def test_changes_survive_a_kill_and_a_resume(tmp_path):
    def planned(run_id):
        entry = Entry(kind="items", dtype="float64", shape=[], facts={})
        return Manifest(run_id=run_id, entries={"streams/out": entry})

    path = tmp_path / "a.h5"
    outputs = {"noise": {"out": Description.of(Stream("items", float, snr_db=math.inf))}}
    changes = [
        Change(number=number, setting="snr_db", value=value, rounds={"noise": 9}, outputs=outputs)
        for number, value in enumerate([np.float64(3), math.inf, "loud"], 1)
    ]
    with Workspace(path) as workspace:
        writer = Writer(planned("killed"), workspace)
        for change in changes[:2]:
            writer.log_change(change)
            writer.commit()
    with afdmkit.recover(path) as killed:
        assert contents_of(killed).manifest.changes == changes[:2]
        writer = Writer(planned("resumed"), None)
        writer.take_over(killed)
    writer.log_change(changes[2])
    assert contents_of(writer.finish()).manifest.changes == changes
