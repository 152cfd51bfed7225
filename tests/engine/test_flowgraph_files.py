import numpy as np
import pytest
from chains import SMALL, assert_identical, quietly

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Graph, InputError

FILE = """\
# Verstärkung
connect = ["source -> repeat"]

[variables]
copies = 2

[blocks]
source = { type = "array_source", items = [1.5, 2.5] }
repeat = { type = "repeat", times = "$copies" }

[record]
out = "repeat"
"""


def saved(folder, text, encoding="utf-8"):
    path = folder / "mine.toml"
    path.write_bytes(text.encode(encoding))
    return path


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_files_read_however_they_were_saved(tmp_path, encoding, newline):
    path = saved(tmp_path, FILE.replace("\n", newline), encoding)
    assert afdmkit.run(path)["out"].tolist() == [1.5, 1.5, 2.5, 2.5]


def test_a_legacy_code_page_is_named(tmp_path):
    with pytest.raises(InputError, match=r"line 1: this is not UTF-8 text\. Save"):
        afdmkit.run(saved(tmp_path, FILE, "cp1252"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[variables]", "[Variables]", "unknown key 'Variables'. Did you mean 'variables'"),
        ("copies = 2", "copies = 2,5", "line 5.*decimal point"),
        ('"$copies"', '"$copy"', "unknown variable 'copy'. Did you mean 'copies'"),
        ('"repeat", times', '"repaet", times', "Did you mean 'repeat'"),
        ('type = "repeat", ', "", "it has no type"),
        ("[record]", 'again = { type = "repeat" }\n[record]', "times is not set"),
        ("copies = 2", "copies = 2\ncopys = 3", "no block uses .* copys. Did you mean 'copies'"),
        ("# V", 'extends = "link"\nsweep.frames = [1]\nsweep.n = []\n# V', "no block .* frames"),
        ("source -> repeat", "source repeat", "is not a chain"),
        ("source -> repeat", "source -> repeat.inn", "Did you mean 'in'"),
        ("copies = 2", "copies = 0", "times must be .* It is set by copies"),
        ('out = "repeat"', 'out = "repeat"\nconnect = ["a -> b"]', "Move connect above the first"),
        ("copies = 2", 'copies = 2\nconnect = ["a -> b"]', "Move connect above the first"),
        ("# V", 'extends = "lnk"\n# V', "Did you mean 'link'"),
        ("[record]", "[stop]\nmetrik = 1\n[record]", "Did you mean 'metric'"),
    ],
)
def test_mistakes_in_a_file_are_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        afdmkit.run(saved(tmp_path, FILE.replace(old, new)))


def test_settings_reach_variables_and_parameters(tmp_path):
    path = saved(tmp_path, FILE)
    assert len(afdmkit.run(path, {"copies": 3})["out"]) == 6
    assert len(afdmkit.run(path, {"repeat.times": 5})["out"]) == 10


def test_the_later_of_a_variable_and_its_parameter_holds(tmp_path):
    graph = Graph.load(saved(tmp_path, FILE + "[settings]\nrepeat.times = 5"))
    assert len(afdmkit.run(graph)["out"]) == 10
    assert len(afdmkit.run(graph, {"copies": 3})["out"]) == 6
    assert len(afdmkit.run(graph, sweep={"copies": [1, 4]}).stream("out", {"copies": 4})) == 8
    assert len(afdmkit.run(graph.with_settings({"copies": 3}), {"repeat.times": 4})["out"]) == 8


@pytest.mark.parametrize(
    ("text", "settings", "sweep"),
    [
        ("", {"copies": 3, "repeat.times": 5}, None),
        ("", {"repeat.times": 5}, {"copies": [1, 2]}),
        ("", {"copies": 3}, {"repeat.times": [1, 2]}),
        ("[sweep]\ncopies = [1, 2]", {"repeat.times": 5}, None),
        ("[sweep]\ncopies = [1, 2]\n[settings]\nrepeat.times = 5", None, None),
    ],
)
def test_a_variable_that_would_reach_no_block_is_refused(tmp_path, text, settings, sweep):
    with pytest.raises(InputError, match=r"copies has no effect beside repeat\.times"):
        afdmkit.run(saved(tmp_path, FILE + text), settings, sweep=sweep)


def test_a_path_in_a_file_starts_at_its_folder(tmp_path):
    (tmp_path / "scene.csv").write_text("re,im,k,l\n1,0,0.5,2\n")
    path = saved(
        tmp_path, 'extends = "link"\n[variables]\ntargets = "scene.csv"\nscenes = 1\nframes = 1'
    )
    assert afdmkit.run(path)["truth"].tolist() == [[[1, 0, 0.5, 2]]]


def test_python_builds_the_same_graph_as_the_file():
    graph, framer, channel = Graph(), blocks.Framer(), blocks.Channel()
    waveform = blocks.Afdm(n=64, l_max=4, k_nu=1)
    targets, demodulator = blocks.Targets(targets=2, scenes=6), blocks.Demodulator()
    graph.connect(waveform, blocks.ZadoffChu(length=5), framer["layout"])
    graph.connect(blocks.Bits(), blocks.Mapper(), framer, blocks.Modulator(), channel)
    graph.connect(channel, blocks.Noise(), demodulator)
    graph.connect(waveform, targets, blocks.Repeat(5), channel["targets"])
    graph.record("x", framer).record("y", demodulator).record("truth", targets)
    graph.record("weakest_path", targets["weakest_path"])
    assert_identical(afdmkit.run(graph), afdmkit.run("link", SMALL))


def test_a_setting_that_the_chosen_block_lacks_is_never_silent():
    with pytest.raises(InputError, match="c1 is set, but ofdm has no parameter 'c1'"):
        afdmkit.run("link", {"waveform": "ofdm", "c1": 0.1})
    with pytest.raises(InputError, match="unknown joint parameter 'prior'"):
        afdmkit.run("isac", {"estimator": "joint", "estimator.prior": "delay"})
    with pytest.warns(UserWarning, match="joint has no parameter 'prior'"):
        afdmkit.run("isac", SMALL | {"estimator": "joint", "prior": "delay"})


def test_only_estimators_that_ask_see_the_truth():
    class Blind(afdmkit.Estimator):
        def estimate(self, frames, *others):
            assert not others
            return np.zeros((len(frames), self.targets, 4))

    class Cheat(afdmkit.Estimator):
        inputs = (*afdmkit.Estimator.inputs, afdmkit.Port("truth", "targets"))

        def estimate(self, frames, truth):
            return truth

    assert quietly(afdmkit.run, "isac", SMALL | {"estimator": Blind}).summary("mse.total").mean > 1
    assert afdmkit.run("isac", SMALL | {"estimator": Cheat}).summary("mse.total").mean == 0


def test_a_plugins_own_default_holds_unless_the_user_or_the_file_says_otherwise(tmp_path):
    class Thirteen(afdmkit.Pilot):
        length: int = afdmkit.param(13)

        def values(self):
            return np.ones(self.length)

    def pilots(flowgraph, **settings):
        sent = afdmkit.run(flowgraph, {"pilot": Thirteen, "scenes": 1, "frames": 1} | settings)["x"]
        return np.count_nonzero(np.abs(sent) > 2)

    sixteen = saved(tmp_path, 'extends = "link"\nvariables.pilot_length = 16')
    assert (pilots("link"), pilots("link", pilot_length=3), pilots(sixteen)) == (13, 3, 16)


def test_a_detour_puts_a_block_into_a_connection(tmp_path):
    text = (
        'extends = "link"\nconnect = ["noise -> adc -> demodulator"]\nblocks.adc.type = "quantiser"'
    )
    in_python = Graph.load("link").connect("noise", blocks.Quantiser(), "demodulator")
    plain, results = (
        afdmkit.run("link", SMALL),
        [afdmkit.run(g, SMALL) for g in (saved(tmp_path, text), in_python)],
    )
    assert_identical(*results)
    assert 0 < np.abs(results[0]["y"] - plain["y"]).max() < 1
    assert_identical(afdmkit.replay(results[0]), results[0])


def test_an_attribute_assigned_later_holds_in_every_kind_of_run():
    noise = blocks.Noise(snr_db=0)
    graph = Graph().connect(blocks.ArraySource(np.zeros(999, complex)), noise).record("y", noise)
    noise.snr_db = 40
    for settings in ({}, {"noise.ebn0_db": "off"}):
        assert afdmkit.run(graph, settings)["y"].var() == pytest.approx(1e-4, rel=0.2)
    with pytest.raises(InputError, match="signals, which a sweep leaves out"):
        afdmkit.run(graph, sweep={"noise.snr_db": [1, 2]})
