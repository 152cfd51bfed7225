import gc
import json
import zlib

import h5py
import numpy as np
import pytest
import xarray
from chains import SMALL, assert_identical

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Graph
from afdmkit.capture import _skeleton, _workspace
from afdmkit.capture._manifest import Entry, Manifest, Point
from afdmkit.capture._reader import contents_of
from afdmkit.capture._sharing import packed, unpacked, validated
from afdmkit.capture._writer import Writer
from afdmkit.engine._batch import Batch
from afdmkit.engine._graph import configure
from afdmkit.runner import _plans, _tasks
from afdmkit.runner._study import prepare

SWEEP = {"snr_db": [20, 0], "estimator": ["sequential", "joint"]}


def test_xarray_opens_a_sweep_with_its_coordinates(tmp_path):
    with afdmkit.run("isac", SMALL, sweep=SWEEP, output=tmp_path / "a.h5", workers=1) as capture:
        expected = capture.metric("mse.delay")[1, 1]
    with xarray.open_dataset(tmp_path / "a.h5", group="metrics", engine="h5netcdf") as metrics:
        assert metrics.mse.dims == ("snr_db", "estimator", "scene", "column")
        chosen = metrics.mse.sel(snr_db=0, estimator="joint", column="delay")
        np.testing.assert_array_equal(chosen, expected)


def test_metrics_of_other_lengths_and_columns_get_scales_of_their_own(tmp_path):
    manifest = Manifest(run_id="", axes={"short": [1, 2]}, points=[Point(), Point()])
    layouts = {"short": (2, ["a", "b"]), "long": (3, ["c"])}
    for point in (0, 1):
        for name, (rows, columns) in layouts.items():
            facts, shape = {"columns": columns}, [len(columns)]
            entry = Entry(kind="metric", dtype="float64", shape=shape, facts=facts, rows=rows)
            manifest.add_entry(point, f"metrics/{name}", entry)
    with _workspace.Workspace(tmp_path / "a.h5") as workspace:
        writer = Writer(manifest, workspace)
        for path, entry in manifest.entries.items():
            writer.store(path, 0, np.ones((entry.rows, *entry.shape)), [])
        writer.finish().close()
    with xarray.open_dataset(tmp_path / "a.h5", group="metrics", engine="h5netcdf") as metrics:
        assert metrics["short"].dims == ("short_2", "scene", "column")
        assert metrics["long"].sizes == {"short_2": 2, "scene_2": 3, "column_2": 1}


class Labelled(afdmkit.Block):
    label: object = afdmkit.param(0, "Anything.")

    def describe(self, items):
        return items.derive(label=self.label)

    def work(self, items):
        return items


@pytest.mark.parametrize(
    ("values", "labels"),
    [
        ([1000, 10**23], [1e3, 1e23]),
        ([-1, 2**63], [-1.0, 2.0**63]),
        (["a\0b", "\udcff"], [b"a\\0b", b"\\udcff"]),
    ],
)
def test_no_swept_value_fails_after_the_run(tmp_path, values, labels):
    block = Labelled()
    graph = Graph().connect(blocks.ArraySource([1.0]), block).record("out", block)
    with afdmkit.run(graph, sweep={"labelled.label": values}, output=tmp_path / "a.h5") as capture:
        assert capture.axes == {"labelled.label": values}
        assert capture.stream("out", {"labelled.label": values[1]})[:] == [1]
    with h5py.File(tmp_path / "a.h5") as file:
        assert file["axes/labelled.label"][:].tolist() == labels


def test_a_sweep_states_each_description_once_and_loses_none():
    manifest = prepare(configure("isac", SMALL, {"snr_db": list(range(5))})).manifest
    text = packed(manifest).decode()
    assert validated(unpacked(json.loads(text))) == manifest
    assert text.count('"complex128"') == 1


def test_a_long_sweep_keeps_its_points_apart_and_their_description_once():
    count = 300
    manifest = Manifest(run_id="", axes={"x": list(range(count))}, points=[Point()] * count)
    entry = Entry(kind="metric", dtype="float64", shape=[], facts={}, rows=1)
    for point in range(count):
        manifest.add_entry(point, "metrics/m", entry)
    writer = Writer(manifest, None)
    for point, path in enumerate(manifest.entries):
        writer.store(path, 0, np.array([float(point)]), [])
    capture = writer.finish()
    assert capture.metric("m")[:, 0].tolist() == list(range(count))
    assert len({id(one) for one in contents_of(capture).manifest.entries.values()}) == 1


class Counted(afdmkit.Block):
    inputs = ()

    count: int = 3
    label: object = 0

    def describe(self):
        return afdmkit.Stream("items", float, label=self.label)

    def limit(self):
        return self.count

    def work(self):
        return self.count + np.arange(self.batch.start, self.batch.start + self.batch.count) / 8


def test_h5py_finds_each_points_own_rows_labels_and_checksums(tmp_path):
    source, labels = Counted(), [2, 2.5, "two", None, True]
    graph = Graph().record("out", source).record("score", source, metric=True)
    sweep = {"counted.count": [3, 1], "counted.label": labels}
    with afdmkit.run(graph, sweep=sweep, output=tmp_path / "a.h5", workers=1) as capture:
        np.testing.assert_array_equal(capture.metric("score")[1, 4], [1, np.nan, np.nan])
    with h5py.File(tmp_path / "a.h5") as file:
        for point, (count, label) in enumerate((c, one) for c in (3, 1) for one in labels):
            for path in (f"points/{point}/streams/out", f"points/{point}/metrics/score"):
                rows, found = file[path][:], file[path].attrs.get("label")
                assert rows.tolist() == [count + row / 8 for row in range(count)]
                assert (found, np.asarray(found).dtype) == (label, np.asarray(label).dtype)
                assert file[path].attrs["kind"] == "items"
                assert file[f"checksums/{path}"][:].tolist() == [zlib.crc32(rows)]


def test_points_that_hold_less_than_was_planned_keep_their_own_lengths():
    manifest = Manifest(run_id="", axes={"x": [0, 1, 2]}, points=[Point()] * 3)
    for point in range(3):
        entry = Entry(kind="metric", dtype="float64", shape=[], facts={}, rows=3)
        manifest.add_entry(point, "metrics/m", entry)
    writer = Writer(manifest, None)
    writer.store("points/0/metrics/m", 0, np.array([1.0, 2.0, np.nan]), [])
    writer.store("points/1/metrics/m", 0, np.array([4.0]), [])
    summary = writer.finish().summary("m")
    assert (summary.scenes.tolist(), summary.flagged.tolist()) == ([2, 1, 0], [1, 0, 0])


def test_the_skeleton_reads_back_as_a_plain_file_would(monkeypatch):
    monkeypatch.setattr(_skeleton, "_OPEN_PAGES", 2)
    rng, skeleton, plain = np.random.default_rng(0), _skeleton.Skeleton(), bytearray(200_000)
    for _ in range(200):
        start, content = int(rng.integers(150_000)), rng.bytes(rng.integers(40_000))
        skeleton.seek(start)
        if rng.random() < 0.3:
            skeleton.write(content)
            plain[start : start + len(content)] = content
        else:
            assert skeleton.read(len(content)) == plain[start : start + len(content)]


@pytest.mark.long
@pytest.mark.parametrize("workers", [1, 2])
def test_stowed_plans_give_the_same_sweep(monkeypatch, workers):
    study = {"sweep": SWEEP, "stop": {"metric": "mse.total", "confidence": 0.5}, "batch": 5}
    kept = afdmkit.run("isac", SMALL, **study, workers=1)
    monkeypatch.setattr(_plans, "_KEPT_AS_THEY_ARE", 0)
    monkeypatch.setattr(_plans, "_KEPT_UNSTOWED", 1)
    assert_identical(afdmkit.run("isac", SMALL, **study, workers=workers), kept)


@pytest.mark.long
def test_finished_points_leave_neither_blocks_nor_draws_behind(monkeypatch):
    monkeypatch.setattr(_plans, "_KEPT_AS_THEY_ARE", 4)
    monkeypatch.setattr(_plans, "_KEPT_UNSTOWED", 1)
    monkeypatch.setattr(_tasks, "_KEPT_SCHEDULERS", 1)
    alive = {}

    def count(share):
        if share in (0.25, 1):
            gc.collect()
            kinds = [type(thing) for thing in gc.get_objects()]
            alive[share] = kinds.count(blocks.Noise), kinds.count(Batch)

    sweep = {"snr_db": range(8)}
    afdmkit.run("link", SMALL | {"scenes": 1}, sweep=sweep, workers=1, progress=count)
    assert alive[1][0] <= alive[0.25][0] + 1
    assert alive[1][1] == alive[0.25][1]


def test_a_point_cut_off_inside_a_cell_stops_where_it_would_have(tmp_path):
    graph = Graph().record("score", Counted(count=40), metric=True)
    stop = {"metric": "score", "confidence": 0.5, "min_scenes": 10}
    with _workspace.Workspace(tmp_path / "a.h5") as workspace:
        writer = Writer(prepare(configure(graph, {}, stop=stop)).manifest, workspace)
        writer.store("metrics/score", 0, 40 + np.arange(3) / 8, [])
        writer.commit()
    with afdmkit.run(graph, stop=stop, output=tmp_path / "a.h5", resume=True) as resumed:
        assert resumed.stopped() == "score known within 50% after 10 scenes"
