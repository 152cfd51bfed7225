from pathlib import Path

import numpy as np
import pytest

import afdmkit
from afdmkit import Graph, InputError, inspection
from afdmkit.inspection import Wire, outline


def test_an_outline_follows_detours_and_optional_ports_and_survives_errors():
    text = """extends = "isac"
connect = ["noise -> extra -> demodulator"]
blocks.extra = { type = "quantiser", bits = 0 }"""
    graph = Graph.load("unsaved.toml", text=text)
    found = outline(graph)
    assert Wire("noise", "out", "extra", "in") in found.wires
    assert Wire("noise", "out", "demodulator", "in") not in found.wires
    assert "noise.out" in found.streams and "demodulator.out" not in found.streams
    sent = Wire("framer", "out", "estimator", "sent")
    assert sent not in found.wires
    assert sent in outline(graph.with_settings({"estimator": "known_data"})).wires


def test_files_are_listed_at_every_point_and_not_opened():
    text = 'extends = "link"\nsweep.targets = [2, "absent.csv", "../b.csv"]'
    files = outline(Graph.load("unsaved.toml", text=text)).files
    assert [path for _, path in files] == [Path("absent.csv"), Path("../b.csv")]


def test_loading_within_a_folder_reads_nothing_outside_it(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "base.toml").write_text('extends = "link"')
    path, text = tmp_path / "inner/mine.toml", 'extends = "../base.toml"'
    assert inspection.tables_of(Graph.load(path, text=text, within=tmp_path))["blocks"]
    with pytest.raises(InputError, match="extends an outside file"):
        Graph.load(path, text=text, within=path.parent)


def test_a_recorded_graph_repeats_its_run():
    settings = {"scenes": 1, "frames": 2, "targets": [[0.8, 0, 0.5, 4]], "pilot_power_db": 50}
    capture = afdmkit.run("link", settings, workers=1)
    again = afdmkit.run(inspection.recorded_graph(capture), workers=1)
    np.testing.assert_array_equal(again["y"], capture["y"])
