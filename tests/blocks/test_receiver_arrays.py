"""The receiver on recordings with several channels, and in bursts."""

import warnings

import numpy as np
import pytest
from scipy.signal import resample

import afdmkit
from afdmkit import InputError, radio
from afdmkit.model import Link, bin_sizes, complex_normal

FRAME = {"n": 64, "l_max": 5, "k_nu": 2, "pilot_length": 5}
RATES = {"sample_rate": 15.36e6, "carrier": 50e9}
TARGETS = np.array([[0.9, 0.2, 0.31, 1, -25], [0, 0.4, -0.6, 4, 38]])
LINK, WIDTH, LEAD = Link.paper(**FRAME, delay_model="centered"), 69, 333


def recording(frames, antennas=3, restart=False):
    """Sent frames, and samples (S, antennas) from a delay line and one oscillator per target."""
    sent = LINK.simulate([[1, 0, 0, 0]], frames)[0]
    signal = np.pad(LINK.waveform.modulate(sent, 5).ravel(), (LEAD, 200))
    time = np.arange(len(signal)) - LEAD
    time = (time % WIDTH if restart else time) - 5
    samples = complex_normal(np.random.default_rng(0), (len(signal), antennas), 1e-3)
    for re, im, doppler, delay, angle in TARGETS:
        echo = (
            (re + 1j * im) * np.roll(signal, int(delay)) * np.exp(-2j * np.pi * doppler * time / 64)
        )
        samples += np.outer(
            echo, np.exp(1j * np.pi * np.arange(antennas) * np.sin(np.radians(angle)))
        )
    return sent, samples


def receive(tmp_path, samples, **settings):
    np.save(tmp_path / "air.npy", samples)
    given = {"source": str(tmp_path / "air.npy"), "targets": 2, "estimator": "joint"}
    if samples.ndim == 2:
        given |= {"antennas": min(samples.shape), "time_axis": int(np.argmax(samples.shape))}
    with (
        warnings.catch_warnings(record=True, action="always") as notes,
        afdmkit.run("receiver", FRAME | RATES | given | settings, workers=1) as capture,
    ):
        streams = {name: capture.stream(name)[:] for name in capture.streams}
    return streams, " ".join(str(note.message) for note in notes)


def by_delay(estimates):
    return np.take_along_axis(estimates, estimates[..., 3:4].argsort(axis=1), axis=1)


@pytest.mark.parametrize("start", ["auto", LEAD])
@pytest.mark.parametrize("burst", [1, 8])
def test_it_finds_angles_and_integrates_bursts(tmp_path, start, burst):
    streams, notes = receive(
        tmp_path, recording(35)[1][: LEAD + 35 * WIDTH + 9], start=start, burst=burst
    )
    found = by_delay(streams["estimates"])
    assert found.shape == (35 // burst, 2, 5)
    expected = TARGETS[:, 2:] - [0, start == "auto", 0]
    assert (np.abs(found[..., 2:] - expected) < [0.05 if burst == 1 else 1e-3, 0.08, 1]).all()
    assert ("3 frames were left out" in notes) == (burst == 8)
    assert "not continuous" not in notes
    velocity = (
        np.sort(streams["velocity_mps"], axis=1).mean(axis=0) / bin_sizes(64, *RATES.values())[0]
    )
    assert velocity == pytest.approx([-0.6, 0.31], abs=0.01)


def test_the_front_end_treats_every_channel_alike(tmp_path):
    samples = resample(recording(16)[1], 2 * (LEAD + 16 * WIDTH + 200))
    samples *= np.exp(2j * np.pi * 0.1 * np.arange(len(samples)))[:, None]
    samples = (1j * samples.conj() + [4, -3j, 5]).T
    settings = {"oversampling": 2, "swap_iq": True, "sample_rate": 30.72e6, "burst": 8}
    found = receive(tmp_path, samples, signal_offset=3.072e6, **settings)[0]["estimates"]
    assert np.abs(by_delay(found)[..., [2, 4]] - TARGETS[:, [2, 4]]).max() < 0.7
    assert len(found) == 2


def test_known_data_takes_an_array_in_bursts(tmp_path):
    sent, samples = recording(16)
    np.save(tmp_path / "sent.npy", sent)
    settings = {"estimator": "known_data", "sent": str(tmp_path / "sent.npy"), "start": LEAD}
    found = by_delay(receive(tmp_path, samples, burst=8, **settings)[0]["estimates"])
    assert (np.abs(found[:2, :, 2:] - TARGETS[:, 2:]) < [1e-4, 5e-3, 0.05]).all()


def test_frames_whose_phase_restarts_are_noticed(tmp_path):
    notes = receive(tmp_path, recording(16, 1, restart=True)[1][:, 0], burst=16)[1]
    assert "phase is probably not continuous" in notes


def test_bursts_do_not_depend_on_the_pushes_and_never_span_a_gap():
    link = Link.paper(**FRAME, delay_model="centered", antennas=3, burst=4)
    samples, cut = recording(30)[1], LEAD + 10 * WIDTH + 30
    results = []
    for size in (97, 10**6):
        synchroniser, parts = radio.Synchroniser(link, 5), []
        for run in (samples[:cut], samples[cut + 50 :]):
            parts += [synchroniser.push(run[at : at + size]) for at in range(0, len(run), size)]
            parts.append(synchroniser.interrupt())
        results.append(
            [
                np.concatenate([getattr(part, name) for part in parts])
                for name in ("samples", "start")
            ]
        )
    (frames, starts), again = results
    assert np.array_equal(frames, again[0])
    assert np.array_equal(starts, again[1])
    assert frames.shape == (8 + 16, 3, WIDTH)
    assert (np.diff(starts.reshape(-1, 4)) == WIDTH).all()
    assert np.allclose(frames[0].T, samples[starts[0] : starts[0] + WIDTH])


@pytest.mark.parametrize(
    ("antennas", "shape", "words"),
    [
        (1, (900, 3), "antennas = 3, to use"),
        (4, (900, 3), "has 3 channels"),
        (2, (900,), "one channel"),
    ],
)
def test_channels_and_antennas_must_agree(tmp_path, antennas, shape, words):
    with pytest.raises(InputError, match=words):
        receive(tmp_path, np.ones(shape, complex), antennas=antennas)
