"""The SoapySDR blocks, through the real library and the device of soapy_device.cpp."""

import ctypes.util
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest
from live_streams import RATES, UNHURRIED, counted, listen, ramp, tags_of
from stream_blocks import until

import afdmkit
from afdmkit import InputError
from afdmkit_blocks import SoapySource

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
BENCH = "soapy:driver=bench"


@pytest.fixture(scope="module", autouse=True)
def only_the_test_device(tmp_path_factory):
    """SoapySDR sees this module alone, so no driver of a real radio is loaded."""
    folder, compiler = tmp_path_factory.mktemp("modules"), shutil.which("c++")
    headers = [compiler, "-E", "-x", "c++", "-include", "SoapySDR/Version.h", "-"]
    if not (compiler and ctypes.util.find_library("SoapySDR")):
        pytest.skip("SoapySDR or a C++ compiler is not installed")
    if subprocess.run(headers, input=b"", capture_output=True).returncode:
        pytest.skip("the headers of SoapySDR are not installed")
    code = Path(__file__).parents[1] / "soapy_device.cpp"
    options = ["-std=c++17", "-shared", "-fPIC", "-lSoapySDR", "-o", folder / "libbench.so"]
    subprocess.run([compiler, code, *options], check=True)
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("SOAPY_SDR_ROOT", str(folder / "missing"))
        patch.setenv("SOAPY_SDR_PLUGIN_PATH", str(folder))
        yield


def received(arguments, count, **parameters):
    with listen(SoapySource(f"{BENCH},{arguments}", **RATES | UNHURRIED | parameters)) as run:
        counted(run, "samples", count)
    return run.wait()


def transmit(arguments, **settings):
    settings = RATES | {"sink": f"{BENCH},{arguments}"} | settings
    return afdmkit.run("transmitter", settings, allow=["transmit"])


def test_settings_reach_the_radio_and_its_times_the_samples(tmp_path):
    log = tmp_path / "log"
    capture = received(f"samples=2500,log={log}", 2500, gain=70, antenna="B", channel=1)
    assert np.array_equal(capture["samples"], ramp(0, 2500) + 60j)
    assert tags_of(capture, "time_ns") == [(n, 5 * 10**9 + 1000 * n) for n in (0, 1000, 2000)]
    assert not tags_of(capture, "gap") and "gain is 60 dB, not 70" in capture.notes[0]
    asked = "antenna B, rate 1000000, frequency 2400000000, gain 60, channel 1, active, inactive"
    assert log.read_text().splitlines() == [*asked.split(", "), "closed"]


@pytest.mark.parametrize(
    ("report", "stamps", "length"),
    [
        ("read", 1, 777),
        ("none", 1, 777),
        ("status", 1, 777),
        ("read", 0, None),
        ("status", 0, None),
    ],
)
def test_an_overflow_is_a_gap_however_the_driver_tells_of_it(report, stamps, length):
    arguments = f"samples=4000,overflow_at=1500,lost=777,report={report},stamps={stamps}"
    capture = received(arguments, 4000 - 777)
    assert np.array_equal(capture["samples"], np.r_[ramp(0, 1500), ramp(2277, 1723)])
    assert tags_of(capture, "gap") == [(1500, length)]
    assert tags_of(capture, "gap_cause") == [(1500, "overflow")]


def test_a_radio_that_times_out_leaves_a_gap():
    with listen(SoapySource(f"{BENCH},samples=500", timeout=0.05, patience=np.inf, **RATES)) as run:
        counted(run, "timeout", 1)
    assert tags_of(run.wait(), "gap") == [(500, None)]


def test_a_change_takes_effect_at_its_tag_and_behind_a_gap(tmp_path):
    source = SoapySource(f"{BENCH},log={tmp_path}/log", gain=10, **RATES | UNHURRIED)
    with listen(source, watch="samples") as run:
        until(lambda: run.watch("samples"))
        run.set("source.gain", 20)
        until(lambda: run.watch("samples").items[-1].imag == 20)
        for name, value in {"antenna": "B", "carrier": 5.8e9, "sample_rate": 2e6}.items():
            run.set(f"source.{name}", value)
        counted(run, "retuned", 4)
    capture = run.wait()
    first = np.flatnonzero(capture["samples"].imag == 20)[0]
    assert tags_of(capture, "change")[0] == (first, "source.gain = 20")
    assert tags_of(capture, "gap")[0] == (first, None)
    assert "antenna B\nrate 2000000\nfrequency 5800000000\n" in (tmp_path / "log").read_text()


@pytest.mark.parametrize(
    ("arguments", "parameters", "message"),
    [
        ("unplugged=1", {}, r"no such serial number.*plugged in"),
        ("driver=absent", {}, "module for absent is installed"),
        ("", {"sample_rate": 30e6}, "offers 20000000"),
        ("", {"carrier": 50e9}, "tunes up to 6 GHz"),
        ("", {"carrier": "auto"}, "--set carrier=HZ"),
        ("", {"antenna": "RX2"}, "Choose from: A, B"),
        ("", {"channel": 2}, "no channel 2"),
        ("fail_at=1000", {}, "error -2"),
        ("samples=0", {"patience": 0.1}, "Check the radio's cable"),
    ],
)
def test_a_fault_is_named_with_its_remedy(arguments, parameters, message):
    with pytest.raises(InputError, match=message):
        received(arguments, 10**9, **parameters)


def test_a_missing_library_is_named_and_no_radio_is_searched_for(monkeypatch, tmp_path):
    monkeypatch.setenv("AFDMKIT_SOAPYSDR", str(tmp_path / "absent.so"))
    with pytest.raises(InputError, match="apt install"):
        received("", 1)
    with pytest.raises(InputError, match="names no driver"):
        afdmkit.run("live", RATES | {"source": "soapy:"})


def test_the_sink_sends_one_timed_burst_and_counts_underflows(tmp_path):
    afdmkit.run("transmitter", {"sink": tmp_path / "tx.cf32"})
    arguments = f"air={tmp_path}/air,log={tmp_path}/log,underflow_at=3000"
    capture = transmit(arguments, gain=5, **{"sink.start_time": 6.5})
    sent = np.fromfile(tmp_path / "air", "<c8")
    assert np.array_equal(sent, np.r_[np.fromfile(tmp_path / "tx.cf32", "<c8"), 0])
    assert "ran out of samples 1 times" in capture.notes[0]
    log = (tmp_path / "log").read_text()
    assert log.endswith(
        "gain 5\nchannel 0\nactive\nat 6500000000\nend of burst\ninactive\nclosed\n"
    )
    with pytest.raises(InputError, match=r"clock is at 5\.000 s"):
        transmit("", **{"sink.start_time": 4})


def test_an_endless_sink_follows_a_change_and_a_stuck_one_is_an_error(tmp_path):
    settings = RATES | {"sink": f"{BENCH},log={tmp_path}/log", "frames": "endless"}
    with afdmkit.start(
        "transmitter", settings, allow="transmit", keep_streams=False, workers=1
    ) as run:
        until(lambda: run.status("sink").get("samples"))
        run.set("sink.carrier", 9e8)
        until(lambda: "frequency 900000000" in (tmp_path / "log").read_text())
    with pytest.raises(InputError, match="took no samples"):
        transmit("stuck=1", **{"sink.patience": 0.05})


def test_loopback_with_an_overflow_gives_every_whole_frame_and_no_other(tmp_path):
    transmit(f"air={tmp_path}/air", frames=100)
    air = np.fromfile(tmp_path / "air", "<c8")
    (air + 0.5j * np.roll(air, 4)).tofile(tmp_path / "air")
    source = f"{BENCH},air={tmp_path}/air,overflow_at={30 * 266 + 100},lost=1000"
    settings = RATES | {"source": source, "targets": 2, "estimator": "joint", "max_delay": np.inf}
    with afdmkit.start("live", settings, workers=1) as run:
        counted(run, "samples", len(air) - 1000)
    capture = run.wait()
    # The loss touches frames 30 to 34.
    assert len(capture["estimates"]) == 95 and tags_of(capture, "gap", "estimates") == [(30, 1000)]
    assert np.abs(np.sort(capture["estimates"][..., 3]) - [0, 4]).max() < 0.2


def test_no_frame_gets_the_velocity_of_another_carrier(tmp_path):
    transmit(f"air={tmp_path}/sent", frames=200)
    sent = np.fromfile(tmp_path / "sent", "<c8")[:-1]
    moving = (sent * np.exp(2j * np.pi * 0.4 / 256 * np.arange(len(sent)))).astype("<c8")
    moving.tofile(tmp_path / "air")
    settings = {"source": f"{BENCH},air={tmp_path}/air", "targets": 1, "source.timeout": np.inf}
    settings |= RATES | {"max_delay": np.inf, "patience": np.inf}
    graph = afdmkit.Graph.load("live").record("samples", "source")
    with afdmkit.start(graph, settings, watch="samples", workers=1) as run:
        until(lambda: getattr(run.watch("samples"), "end", 0) == len(sent), 180)
        run.set("carrier", 4.8e9)
        counted(run, "retuned", 1)
        with (tmp_path / "air").open("ab") as air:
            moving.tofile(air)
        counted(run, "samples", 2 * len(sent))
    capture = run.wait()
    carriers = np.where(capture["frame_start"] < len(sent) - 10, 2.4e9, 4.8e9)
    expected = 0.4 * 299_792_458 * 1e6 / (2 * 256 * carriers)
    wrong = np.abs(np.abs(capture["velocity_mps"][:, 0]) / expected - 1) > 0.3
    flagged = [at for at, _ in tags_of(capture, "flag", "velocity_mps")]
    assert len(wrong) == 400 and 0 < len(flagged) < 200 and flagged == list(np.flatnonzero(wrong))
    assert not [note for note in capture.notes if "on_change" in note]
    again = afdmkit.replay(capture, workers=1)
    assert np.array_equal(again["velocity_mps"], capture["velocity_mps"])
    assert tags_of(again, "flag", "velocity_mps") == tags_of(capture, "flag", "velocity_mps")


def test_only_the_command_line_keys_a_radio(cli, tmp_path):
    (tmp_path / "mine.toml").write_text(
        f'extends = "transmitter"\n[variables]\nsink = "{BENCH},log=log"\ncarrier = 2.4e9\n'
    )
    assert "would transmit at 2400 MHz" in cli("run mine.toml", expect=2)
    assert "--allow transmit" in cli("run mine.toml --allow network", expect=2)
    assert not (tmp_path / "log").exists()
    cli("run mine.toml --allow transmit -o sent.h5")
    (tmp_path / "log").unlink()
    cli("replay sent.h5", expect=2)
    assert "--allow transmit" in cli(f"replay sent.h5 --set sink={BENCH},log=log", expect=2)
    assert not (tmp_path / "log").exists()
