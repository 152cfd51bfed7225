import subprocess
import sys
from itertools import combinations
from xml.etree import ElementTree

import numpy as np
import pytest
from plot_checks import assert_tidy
from typer.testing import CliRunner

from afdmkit import Graph, Group, Port
from afdmkit.cli._commands import app
from afdmkit.engine._document import bundled
from afdmkit.plots._chart import chart_of, mermaid
from afdmkit.plots._diagram_figure import as_figure
from afdmkit.plots._shapes import lay_out
from afdmkit_blocks import ArraySource, Head, Repeat


def arrow(chart, source, target):
    (found,) = [one for one in chart.arrows if (one.source, one.target) == (source, target)]
    return found


def svg_texts(graph):
    root = ElementTree.fromstring(graph._repr_svg_())
    return [node.text for node in root.iter("{http://www.w3.org/2000/svg}text")]


def test_arrows_describe_their_streams_and_follow_the_settings():
    chart = chart_of(Graph.load("isac").with_settings({"n": 128, "estimator": "known_data"}))
    assert arrow(chart, "modulator", "channel").label == ("time frames", "138 complex128")
    assert arrow(chart, "demodulator", "crb").facts_only
    assert not arrow(chart, "framer", "estimator").facts_only
    assert not [one for one in chart.arrows if (one.source, one.target) == ("repeat", "estimator")]
    assert chart.boxes["demodulator"].records == ["● y (128)"]


@pytest.mark.parametrize("name", bundled())
def test_boxes_are_apart_and_no_arrow_runs_through_one(name):
    shapes = lay_out(chart_of(Graph.load(name)))
    boxes = np.array(
        [(r.left, r.top, r.left + r.width, r.top + r.height) for r in shapes.rectangles]
    )
    for first, second in combinations(boxes, 2):
        assert (first[2:] < second[:2]).any() or (second[2:] < first[:2]).any()
    t = np.linspace(0, 1, 20)[:, None]
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    for curve in shapes.curves:
        for start in range(0, len(curve.points) - 1, 3):
            points = (weights @ curve.points[start : start + 4])[:, None]
            assert not ((points > boxes[:, :2] + 0.1) & (points < boxes[:, 2:] - 0.1)).all(-1).any()


def test_no_text_of_isac_overlaps():
    assert_tidy(as_figure(lay_out(chart_of(Graph.load("isac")))))


def test_a_group_is_one_box():
    class Twice(Group):
        inputs, outputs = (Port("in"),), (Port("out"),)

        def build(self, graph):
            first, last = Repeat(times=2), Head(count=3)
            graph.connect(first, last)
            return {"in": first, "out": last}

    graph, group, head = Graph(), Twice(), Head(count=2)
    graph.connect(ArraySource(items=np.ones((4, 5))), group, head).record("kept", head)
    chart = chart_of(graph)
    assert (list(chart.boxes), chart.problem) == (["array_source", "twice", "head"], "")
    assert arrow(chart, "twice", "head").label[1] == "5 float64"
    assert '[["twice<br>group twice"]]' in mermaid(chart)


def test_graphs_that_cannot_run_are_drawn_with_the_reason():
    assert "no blocks" in " ".join(svg_texts(Graph()))
    first, second = Head(count=1), Repeat(times=2)
    texts = svg_texts(Graph().connect(first, second, first, "lost"))
    assert {"head", "repeat", "lost", "no such block"} <= set(texts)
    result = CliRunner().invoke(app, ["graph", "receiver"])
    assert "--set source=FILE" in result.stderr
    assert result.stdout.startswith("flowchart TD\n") and "-.->" in result.stdout


def test_names_stay_text():
    name = '"]<script>&$x$\a'
    graph = Graph().connect(Head(count=1), name)
    assert name[:-1] + " " in svg_texts(graph)
    assert '["#34;#93;#60;script#62;#38;#36;x#36; <br>no such block"]' in mermaid(chart_of(graph))


def test_the_command_writes_each_format(tmp_path):
    for suffix, start in (
        ("mmd", b"flow"),
        ("svg", b"<svg"),
        ("pdf", b"%PDF"),
        ("png", b"\x89PNG"),
    ):
        CliRunner().invoke(app, ["graph", "link", "-o", str(tmp_path / f"link.{suffix}")])
        assert (tmp_path / f"link.{suffix}").read_bytes().startswith(start)


@pytest.mark.long
def test_a_diagram_needs_no_matplotlib():
    code = "import sys, afdmkit.plots._diagram; sys.exit('matplotlib' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
