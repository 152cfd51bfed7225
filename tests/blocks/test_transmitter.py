"""`transmitter`, the settings that it stores, and `receiver` on what it sent."""

import json
import subprocess
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sigmf
from chains import quietly
from typer.testing import CliRunner

import afdmkit
from afdmkit import Graph, InputError, RunError, link_of, radio
from afdmkit.cli._commands import app
from afdmkit.formats import SampleWriter, open_recording, write_arrays
from afdmkit.model import Link, complex_normal
from afdmkit_blocks import ArraySource, FileSink, Function

SHAPED = {"oversampling": 4, "rolloff": 0.25, "preamble": "zadoff_chu", "gap": 400}
PATHS = [(0.8, 0.25, 2), (0.5j, -0.5, 6.5)]
FRAMES = [
    {"n": 128, "k_nu": 2, "l_max": 6, "prefix": 9, "pilot_length": 5, "constellation": "16qam"},
    {"pilot": "psk", "pilot_length": 8, "pilot.seed": 3, "guard": 2, "pilot_power_db": 24.5},
    {"pilot": "single", "pilot.indices": [44], "guard": "embedded", "k_nu": 1, "l_max": 4},
    {"waveform": "otfs", "waveform.delay_bins": 32, "pilot_length": 16, "constellation": "bpsk"},
    {"waveform": "ofdm", "pilot_length": 32, "pilot.superimposed": True},
    {"preamble": [1, 1, -1, [0, 1]], "preamble.repeats": 3, "preamble.gap": 5, "c2": 0.01},
    {"preamble": "zadoff_chu", "preamble.length": 64, "preamble.root": 77},
]


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def transmit(sink="tx.sigmf-meta", settings=(), **options):
    settings = {"sink": sink, "frames": 20, "carrier": 5.8e9, **dict(settings)}
    return quietly(afdmkit.run, "transmitter", settings, workers=1, **options)


def receive(source, **settings):
    settings = {"source": source, "targets": 2, "estimator": "joint", **settings}
    return quietly(afdmkit.run, "receiver", settings, workers=1)


def samples_of(path):
    return open_recording(path).read(0, 10**8)


def air(sent, oversampling=1, snr_db=20):
    sent = np.pad(sent, 40 * oversampling)
    t, f = np.arange(len(sent)), np.fft.fftfreq(len(sent)) * oversampling
    echoes = sum(
        gain
        * np.exp(-2j * np.pi * doppler * t / (256 * oversampling))
        * np.fft.ifft(np.fft.fft(sent) * np.exp(-2j * np.pi * f * delay))
        for gain, doppler, delay in PATHS
    )
    variance = np.mean(np.abs(sent) ** 2) * 10 ** (-snr_db / 10)
    return (echoes + complex_normal(np.random.default_rng(0), t.shape, variance)).astype("<c8")


def assert_paths(result, frames, expected=((0.25, 0), (-0.5, 4.5))):
    places = result["estimates"][..., 2:]
    places = places[np.isfinite(places).all(axis=(1, 2))]
    assert len(places) >= frames
    np.testing.assert_allclose(np.median(places, axis=0), expected, atol=0.03)


def store(path, **settings):
    meta = json.loads(Path(path).read_text())
    meta["global"]["afdmkit:settings"] |= settings
    Path(path).write_text(json.dumps(meta))


def test_bursts_are_laid_out_as_documented():
    settings = {"preamble": "zadoff_chu", "preamble.gap": 15, "gap": 101, "burst": 3, "frames": 5}
    x = transmit("tx.cf64", settings, batch=2)["x"]
    frames = Link.paper().waveform.modulate(x, 10)
    m = np.arange(139)
    preamble = np.tile(np.exp(-1j * np.pi * 25 * m * (m + 1) / 139), 2) * np.sqrt(3253 / 256)
    expected = np.concatenate(
        [
            np.r_[np.zeros(50), preamble, np.zeros(15), burst.ravel(), np.zeros(51)]
            for burst in (frames[:3], frames[3:])
        ]
    )
    found = samples_of("tx.cf64")
    np.testing.assert_allclose(found / abs(found[50]), expected / abs(expected[50]), atol=1e-9)


@pytest.mark.parametrize("frame", [{}, *FRAMES, {"pilot_length": 0}])
def test_the_level_suits_a_radio(frame):
    result = transmit("tx.cf32", {"oversampling": 2.5, "rolloff": 0.1, **frame})
    assert 0.35 < np.abs(samples_of("tx.cf32").view(float)).max() < 0.9
    assert not any("clipped" in note for note in result.notes)


def test_memory_is_bounded_at_any_oversampling_and_gap():
    tracemalloc.start()
    transmit("tx.ci8", {"oversampling": 64, "gap": 10_000, "burst": 1, "frames": 12})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 12 * 10_000 * 64 * 16 / 2


def test_the_spectrum_stays_inside_the_pulse():
    transmit(settings=SHAPED)
    samples = samples_of("tx.sigmf-meta")
    power = np.abs(np.fft.fft(samples)) ** 2
    assert power[np.abs(np.fft.fftfreq(len(power), 1 / 4)) > 0.65].sum() < 1e-5 * power.sum()


@pytest.mark.parametrize(
    ("suffix", "step"),
    [
        ("sigmf", 1e-7),
        ("cf32", 1e-7),
        ("ci16", 2**-15),
        ("cu16", 2**-15),
        ("ci8", 2**-7),
        ("CU8", 2**-7),
    ],
)
def test_every_type_holds_the_same_samples_at_any_batch_size(suffix, step):
    transmit("a.cf64", SHAPED)
    transmit(f"b.{suffix}", SHAPED, batch=700)
    error = samples_of(f"b.{suffix}") - samples_of("a.cf64")
    assert np.abs(error.view(float)).max() <= step / 2


@pytest.mark.parametrize("name", ["tx.sigmf", "tx.sigmf-meta"])
def test_the_sigmf_package_accepts_the_file(name):
    transmit(name, SHAPED)
    theirs = sigmf.fromfile(name)
    theirs.validate()
    assert theirs.get_global_field("core:sample_rate") == 4 * 15.36e6
    assert theirs.get_global_field("afdmkit:settings")["delay_model"] == "centered"
    np.testing.assert_array_equal(theirs.read_samples(), samples_of(name))


def test_a_carrier_beyond_the_schema_is_kept_where_it_is_allowed():
    assert "up to 1e+12 Hz" in " ".join(transmit(settings={"carrier": 193e12}).notes)
    sigmf.fromfile("tx.sigmf-meta").validate()
    assert receive("tx.sigmf-meta").stream("estimates").description.facts["carrier"] == 193e12
    assert len(write_arrays("a.sigmf", {"x": np.ones(4, "c8")}, sample_rate=2e12)) == 1
    sigmf.fromfile("a.sigmf").validate()


@pytest.mark.parametrize("frame", FRAMES)
def test_the_stored_settings_give_the_same_frame(frame):
    sent = transmit(settings=frame).stream("x").description
    # A wider search must not move c1 or the prefix.
    wider = {} if "guard" in frame else {"k_max": 2}
    expected = receive("tx.sigmf-meta", **wider).stream("estimates").description
    assert link_of(expected).waveform == link_of(sent).waveform
    for fact in ("pilot", "data", "prefix", "preamble", "preamble_gap"):
        np.testing.assert_allclose(expected.facts.get(fact, 0), sent.facts.get(fact, 0), atol=1e-8)
    assert expected.facts["constellation"] == sent.facts["constellation"]


@pytest.mark.parametrize("frame", [*FRAMES[:5], {"constellation": "gaussian"}])
def test_the_sent_frames_are_read_back_from_shaped_samples(frame):
    result = transmit("tx.ci16", {**SHAPED, **frame})
    matched, stream = radio.Resampler(4, 0.25), result.stream("x").description
    samples = np.concatenate([matched.push(samples_of("tx.ci16")), matched.flush()])
    found = radio.SentFrames.from_samples(samples, link_of(stream), stream.facts["prefix"])
    gaussian = frame.get("constellation") == "gaussian"
    np.testing.assert_allclose(found.frames, result["x"], atol=0.1 if gaussian else 1e-12)


def test_like_takes_the_frame_and_works_out_the_oversampling():
    transmit(settings={**SHAPED, "pilot_length": 7, "sample_rate": 8e6}, output="tx.h5").close()
    received = air(samples_of("tx.sigmf-meta"), 4)
    received.tofile("same.cf32")
    received[::2].tofile("half.cf32")
    for source, settings in (
        ("same.cf32", {}),
        ("half.cf32", {"sample_rate": 4e6}),
        ("half.cf32", {"oversampling": 2}),
    ):
        result = receive(source, like="tx.sigmf-meta", **settings)
        assert_paths(result, 18)
        assert np.median(result["range_m"][:, 1]) == pytest.approx(4.5 * 3e8 / 4e6, rel=0.01)
        assert "carrier = 5.8e+09 Hz, going by tx.sigmf-meta" in " ".join(result.notes)
    with pytest.raises(InputError, match="cannot hold the signal"):
        receive("half.cf32", like="tx.sigmf-meta", sample_rate=1e6)
    for silent in ("same.cf32", "tx.h5"):
        with pytest.raises(InputError, match="holds no frame settings"):
            receive("half.cf32", like=silent)


def test_explicit_settings_win_with_a_warning():
    transmit(settings={"pilot": "psk", "pilot_length": 8, "constellation": "16qam", "frames": 2})
    result = receive("tx.sigmf-meta", constellation="qpsk", pilot="zadoff_chu", start=0)
    facts = result.stream("estimates").description.facts
    assert (facts["constellation"], np.count_nonzero(facts["pilot"])) == ("qpsk", 3)
    assert "constellation is set to qpsk, but the file says 16qam" in " ".join(result.notes)


def test_a_flowgraphs_own_variables_win_too():
    transmit(settings={"l_max": 6, "pilot_length": 5})
    Path("mine.toml").write_text('extends = "receiver"\n[variables]\nl_max = 4\n')
    result = quietly(afdmkit.run, "mine.toml", {"source": "tx.sigmf-meta"}, workers=1)
    facts = result.stream("estimates").description.facts
    assert (facts["l_max"], facts["prefix"], np.count_nonzero(facts["pilot"])) == (4, 6, 5)


def test_stored_settings_are_data():
    transmit()
    np.ones(8, "<c8").tofile("other.cf32")
    paths = dict.fromkeys(["source", "sent", "source.like", "preamble.sequence"], "other.cf32")
    store("tx.sigmf-meta", targets=9, **paths)
    result = quietly(afdmkit.run, "receiver", {"source": "tx.sigmf-meta"}, workers=1)
    assert result["estimates"].shape == (20, 3, 4)
    assert "preamble" not in result.stream("estimates").description.facts
    for settings, message in (
        ({"preamble": "other.cf32"}, "names a file"),
        ({"pilot": "given", "pilot.symbols": "other.csv"}, "names a file"),
        ({"n": "many"}, "stored setting 'n'.* whole number"),
    ):
        transmit(force=True)
        store("tx.sigmf-meta", **settings)
        with pytest.raises(InputError, match=message):
            receive("tx.sigmf-meta")


def test_a_replay_keeps_the_stored_settings_without_the_file():
    transmit(settings=FRAMES[0])
    graph = Graph.load("receiver").record("samples", "source")
    first = quietly(afdmkit.run, graph, {"source": "tx.sigmf-meta", "targets": 1}, workers=1)
    Path("tx.sigmf-meta").unlink()
    again = quietly(afdmkit.replay, first, workers=1)
    assert len(first["estimates"]) == 20
    np.testing.assert_allclose(again["estimates"], first["estimates"], atol=1e-9)


def test_no_file_is_replaced_unasked():
    Path("tx.sigmf-data").write_text("mine")
    with pytest.raises(InputError, match=r"tx.sigmf-data exists.*--force"):
        transmit()
    assert Path("tx.sigmf-data").read_text() == "mine"
    transmit(force=True, output="tx.h5")
    before = Path("tx.sigmf-data").read_bytes()
    with pytest.raises(InputError, match="names a file"):
        afdmkit.replay("tx.h5", force=True, workers=1)
    with pytest.raises(InputError, match="more than once"):
        transmit(force=True, sweep={"gap": [1, 2]})
    transmit("p.cf32", {"frames": 1})
    with pytest.raises(InputError, match="is read by preamble"):
        transmit("p.cf32", {"preamble": "p.cf32"}, force=True)
    assert Path("tx.sigmf-data").read_bytes() == before
    afdmkit.replay("tx.h5", {"sink": "again.sigmf-meta"}, workers=1)
    assert Path("again.sigmf-data").read_bytes() == before


def test_a_failed_run_leaves_the_earlier_file_and_no_draft():
    def fail_late(samples):
        if samples[0] > 50:
            raise ValueError
        return samples

    Path("a.cf32").write_text("mine")
    source = ArraySource(np.arange(99.0), kind="samples")
    chain = source, Function(fail_late), FileSink("a.cf32")
    with pytest.raises(RunError):
        afdmkit.run(Graph().connect(*chain), batch=10, force=True, workers=1)
    assert [(path.name, path.read_text()) for path in Path().iterdir()] == [("a.cf32", "mine")]
    with pytest.raises(InputError, match="holds up to 1"), SampleWriter("a.ci16") as writer:
        writer.write([2])
    assert len(list(Path().iterdir())) == 1


def test_known_data_follows_a_late_start_lost_frames_and_a_loop():
    transmit(settings=SHAPED)
    transmit("other.cf32", SHAPED, seed=1)
    sent = samples_of("tx.sigmf-meta")
    burst = len(sent) // 2
    looped = np.delete(np.tile(sent, 2), np.s_[burst + 4000 : burst + 4000 + 3 * 1064])[3000:]
    air(np.r_[looped, samples_of("other.cf32")[:burst]], 4, snr_db=25).tofile("rx.cf32")
    settings = {"like": "tx.sigmf-meta", "estimator": "known_data"}
    with pytest.raises(InputError, match="--set sent=FILE"):
        receive("rx.cf32", **settings)
    result = receive("rx.cf32", **settings, sent="tx.sigmf-meta")
    places = result["estimates"][..., 2:]
    flagged = {tag.position for tag in result.stream("estimates").tags if tag.key == "flag"}
    assert set(range(len(places) - 10, len(places))) <= flagged
    errors = np.delete(places, list(flagged), axis=0) - [(0.25, 0), (-0.5, 4.5)]
    assert len(errors) >= 34
    assert np.abs(errors).max() < 0.02


@pytest.mark.parametrize("constellation", ["bpsk", "qpsk", "64qam"])
def test_frames_are_recognised_at_low_snr_and_strangers_and_splices_are_not(constellation):
    link = Link.paper(snr_db=0, constellation=constellation)
    sent, received = link.simulate([[0.8, 0, 0.25, 2], [0, 0.5, -0.5, 7]], 200)
    found = radio.SentFrames(np.r_[sent[:100], sent[:3]], link).identify(received)
    np.testing.assert_array_equal(found[:100] % 100, np.arange(100))
    assert (found[100:] == -1).all()
    link = Link.paper(constellation=constellation)
    sent, received = link.simulate([[1, 0, 0.25, 2]], 2)
    first, second = link.waveform.to_time(received)
    splice = link.waveform.from_time(np.r_[first[:128], second[128:]])
    assert radio.SentFrames(sent, link).identify(splice) == [-1]


GNU_RADIO = """
from gnuradio import blocks, channels, filter, gr

# At 3 samples per waveform sample, the echo is 4.33 samples late, and all is 0.2 bins too high.
chain = [
    blocks.file_source(gr.sizeof_gr_complex, "tx.sigmf-data"),
    filter.rational_resampler_ccf(3, 4),
    channels.channel_model(0.005, 0.2 / 128 / 3, 1 + 5e-6, [0.8, *[0] * 12, 0.5j], 7),
    blocks.file_sink(gr.sizeof_gr_complex, "rx.cf32"),
]
top = gr.top_block()
top.connect(*chain)
top.run()
"""


def test_through_gnu_radio_with_no_frame_setting_typed(gnuradio_python):
    frame = {"n": 128, "k_nu": 2, "l_max": 8, "pilot_length": 7, "frames": 60, "sample_rate": 8e6}
    transmit(settings=SHAPED | frame)
    subprocess.run([gnuradio_python, "-c", GNU_RADIO], check=True, timeout=120)
    command = (
        "run receiver --like tx.sigmf-meta --set source=rx.cf32 --set sample_rate=6e6 "
        "--set targets=2 --set estimator=joint --workers 1 -o rx.h5"
    )
    outcome = CliRunner().invoke(app, command.split())
    assert outcome.exit_code == 0, outcome.output
    with afdmkit.Capture("rx.h5") as result:
        assert_paths(result, 58, [(-0.2, 0), (-0.2, 13 / 3)])
