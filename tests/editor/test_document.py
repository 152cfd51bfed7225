import random
import re
import tomllib
from itertools import combinations

import numpy as np
import pytest

import afdmkit
from afdmkit import InputError
from afdmkit.editor._layout import WIDTH
from afdmkit.editor._picture import _slider
from afdmkit.editor._workbench import Workbench
from afdmkit.inspection import Parameter, bundled_flowgraphs

pytestmark = pytest.mark.filterwarnings("ignore:.* for the link without quantiser")
MINE = """# My study.
extends = "isac"   # the parent
connect = [
    # A coarse converter.
    "noise -> adc -> demodulator",
]

[variables]
scenes = 2  # quick
frames = 4
n = 128
l_max = 3

[blocks]
adc = { type = "quantiser", bits = 6 }  # six bits
"""


class Bench:
    """The editor as its page sees it."""

    def __init__(self, folder):
        self.seen = {}
        self.workbench = Workbench(folder, self.seen.update)

    def __call__(self, request, **arguments):
        return self.workbench.ask(request, arguments)

    def __getattr__(self, key):
        return self.seen["document"][key]


@pytest.fixture
def bench(tmp_path):
    return Bench(tmp_path)


@pytest.fixture
def mine(bench, tmp_path):
    (tmp_path / "mine.toml").write_text(MINE)
    bench("open", name="mine.toml")
    return bench


def overlapping(blocks):
    return [
        (one, other)
        for (one, a), (other, b) in combinations(blocks.items(), 2)
        if abs(a["at"][0] - b["at"][0]) < WIDTH
        if -a["height"] < a["at"][1] - b["at"][1] < b["height"]
    ]


@pytest.mark.parametrize("name", bundled_flowgraphs())
def test_a_bundled_flowgraph_opens_with_no_overlap_and_saves_unchanged(bench, tmp_path, name):
    bench("open", name=name, bundled=True)
    assert len(bench.blocks) > 3 and not overlapping(bench.blocks)
    assert not [one for one in bench.problems if "outside" in one["message"]]
    bench("save")
    assert (tmp_path / f"{name}.toml").read_bytes() == bundled_flowgraphs()[name].read_bytes()


def test_an_edit_changes_its_own_line_only(mine):
    mine("set", name="adc.bits", text="4")
    mine("set", name="scenes", text="3")
    assert mine.text == MINE.replace("bits = 6", "bits = 4").replace("scenes = 2", "scenes = 3")
    mine("set", name="noise.snr_db", text="7")
    assert tomllib.loads(mine.text)["blocks"]["noise"] == {"snr_db": 7}


@pytest.mark.slow
def test_removing_what_is_inherited_keeps_the_comments_and_the_other_numbers(mine):
    before = afdmkit.run("mine.toml", workers=1)
    assert "holds all of its blocks" in mine("remove", blocks=["nmse"])["notice"]
    assert "nmse" not in mine.blocks and not mine.problems
    for comment in ("# My study.", "# A coarse converter.", "# quick", "# six bits"):
        assert comment in mine.text
    mine("save")
    after = afdmkit.run("mine.toml", workers=1)
    assert set(before.metrics) - set(after.metrics) == {"nmse"}
    for name in after.metrics:
        np.testing.assert_array_equal(after.metric(name), before.metric(name))


def test_cutting_a_detour_does_not_bring_back_the_wire_that_it_replaced(mine):
    wires = set(mine.wires)
    cut = ("adc", "out", "demodulator", "in")
    mine("remove", wires=[cut])
    assert set(mine.wires) == wires - {cut}


def test_a_block_goes_into_an_inherited_wire_as_a_detour(mine):
    mine("add", kind="phase_noise", into=["channel", "out", "noise", "in"])
    assert tomllib.loads(mine.text)["connect"][-1] == "channel -> phase_noise -> noise"
    assert "extends" in mine.text and not mine.problems


@pytest.mark.parametrize("name", ["link", "receiver", "ber"])
def test_random_edits_do_what_was_asked_and_all_undo(bench, name):
    rng = random.Random(name)
    bench("open", name=name, bundled=True)
    texts = [bench.text]
    for turn in range(8):
        blocks, wires = dict(bench.blocks), set(bench.wires)
        block, wire = rng.choice(sorted(blocks)), rng.choice(sorted(wires))
        if turn % 4 == 0:
            (new,) = bench("add", kind="quantiser", into=wire)["created"]
            wanted = wires - {wire} | {(*wire[:2], new, "in"), (new, "out", *wire[2:])}
        elif turn % 4 == 1:
            bench("remove", wires=[wire])
            wanted = wires - {wire}
        elif turn % 4 == 2:
            bench("remove", blocks=[block])
            wanted = {one for one in wires if block not in one[::2]}
        else:
            bench("move", positions={block: [-500, 200 * turn]})
            wanted = wires
        assert set(bench.wires) == wanted and not overlapping(bench.blocks)
        texts.append(bench.text)
    for text in reversed(texts[:-1]):
        bench("undo")
        assert bench.text == text
    bench("redo")
    assert bench.text == texts[1]


def test_variables_records_sweeps_and_swaps(mine):
    mine("set", name="adc.bits", text="$depth")
    assert mine.variables["depth"] == "6"
    mine("sweep", name="depth", text="4, 8")
    mine("sweep", name="estimator", text="joint, sequential")
    mine("record", output="adc.out", name="coarse")
    mine("record", output="errors.mse", name="error")
    mine("swap", block="pilot", kind="single")
    assert mine.sweep == {"depth": "4, 8", "estimator": "joint, sequential"}
    assert mine.records["coarse"] == "adc.out" and "mse" not in mine.records
    assert mine.blocks["pilot"]["type"] == "single"
    mine("set", name="adc.bits", text="")
    assert "depth" not in mine.variables and list(mine.sweep) == ["estimator"]
    assert not mine.problems


def test_a_new_name_changes_the_block_everywhere_and_nothing_else(bench):
    text = """# The noise is loud.
extends = "link"
connect = ["modulator -> {0}.in -> channel"]  # quantiser
blocks.{0}.type = "quantiser"
blocks.{0}.bits = "$quantiser"
variables.quantiser = 6
record.quantiser = "{0}.out"
settings.{0}.bits = 5
sweep = {{ "{0}.bits" = [3, 4], quantiser = [1, 2] }}
plots.quantiser = {{ x = "{0}.bits", panels = [{{ curves = {{ quantiser = "weakest_path" }} }}] }}
"""
    bench("text", text=text.format("quantiser") + "# position: quantiser 5 7\n")
    assert "Random draws" in bench("rename", block="quantiser", name="adc")["notice"]
    assert bench.text == text.format("adc") + "# position: adc 5 7\n"
    for name, message in (("noise", "called noise already"), ("2 bits", "cannot name")):
        with pytest.raises(InputError, match=message):
            bench("rename", block="adc", name=name)


def test_an_inherited_block_takes_its_wires_and_records_to_its_new_name(mine):
    wires, records = mine.wires, mine.records
    mine("rename", block="errors", name="score")
    assert {*mine.wires} == {tuple(re.sub("^errors$", "score", end) for end in w) for w in wires}
    assert mine.records == {key: at.replace("errors.", "score.") for key, at in records.items()}
    assert not mine.problems and "# six bits" in mine.text


def test_the_stop_rule_and_the_figures_are_edited_entry_by_entry(bench):
    bench("text", text='extends = "ber"\n')
    bench("assign", path=["stop"], value={"metric": "ber", "confidence": 0.1})
    bench("text", text=bench.text.replace("0.1", "0.1  # enough"))
    bench("assign", path=["stop", "errors"], value=50)
    bench("assign", path=["plots", "ber", "panels", 1], value={"curves": {"A.b": "ber"}})
    bench("assign", path=["plots", "ber", "panels", 1, "title"], value="Again")
    bench("assign", path=["plots", "ber", "panels", 0], value=None)
    bench("assign", path=["plots", "other"], value={"panels": [{"curves": {"B": "ber"}}]})
    own = tomllib.loads(bench.text)
    assert own["stop"] == {"metric": "ber", "confidence": 0.1, "errors": 50}
    assert own["plots"]["ber"]["x_label"] == "SNR (dB)" and "# enough" in bench.text
    assert own["plots"]["ber"]["panels"] == [{"curves": {"A.b": "ber"}, "title": "Again"}]
    assert bench.metrics == ["ber"] and not bench.problems
    with pytest.raises(InputError, match="share of the mean"):
        bench("assign", path=["stop", "confidence"], value=5)
    for path in (["stop"], ["plots", "ber"], ["plots", "other"]):
        bench("assign", path=path, value=None)
    assert bench.stop is None and bench.plots == {}


@pytest.mark.parametrize("name", ["ber", "paper_snr"])
def test_a_bundled_figure_takes_a_panel_and_a_curve_in_its_own_style(bench, name):
    bench("open", name=name, bundled=True)
    (figure, before), metric = next(iter(bench.plots.items())), bench.metrics[0]
    panels = ["plots", figure, "panels"]
    bench("assign", path=[*panels, len(before["panels"])], value={"curves": {"New": metric}})
    bench("assign", path=[*panels, 0, "curves", "More"], value=metric)
    first, *_, last = bench.plots[figure]["panels"]
    assert first["curves"] == before["panels"][0]["curves"] | {"More": metric}
    assert last["curves"] == {"New": metric}


@pytest.mark.parametrize(
    ("limits", "value"),
    [
        ({"gt": 0, "le": 0.5, "annotation": float}, 0.4),
        ({"ge": 1, "le": 32, "annotation": int}, 8),
        ({"unit": "dB", "annotation": float}, 70),
    ],
)
def test_a_slider_holds_its_value_and_only_valid_ones(limits, value):
    parameter = Parameter(**limits)
    slider = _slider(parameter, value)
    assert parameter.validate(slider["low"]) < value <= parameter.validate(slider["high"])


def test_pasted_blocks_keep_their_values_and_inner_wires(mine):
    text = mine("copy", blocks=["noise", "adc"])["text"]
    assert mine("paste", text=text)["created"] == ["noise_2", "adc_2"]
    assert ("noise_2", "out", "adc_2", "in") in mine.wires
    assert mine.blocks["noise_2"]["values"]["snr_db"] == {"text": "20", "variable": None}
    with pytest.raises(InputError, match="no blocks"):
        mine("paste", text="Dear Sir")


def test_all_errors_show_at_once_and_run_says_why_not(mine):
    mine("set", name="adc.bits", text="0")
    mine("set", name="snr_db", text="high")
    found = {(one["block"], one["parameter"]) for one in mine.problems}
    assert found == {("adc", "bits"), ("noise", "snr_db")}
    with pytest.raises(InputError, match=r"cannot run yet: .* must be"):
        mine("run")


def test_a_change_on_disk_is_followed_or_else_never_overwritten_unasked(mine, tmp_path):
    path = tmp_path / "mine.toml"
    path.write_text(MINE.replace("bits = 6", "bits = 5"))
    mine("poll")
    assert mine.blocks["adc"]["values"]["bits"]["text"] == "5"
    mine("set", name="frames", text="9")
    path.write_text(MINE)
    mine("poll")
    assert mine.stale and "changed on disk" in mine("save")["conflict"]
    assert path.read_text() == MINE
    mine("save", force=True)
    assert "frames = 9" in path.read_text() and not mine.stale


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows_keeps_its_bytes_until_edited_and_then_its_newlines(bench, encoding):
    path = bench.workbench.folder.root / "mine.toml"
    path.write_bytes(content := MINE.replace("\n", "\r\n").encode(encoding))
    bench("open", name="mine.toml")
    bench("save")
    assert path.read_bytes() == content
    bench("set", name="frames", text="5")
    bench("save")
    assert path.read_bytes() == MINE.replace("\n", "\r\n").replace("= 4", "= 5").encode()


def test_broken_text_can_be_mended_and_is_never_edited_blindly(mine):
    mine("text", text=MINE + "[oops")
    assert "not valid TOML" in mine.problems[0]["message"]
    with pytest.raises(InputError, match="TOML tab"):
        mine("add", kind="noise")
    mine("undo")
    assert not mine.problems


def test_nothing_outside_the_folder_is_read_written_or_run(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "other.toml").write_text(MINE)
    (tmp_path / "other.py").write_text("")
    bench = Bench(tmp_path / "inner")
    for request, name in [
        ("open", "../other.toml"),
        ("open", str(tmp_path / "other.toml")),
        ("save", "../new.toml"),
        ("plugin", "../other.py"),
    ]:
        with pytest.raises(InputError, match="is outside"):
            bench(request, name=name)
    for text in [
        'extends = "../other.toml"',
        'extends = "link"\nvariables.targets = "../targets.csv"',
        'extends = "link"\nsettings.targets.targets = "~/targets.csv"',
        'extends = "link"\nsweep.targets = [1, "../targets.csv"]',
        'extends = "transmitter"\nvariables.sink = "../sent.cf32"',
        f'extends = "transmitter"\nvariables.sink = "ipc://{tmp_path.as_posix()}/socket"',
    ]:
        bench("text", text=text)
        with pytest.raises(InputError, match="outside"):
            bench("run")
    assert not bench.workbench.runner.started


def test_a_link_that_leads_out_of_the_folder_is_outside(tmp_path):
    (tmp_path / "inner").mkdir()
    (tmp_path / "other.toml").write_text(MINE)
    try:
        (tmp_path / "inner/link.toml").symlink_to(tmp_path / "other.toml")
    except OSError:
        pytest.skip("this account may not make links")
    bench = Bench(tmp_path / "inner")
    assert bench("files")["flowgraphs"] == []
    with pytest.raises(InputError, match="is outside"):
        bench("open", name="link.toml")


def test_opening_reads_no_file_that_a_block_names(bench):
    bench("text", text='extends = "receiver"\nvariables.source = "absent.cf32"')
    assert not bench.problems


def test_the_shown_command_and_python_give_the_same_capture(mine, cli, tmp_path):
    mine("seed", text="3")
    mine("move", positions={"adc": [0, -200]})
    mine("save")
    scope = {}
    exec(re.sub(r"output='.*'", "workers=1", mine.python), scope)
    cli(mine.command.removeprefix("afdmkit ") + " --workers 1")
    with afdmkit.Capture(tmp_path / "mine.h5") as capture:
        assert capture.seed == 3
        np.testing.assert_array_equal(capture["estimates"], scope["capture"]["estimates"])
