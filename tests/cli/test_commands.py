import csv
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
from chains import SMALL, assert_identical, flags

import afdmkit
from afdmkit import Capture
from afdmkit.capture._reader import contents_of
from afdmkit.engine._document import bundled
from afdmkit.formats import open_recording, write_arrays

ISAC = f"run isac {flags(SMALL)}"


def rows(path):
    with Path(path).open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_run_shows_progress_the_table_and_the_capture(cli):
    printed = cli(f"{ISAC} --profile")
    assert "isac: 100%" in printed and "The capture is isac.h5" in printed
    header = next(line for line in printed.splitlines() if "MCRB" in line)
    assert header.split()[:4] == ["MSE", "CRB", "MCRB", "LB"]
    capture = Capture("isac.h5")
    assert f"{capture.summary('mse.total').mean:.2e}" in printed
    assert any(line.startswith("estimator") and "%" in line for line in printed.splitlines())
    assert "The capture is isac-2.h5" in cli(ISAC)


def test_replay_gives_the_same_estimates_and_joint_does_better(cli):
    cli("run isac --set scenes=2 --set frames=50 -o a.h5")
    cli("replay a.h5 -o b.h5")
    cli("replay a.h5 --set estimator=joint")
    assert_identical(Capture("a.h5"), Capture("b.h5"))
    assert (
        Capture("a-replay.h5").summary("mse.total").mean < Capture("a.h5").summary("mse.total").mean
    )


def test_link_records_only_with_an_output(cli):
    assert "Nothing was recorded" in cli(f"run link {flags(SMALL)}")
    assert not list(Path().iterdir())
    cli(f"run link {flags(SMALL)} --record s=modulator -o l.h5")
    assert Capture("l.h5")["s"].shape == (30, 68)


@pytest.mark.parametrize(
    "line",
    [
        f"{ISAC} -o taken.h5",
        "replay a.h5 -o taken.h5",
        "import r.cf32 -o taken.h5",
        "export a.h5 -o taken.csv",
    ],
)
def test_nothing_is_overwritten_without_force(cli, line):
    cli(f"{ISAC} -o a.h5")
    np.ones(4, np.complex64).tofile("r.cf32")
    taken = Path(line.split()[-1])
    taken.write_text("precious")
    assert "--force" in cli(line, expect=2)
    assert taken.read_text() == "precious"
    cli(f"{line} --force")
    assert taken.read_bytes() != b"precious"


@pytest.mark.parametrize(
    ("text", "value"),
    [("1e1", 10.0), (".5", 0.5), ("-3", -3), ("inf", float("inf")), ("1_0", 10)],
)
def test_values_are_read_as_people_type_them(cli, text, value):
    cli(
        f"run link {flags(SMALL)} --set snr_db={text} -o l.h5 "
        "--set pilot.superimposed=True --set constellation=QPSK"
    )
    assert contents_of(Capture("l.h5")).manifest.points[0].blocks["noise"]["snr_db"] == value


def test_a_sweep_exports_its_summary_and_its_scenes(cli):
    cli(f"{ISAC} --sweep estimator=sequential,joint --sweep snr_db=-5,10 -o s.h5")
    cli("export s.h5 -o summary.csv --where 'weakest_path > 0.1'")
    cli("export s.h5 -o scenes.csv --per-scene")
    cli("export s.h5 -o s.mat")
    cli("export s.h5 -o one.csv --stream truth --at estimator=joint --at snr_db=10")
    capture = Capture("s.h5")
    medians = [float(row["median"]) for row in rows("summary.csv") if row["metric"] == "mse.total"]
    assert medians == capture.summary("mse.total", "weakest_path > 0.1").median.ravel().tolist()
    assert [float(row["mse.delay"]) for row in rows("scenes.csv")] == capture.metric(
        "mse.delay"
    ).ravel().tolist()
    np.testing.assert_array_equal(
        scipy.io.loadmat("s.mat")["metric_mse_total"], capture.metric("mse.total")
    )
    assert len(rows("one.csv")) == 6
    cli("export s.h5 -o one.mat --at estimator=joint --at snr_db=10")
    assert not any(name.startswith(("metric", "axis")) for name in scipy.io.loadmat("one.mat"))


def test_a_plain_run_shows_why_it_stopped_and_what_it_missed(cli):
    assert "Stopped: ran all 6" in cli(f"{ISAC} --stop metric=mse.total --stop confidence=0.1")
    assert "false_alarms" not in cli(ISAC)
    assert "false_alarms" in cli(f"{ISAC} --set false_alarm=0.01")


def test_a_simulated_delay_model_is_not_lost_on_the_way_to_the_receiver(cli):
    scene = "--set 'targets=[[1,0,0.25,4.5]]' --set scenes=1 --set frames=8"
    cli(f"run link {scene} --record r=noise -o l.h5")
    advice = "--set delay_model=one_sided"
    for name in ("y.cf32", "y.mat"):
        assert advice in cli(f"export l.h5 --stream y -o {name}")
    assert advice not in cli("export l.h5 --stream y -o y.sigmf")
    assert advice not in cli("export l.h5 --stream x -o x.sigmf")
    receive = "run receiver --set start=0 --set targets=1 -o r.h5 --force --set source="
    for source in ("l.h5 --set dataset=r --set time_axis=both", "y.sigmf"):
        assert "delay_model to one_sided" in cli(f"{receive}{source} --set delay_model=centered")
        cli(f"{receive}{source}")
        with Capture("r.h5") as result:
            assert np.median(result["estimates"][..., 3]) == pytest.approx(4.5, abs=0.03)


@pytest.mark.parametrize(
    ("line", "status", "path"),
    [
        ("run receiver --set source=y.h5", 2, "y.h5"),
        ("run receiver --set source=y.cf32", 2, "y.cf32"),
        ("run receiver --set source=y.iq --set raw_type=cf32", 2, "y.iq"),
        ("import y.sigmf-meta", 2, "y.sigmf-data"),
        ("export capture.mat", 2, "capture.mat"),
        ("run receiver --set source=y.cf32", 1, "capture.h5"),
    ],
)
def test_force_spares_an_input_and_trades_no_capture_for_an_empty_one(cli, line, status, path):
    for name in ("y.cf32", "y.sigmf-meta"):
        write_arrays(name, {"y": np.ones(3000, complex)})
    cli("import y.cf32 -o y.h5")
    cli(f"{ISAC} -o capture.h5")
    shutil.copy("y.cf32", "y.iq")
    shutil.copy("capture.h5", "capture.mat")
    before = {file: file.read_bytes() for file in Path().iterdir()}
    cli(f"{line} -o {path} --force", expect=status)
    assert {file: file.read_bytes() for file in Path().iterdir()} == before


@pytest.mark.parametrize("flowgraph", ["link", "receiver --set source=y.cf32"])
@pytest.mark.parametrize("name", ["sample_rate", "carrier"])
def test_a_rate_in_the_wrong_unit_is_questioned(cli, flowgraph, name):
    np.ones(3000, np.complex64).tofile("y.cf32")
    assert "write 28e6" in cli(f"check {flowgraph} --set {name}=28")
    assert "write" not in cli(f"check {flowgraph} --set {name}=28e6")


def test_lists_can_be_swept(cli):
    cli("run link --set scenes=1 --set frames=1 --sweep 'targets=[[1,0,0,1]],[[1,0,0,2]]' -o s.h5")
    assert Capture("s.h5").stream("truth", {"targets": [[1, 0, 0, 2]]})[0, 0, 3] == 2


@pytest.mark.parametrize("suffix", ["cf32", "sigmf", "sigmf-meta"])
def test_an_exported_signal_comes_back_through_the_receiver(cli, suffix):
    cli("run link --set 'targets=[[1,0,0.25,3]]' --set scenes=1 --set frames=8 -o l.h5")
    assert "modulated" in cli(f"export l.h5 --stream y --peak 0.9 -o y.{suffix}")
    samples = open_recording(f"y.{suffix}").read(0, 10**6)
    assert (len(samples), np.abs(samples.view(float)).max()) == (8 * 266, pytest.approx(0.9))
    cli(f"import y.{suffix} -o y.h5")
    for source in (f"y.{suffix}", "y.h5"):
        cli(f"run receiver --set source={source} --set start=0 --set targets=1 -o r.h5 --force")
        np.testing.assert_allclose(
            np.median(Capture("r.h5")["estimates"][:, 0, 2:], axis=0), [0.25, 3], atol=0.02
        )


def test_import_keeps_channels_rates_and_gaps(cli):
    samples = np.arange(12).reshape(6, 2) * (1 + 2j)
    write_arrays("two.sigmf", {"x": samples}, sample_rate=2e6, gaps=[(4, 9)], has_channels=True)
    cli("import two.sigmf --carrier 2.4e9 -o two.h5")
    with h5py.File("two.h5") as file:
        stream = file["streams/samples"]
        np.testing.assert_array_equal(stream, samples)
        assert (stream.attrs["sample_rate"], stream.attrs["carrier"]) == (2e6, 2.4e9)
    assert Capture("two.h5").stream("samples").tags == [(4, "gap", 9)]
    cli("export two.h5 -o again.sigmf")
    assert open_recording("again.sigmf").gaps == ((4, 9),)
    assert "Gaps: 1" in cli("info again.sigmf") and "1 gap tags" in cli("info two.h5")


def test_relative_results_are_labelled_wherever_they_appear(cli, data):
    source = data / "radio/whole_delays.cf32"
    printed = cli(
        f"run receiver --set source={source} --set prefix=16 --set pilot_length=16 "
        "--record y=demodulator -o r.h5"
    )
    cli("export r.h5 -o r.csv")
    cli("export r.h5 --stream range_m -o range.csv")
    cli("export r.h5 -o r.mat")
    with h5py.File("r.h5") as file:
        stored = file["streams/range_m"].attrs["relative"]
    replayed = cli("replay r.h5 --set estimator=joint")
    for text in (printed, replayed, cli("info r.h5"), stored, Capture("r.h5")._repr_html_()):
        assert "relative to the earliest path" in text
    assert {"k_0", "l_relative_0"} < rows("r.csv")[0].keys()
    assert "range_m_relative_0" in rows("range.csv")[0]
    assert "delay_is_relative" in scipy.io.loadmat("r.mat")


def test_a_designed_pilot_is_saved_reused_and_recorded(cli):
    link = flags(SMALL | {"pilot_length": 6})
    assert "squared_bias" in cli(f"design {link} -o pilot.csv")
    cli(f"run link {link} --set pilot=given --set pilot.symbols=pilot.csv -o saved.h5")
    cli(f"run link {link} --set pilot=designed -o designed.h5")
    Path("pilot.csv").unlink()
    assert_identical(Capture("saved.h5"), Capture("designed.h5"))
    pilot = afdmkit.link_of(Capture("saved.h5").stream("y").description).layout.pilot
    assert (np.count_nonzero(pilot), np.linalg.norm(pilot) ** 2) == (6, pytest.approx(6000))


def test_check_info_and_recover(cli):
    assert "is sound" in cli("check isac --set estimator=joint")
    assert "pilot_length" in cli("info isac") and "receiver" in cli("info")

    def interrupt(share):
        if share > 0.5:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        afdmkit.run("isac", SMALL, output="a.h5", progress=interrupt)
    assert "incomplete; --resume" in cli("recover a.h5") and "INCOMPLETE" in cli("info a.h5")
    cli(f"{ISAC} -o a.h5 --resume")
    assert cli("check a.h5") == "a.h5 is intact.\n"


@pytest.mark.long
@pytest.mark.parametrize(
    "name", [name for name in bundled() if not name.startswith(("live", "receiver", "transmitter"))]
)
def test_every_bundled_flowgraph_runs(cli, name):
    swept = afdmkit.Graph.load(name)._document.sweep
    first = " ".join(f"--sweep {axis}={values[0]}" for axis, values in swept.items())
    sizes = {"map": "frames=128", "radar": "frames=8", "tracking": "updates=4"}
    cli(f"run {name} {first} --set scenes=2 --set {sizes.get(name, 'frames=2')} -o a.h5")
    assert all(Capture("a.h5").metric(metric).shape[-1] == 2 for metric in Capture("a.h5").metrics)


@pytest.mark.parametrize("antennas", [1, 2])
def test_an_exported_signal_has_the_peak_that_is_asked_for(cli, antennas):
    sizes = "--set scenes=1 --set frames=2 --set burst=2 --set bounds=off"
    cli(f"run radar {sizes} --set antennas={antennas} --workers 1 -o a.h5")
    cli("export a.h5 --stream y --peak 0.7 -o y.sigmf-meta")
    recording = afdmkit.formats.open_recording("y.sigmf-meta")
    samples = recording.read(0, recording.shape[0])
    assert np.abs([samples.real, samples.imag]).max() == pytest.approx(0.7)


def test_blocks_are_listed_and_described_from_their_classes(cli):
    assert "zadoff_chu" in cli("blocks")
    described = cli("blocks noise")
    assert "snr_db" in described and "(dB)" in described and "Inputs: in" in described


def test_an_equation_and_an_example_keep_their_lines(cli, monkeypatch):
    monkeypatch.setenv("COLUMNS", "50")
    described, example = cli("blocks modulator").split("\nExample:\n")
    assert "\n    s = A^H x " in described and ">>>" not in described
    assert "Examples:" not in described
    assert "\n    >>> from afdmkit_blocks import Afdm, Modulator\n" in example
    entry = cli("blocks --markdown").split("### modulator")[1].split("###")[0]
    assert "```text\ns = A^H x " in entry and "```pycon\n>>> import numpy" in entry


def test_a_block_shows_its_roles_ports_and_defaults_that_can_be_typed(cli):
    assert "one scene's paths" in cli("blocks eva")
    assert "\ncarrier = 5e10\n" in cli("blocks afdm")
    assert "\nmax_delay = inf\n" in cli("blocks pipe_source")


def test_users_text_stays_text(cli):
    Path("g.toml").write_text('extends = "link"\ndescription = "[bold]<b>\\u001b[2J"')
    assert "[bold]<b> [2J" in cli("info g.toml")
    graph = afdmkit.Graph.load("link")
    graph.name = "<script>"
    assert "<script>" not in afdmkit.run(graph, SMALL)._repr_html_()


def test_help_loads_none_of_the_heavy_libraries():
    script = "import sys\nfrom afdmkit.cli import main\ntry: main()\nfinally: print(*sys.modules)"
    printed = subprocess.check_output([sys.executable, "-c", script, "--help"], text=True)
    assert "reproduce" in printed
    assert not {"numpy", "scipy", "h5py", "pydantic", "matplotlib"} & set(printed.split())
