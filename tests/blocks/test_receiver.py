import json

import numpy as np
import pytest
from chains import quietly, through

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import InputError, Tag
from afdmkit.engine._resolve import block_values
from afdmkit.formats import write_arrays

RADIO = {"prefix": 16, "pilot_length": 16, "sample_rate": 15.36e6, "carrier": 50e9}


@pytest.fixture(params=["whole_delays", "fractional_delays"])
def recording(request, data):
    truth = json.loads((data / "radio" / f"{request.param}.json").read_text())
    places = np.array(
        [[-path["frequency_shift_hz"] / 60e3, path["delay"]] for path in truth["paths"]]
    )
    return (
        np.fromfile(data / "radio" / f"{request.param}.cf32", np.complex64),
        truth["start"],
        places,
    )


def receive(path, samples=None, **settings):
    if samples is not None:
        samples.tofile(path)
    return quietly(afdmkit.run, "receiver", RADIO | {"source": path} | settings)


def medians(result):
    places = result["estimates"][..., 2:]
    return np.median(np.take_along_axis(places, places[..., 1:].argsort(axis=1), axis=1), axis=0)


@pytest.mark.parametrize("estimator", ["sequential", "joint"])
def test_a_known_start_gives_absolute_paths(tmp_path, recording, estimator):
    samples, start, places = recording
    result = receive(tmp_path / "r.cf32", samples, start=start, estimator=estimator)
    assert result["frame_start"].tolist() == list(start + 272 * np.arange(60))
    np.testing.assert_allclose(medians(result), places, atol=0.02)
    np.testing.assert_allclose(
        result["range_m"], result["estimates"][..., 3] * 299_792_458 / 2 / 15.36e6
    )
    np.testing.assert_allclose(
        result["velocity_mps"], result["estimates"][..., 2] * 60e3 * 299_792_458 / 2 / 50e9
    )
    assert not result.stream("range_m").description.facts["relative"]


@pytest.mark.parametrize("change", ["none", "scaled", "ci16", "offset", "known offset"])
def test_without_a_start_delays_are_relative(tmp_path, recording, change):
    samples, _, places = recording
    path, settings, origin = tmp_path / "r.cf32", {}, [0, places[0, 1]]
    if change == "scaled":
        samples = samples * np.float32(1e-4)
    elif change == "ci16":
        parts = samples.view(np.float32)
        path, samples = (
            tmp_path / "r.ci16",
            np.round(parts / np.abs(parts).max() * 30000).astype("<i2"),
        )
    elif "offset" in change:
        samples = (samples * np.exp(2j * np.pi * 200e3 / 15.36e6 * np.arange(len(samples)))).astype(
            np.complex64
        )
        settings = {"carrier_offset": "auto" if change == "offset" else 200e3}
        origin = places[0] if change == "offset" else origin
    result = receive(path, samples, **settings)
    assert len(result["estimates"]) == 60
    np.testing.assert_allclose(medians(result), places - origin, atol=0.02)
    label = result.stream("range_m").description.facts["relative"]
    assert "earliest path" in label and ("strongest path" in label) == (change == "offset")


@pytest.mark.parametrize("known_start", [True, False])
def test_no_frame_is_cut_across_a_gap(tmp_path, recording, known_start):
    samples, start, places = recording
    cut, lost, path = start + 272 * 20 + 100, 500, tmp_path / "r.sigmf-meta"
    kept = np.delete(samples, np.s_[cut : cut + lost])
    write_arrays(path, {"r": kept}, sample_rate=15.36e6, carrier=50e9, gaps=[(cut, lost)])
    result = receive(path, start=start if known_start else "auto")
    starts = result["frame_start"]
    assert len(starts) == 57 and not ((starts < cut) & (starts + 272 > cut)).any()
    assert result.stream("estimates").tags == [Tag(20, "gap", lost)]
    np.testing.assert_allclose(
        medians(result), places - [0, 0 if known_start else places[0, 1]], atol=0.02
    )


def test_noise_alone_is_said_to_hold_no_signal(tmp_path):
    noise = np.random.default_rng(0).standard_normal(40_000).astype(np.float32)
    result = receive(tmp_path / "r.cf32", noise)
    assert len(result["estimates"]) == 0
    assert any("no afdm signal" in note.lower() for note in result.notes)


def test_rates_come_from_the_file_and_a_guess_is_warned_of(tmp_path, recording):
    write_arrays(tmp_path / "r.sigmf", {"r": recording[0]}, sample_rate=1e6)
    result = receive(tmp_path / "r.sigmf", sample_rate="auto", carrier="auto")
    assert result.stream("estimates").description.facts["sample_rate"] == 1e6
    assert [note for note in result.notes if "assumed" in note and "carrier" in note]
    assert not [note for note in result.notes if "sample_rate" in note]
    assert any("but the file says 1e+06" in note for note in receive(tmp_path / "r.sigmf").notes)


def read(path, array, **options):
    np.save(path, array)
    sink = blocks.ArraySink()
    quietly(afdmkit.run, afdmkit.Graph().connect(blocks.FileSource(path, **options), sink), batch=5)
    return sink.items


def test_an_ambiguous_array_lists_the_choices(tmp_path):
    path, array = tmp_path / "a.npy", np.arange(24).reshape(3, 8) * 1j
    np.testing.assert_array_equal(read(path, array, time_axis="both"), array.ravel())
    np.testing.assert_array_equal(read(path, array, time_axis=0, channel=5), array[:, 5])
    np.testing.assert_array_equal(read(path, array, time_axis=1, channel=2), array[2])
    for values, options, message in (
        (array, {}, r"time_axis to 0 \(8 channels\), to 1 \(3 channels\), or to both"),
        (array, {"time_axis": 1}, "Set channel, from 0 to 2"),
        (array.imag, {}, "set iq_axis"),
    ):
        with pytest.raises(InputError, match=message):
            read(path, values, **options)


class Breaks(afdmkit.Block):
    marks: list

    def work(self, samples):
        self.batch.tag_from([Tag(*mark) for mark in self.marks])
        return samples


def cut(samples, marks, batch, first=0):
    like = [blocks.Ofdm(n=8, l_max=2)]
    cutter = blocks.SamplesToFrames(first=first)
    return quietly(through, samples, Breaks(marks), cutter, kind="samples", like=like, batch=batch)


@pytest.mark.parametrize("batch", [1, 7, 1000])
def test_frames_keep_their_grid_across_gaps_and_padding(batch):
    samples = np.delete(np.arange(100.0), np.s_[25:37])
    sink = cut(samples, [[25, "gap", 12], [50, "padding", 5]], batch, first=3)
    assert sink.items[:, 0].real.tolist() == [3, 13, 43, 73, 83]
    assert (np.diff(sink.items.real) == 1).all()
    assert sink.tags == [Tag(2, "gap", 12), Tag(3, "padding", 5)]
    with pytest.raises(InputError, match="no known length"):
        cut(samples, [[25, "gap", None]], batch)


def test_frames_to_samples_and_back():
    frames = np.random.default_rng(0).standard_normal((5, 266)) + 0j
    both = blocks.FramesToSamples(), blocks.SamplesToFrames()
    sink = through(frames, *both, kind="time frames", like=[blocks.Afdm()], batch=100)
    np.testing.assert_array_equal(sink.items, frames)
    assert sink.tags == [Tag(frame, "frame_start") for frame in range(5)]


def test_a_pulsed_pilot_is_a_doubtful_clock(tmp_path):
    samples, settings = np.ones(300, np.complex64), {"waveform": "otfs", "pilot_length": 1}
    for start, warned in (("auto", True), (0, False)):
        notes = receive(tmp_path / "r.cf32", samples, start=start, **settings).notes
        assert any("train of pulses" in note for note in notes) == warned


@pytest.mark.parametrize(("second", "flagged"), [(0.7, True), (0.4, False)])
def test_a_doppler_origin_that_can_jump_is_flagged(tmp_path, second, flagged):
    scene = {"targets": [[0.7, 0, 0.5, 2], [0, second, -0.5, 7]], "scenes": 1, "frames": 30}
    graph = afdmkit.Graph.load("link").record("r", "noise")
    samples = afdmkit.run(graph, RADIO | scene)["r"].astype(np.complex64)
    result = receive(tmp_path / "r.cf32", samples, targets=2, carrier_offset="auto")
    assert any("equally strong" in line for line in result.flags) == flagged


def test_link_and_receiver_ask_for_the_same_designed_pilot():
    settings = {"pilot": "designed", "delay_model": "centered"}
    sent, expected = (
        block_values(afdmkit.Graph.load(name).with_settings(settings), "pilot")
        for name in ("link", "receiver")
    )
    assert sent == expected
