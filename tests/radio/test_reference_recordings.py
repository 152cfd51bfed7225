"""The two GNU Radio recordings, from samples to targets."""

import json

import numpy as np
import pytest
from radio_recordings import medians, synchronise

from afdmkit.model import Link

LINK = Link.paper(pilot_length=16, delay_model="centered")
SPACING = 60e3


@pytest.fixture(params=["whole_delays", "fractional_delays"])
def recording(request, data):
    """Samples, the true start, and rows [k, l] in order of delay."""
    facts = json.loads((data / "radio" / f"{request.param}.json").read_text())
    truth = [[-path["frequency_shift_hz"] / SPACING, path["delay"]] for path in facts["paths"]]
    samples = np.fromfile(data / "radio" / f"{request.param}.cf32", np.complex64)
    return samples, facts["start"], np.array(truth)


def shifted(samples, hertz):
    return samples * np.exp(2j * np.pi * hertz / SPACING * np.arange(len(samples)) / LINK.n)


def as_ci16(samples):
    parts = samples.view(np.float32)
    return np.round(parts * 30000 / np.abs(parts).max()).view(np.complex64)


def test_a_known_start_gives_absolute_delays(recording):
    samples, start, truth = recording
    frames = synchronise(samples, LINK, 16, start=start)
    np.testing.assert_array_equal(frames.start, start + 272 * np.arange(60))
    np.testing.assert_array_equal(frames.samples.ravel(), samples[start : start + 60 * 272])
    np.testing.assert_allclose(medians(frames, LINK, delay=False), truth, atol=0.02)


@pytest.mark.parametrize("change", [np.copy, lambda samples: 1e-4 * samples, as_ci16])
def test_frames_are_found(recording, change):
    samples, _, truth = recording
    frames = synchronise(change(samples), LINK, 16)
    assert len(frames) == 60
    assert [note for note in frames.notes if "less than a frame" not in note] == []
    np.testing.assert_allclose(medians(frames, LINK), truth - [0, truth[0, 1]], atol=0.02)


@pytest.mark.parametrize("hertz", [200e3, -325e3])
@pytest.mark.parametrize("start_known", [False, True])
def test_a_carrier_offset_is_found(recording, hertz, start_known):
    samples, start, truth = recording
    start = start if start_known else None
    frames = synchronise(shifted(samples, hertz), LINK, 16, start=start, carrier_offset="auto")
    assert len(frames) == 60
    centre = (truth[:, 0].min() + truth[:, 0].max()) / 2
    np.testing.assert_allclose(frames.carrier_offset, hertz / SPACING - centre, atol=0.06)
    np.testing.assert_allclose(medians(frames, LINK, doppler=True), truth - truth[0], atol=0.02)


def test_a_given_carrier_offset_is_removed_without_a_step_in_phase(recording):
    samples, start, _ = recording
    frames = synchronise(shifted(samples, 200e3), LINK, 16, start=start, carrier_offset=200 / 60)
    np.testing.assert_allclose(frames.samples.ravel(), samples[start:][: 60 * 272], atol=1e-9)


def test_the_noise_level_is_that_before_the_signal(recording):
    samples, _, truth = recording
    ratio = synchronise(samples, LINK, 16).noise_variance / np.mean(np.abs(samples[:700]) ** 2)
    # Fractional delays leak data between frames, which counts as noise.
    assert 0.9 < np.median(ratio) < (1.3 if (truth[:, 1] % 1).any() else 1.1)


def test_a_wrong_prefix_is_named(recording):
    frames = synchronise(recording[0], LINK, 10)
    assert len(frames) == 0
    assert "Try prefix = 16" in frames.notes[0]


@pytest.mark.long
def test_a_carrier_offset_that_was_not_allowed_for_is_named(recording):
    frames = synchronise(shifted(recording[0], 200e3), LINK, 16)
    assert "carrier_offset = auto" in frames.notes[0]


@pytest.mark.long
@pytest.mark.parametrize("start", [None, 1000])
@pytest.mark.parametrize("setting", [{"pilot_length": 3}, {"pilot_length": 1}, {"k_nu": 3}])
def test_other_wrong_settings_do_not_pass_in_silence(recording, setting, start):
    link = Link.paper(**{"pilot_length": 16, "delay_model": "centered", **setting})
    notes = synchronise(recording[0], link, 16, start=start).notes
    assert any("Check n, c1, c2, the pilot" in note for note in notes)
