import numpy as np
import pytest
from chains import SMALL, assert_identical

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Graph, InputError
from afdmkit.engine._document import bundled, uses_of

MANY_MISTAKES = """
connect = [
    "source -> head -> modulator -> sink",
    "source -> ghost",
    "source -> noise.inn",
    "bits -> demodulator",
    "source -> odd -> other",
]
[blocks]
source = { type = "array_source", items = [1, 2] }
head = { type = "head", count = -1, cuont = 2 }
modulator = { type = "modulator" }
sink = { type = "array_sink" }
noise = { type = "noise" }
bits = { type = "bits" }
demodulator = { type = "demodulator" }
odd = { type = "no_such_type" }
other = { type = "array_sink" }
lonely = { type = "array_sink" }
[record]
y = "demodulator"
"""


def test_all_errors_are_reported_at_once_each_at_its_place(tmp_path):
    (path := tmp_path / "wrong.toml").write_text(MANY_MISTAKES)
    places = [problem[1:] for problem in afdmkit.check(path)]
    assert sorted(places, key=str) == [
        ("demodulator", "in", None),
        ("head", None, "count"),
        ("head", None, "cuont"),
        ("lonely", "in", None),
        ("noise", "inn", None),
        ("odd", None, None),
        ("source", None, None),
    ]
    with pytest.raises(InputError, match=r"(?s)7 errors.*cuont.*ghost.*lonely"):
        afdmkit.run(path)


def test_rates_and_metric_names_are_checked_too():
    graph = Graph.load("link")
    graph._document.table = ["nothing"]
    assert "unknown metric in table" in afdmkit.check(graph)[0].message
    source, errors = blocks.ArraySource(np.ones((4, 1, 4)), kind="targets"), blocks.Errors(frames=2)
    graph = Graph().connect(source, errors).connect(source, errors["truth"]).record("e", errors)
    assert [problem.block for problem in afdmkit.check(graph)] == ["errors"]


def test_a_check_opens_no_file_unless_allowed():
    settings = {"source": "missing.cf32", "search_margin": -1}
    assert [problem.block for problem in afdmkit.check("receiver", settings)] == ["estimator"]
    found = afdmkit.check("receiver", settings, open_files=True)
    assert {problem.block for problem in found} == {"estimator", "source"}


@pytest.mark.parametrize("name", bundled())
def test_a_bundled_flowgraph_saves_whole(name, tmp_path):
    Graph.load(name).save(tmp_path / "copy.toml")
    saved, original = (Graph.load(one)._document for one in (tmp_path / "copy.toml", name))
    used = {name: value for name, value in original.variables.items() if uses_of(name, original)}
    assert saved.settings.items() - original.settings.items() <= used.items()
    assert saved == original.model_copy(update={"settings": saved.settings, "variables": used})


def test_a_graph_built_in_python_runs_alike_from_its_file(tmp_path):
    graph = Graph.load("isac").connect("noise", blocks.Quantiser(bits=np.int64(5)), "demodulator")
    graph = graph.with_settings(SMALL | {"estimator": blocks.Joint, "pilot.indices": np.arange(5)})
    graph.save(tmp_path / "mine.toml")
    with pytest.warns(UserWarning, match="quantiser"):
        assert_identical(afdmkit.run(tmp_path / "mine.toml"), afdmkit.run(graph))
    with pytest.raises(InputError, match="force=True"):
        graph.save(tmp_path / "mine.toml")


@pytest.mark.parametrize(
    "block",
    [
        blocks.Function(np.abs),
        blocks.ArraySource(np.ones(3, complex)),
        blocks.ArraySource(np.ones(3, np.float32)),
        type("Mine", (afdmkit.Block,), {})(),
    ],
)
def test_what_a_file_cannot_hold_is_refused(block, tmp_path):
    with pytest.raises(InputError, match=r"cannot hold|could not name it"):
        Graph().record("out", block).save(tmp_path / "mine.toml")
    assert not list(tmp_path.iterdir())


@pytest.fixture
def family(tmp_path):
    """A base in one folder, with a file of its own, and a part in another."""
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/scene.csv").write_text("re,im,k,l\n1,0,0.5,2\n")
    (tmp_path / "lab/base.toml").write_text(
        'extends = "link"\n[variables]\ntargets = "scene.csv"\nscenes = 1\nframes = 2\n'
        "[settings]\nrepeat.times = 7\npilot.root = 1"
    )
    (tmp_path / "adc.toml").write_text(
        'extends = "link"\ndescription = "a part"\nconnect = ["noise -> adc -> demodulator"]\n'
        'blocks.adc = { type = "quantiser", bits = 1 }\nrecord.quantised = "adc"'
    )
    (tmp_path / "mine.toml").write_text(
        "extends = 'lab\\base.toml'\ninclude = ['adc.toml']\nvariables.frames = 3"
    )
    return tmp_path


def test_a_file_extends_and_includes_files_of_its_own(family):
    found = afdmkit.run(family / "mine.toml")
    assert found["truth"].tolist() == [[[1, 0, 0.5, 2]]]
    assert found["quantised"].shape == (3, 266) and len(np.unique(found["quantised"][0])) == 4
    document = Graph.load(family / "mine.toml")._document
    assert document.settings == {"pilot.root": 1} and document.description != "a part"


def test_saved_elsewhere_a_file_keeps_its_paths(family):
    (family / "far").mkdir()
    Graph.load(family / "mine.toml").save(family / "far/flat.toml")
    assert '"../lab/scene.csv"' in (family / "far/flat.toml").read_text()
    assert_identical(afdmkit.run(family / "far/flat.toml"), afdmkit.run(family / "mine.toml"))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('extends = "mine.toml"', "leads back to it"),
        ('include = ["absent.toml"]', "cannot read .*absent.toml"),
        ('extends = ["link", "isac"]', "include takes more"),
        ("include = [3]", "include lists flowgraphs"),
    ],
)
def test_mistakes_between_files_are_named(family, text, message):
    (family / "adc.toml").write_text(text)
    with pytest.raises(InputError, match=message):
        afdmkit.run(family / "mine.toml")


def test_a_table_without_a_type_adds_to_the_earlier_block(tmp_path):
    (tmp_path / "mine.toml").write_text('extends = "link"\nblocks.targets.bistatic = true')
    table = Graph.load(tmp_path / "mine.toml")._document.blocks["targets"]
    assert table == Graph.load("link")._document.blocks["targets"] | {"bistatic": True}
