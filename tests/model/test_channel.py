import numpy as np
import pytest
from numpy.testing import assert_allclose
from textbook import symbol_channel, time_channel, waveforms

from afdmkit._errors import InputError
from afdmkit.estimation import joint
from afdmkit.model import Afdm, Link, complex_normal, propagate, random_targets
from afdmkit.model._channel import CyclicChannel
from afdmkit.model._ramps import Band

MODELS = ["one_sided", "centered"]


@pytest.mark.parametrize("delay_model", MODELS)
@pytest.mark.parametrize("delays", ["whole", "fractional"])
@pytest.mark.parametrize("name", waveforms(40))
def test_the_chain_is_the_dense_channel(name, delays, delay_model):
    waveform, rng = waveforms(40)[name], np.random.default_rng(0)
    scenes = random_targets(rng, 3, k_max=3, delays=delays)[[0, 0, 1, 2, 2]]
    sent = complex_normal(rng, (5, 40))
    echoes = propagate(waveform.modulate(sent, 10), scenes, waveform, delay_model)
    expected = [
        symbol_channel(scene, waveform, delay_model) @ frame
        for scene, frame in zip(scenes, sent, strict=True)
    ]
    assert_allclose(waveform.demodulate(echoes, 10), expected, atol=1e-12)


def test_whole_delays_are_exact_with_a_chirp_periodic_prefix():
    waveform, rng = Afdm(37, 0.0371), np.random.default_rng(1)
    targets, sent = random_targets(rng, 1)[0], complex_normal(rng, (2, 37))
    received = waveform.demodulate(propagate(waveform.modulate(sent, 10), targets, waveform), 10)
    assert_allclose(received, sent @ symbol_channel(targets, waveform).T, atol=1e-12)


def test_a_whole_bin_path_shifts_afdm_symbols_by_its_doppler_and_delay():
    waveform, doppler, delay = Afdm.for_doppler(64, 1, 1), -1, 3
    echo = propagate(waveform.modulate(np.eye(64)[[30]], 3), [[1, 0, doppler, delay]], waveform)
    assert_allclose(abs(waveform.demodulate(echo, 3)[0]), np.eye(64)[30 + 1 - 5 * 3], atol=1e-12)


def test_time_starts_after_the_prefix_and_nothing_arrives_early():
    echo = propagate(np.ones((1, 11)), [[0, 2, 0.3, 2]], Afdm(8, 0))[0]
    time = np.arange(-3, 8)
    assert_allclose(echo, (time >= -1) * 2j * np.exp(-2j * np.pi * 0.3 * time / 8))


@pytest.mark.parametrize(("delay_model", "frequency"), [("one_sided", 13), ("centered", -3)])
def test_a_fractional_delay_delays_a_tone_at_the_models_frequency(delay_model, frequency):
    time = np.arange(-4, 16)
    tone, delayed = (np.exp(2j * np.pi * frequency * (time - lag) / 16) for lag in (0, 1.4))
    assert_allclose(propagate([tone], [[1, 0, 0, 1.4]], Afdm(16, 0), delay_model)[0], delayed)


@pytest.mark.parametrize("delay_model", MODELS)
@pytest.mark.parametrize("n", [2, 17, 36, 50])
def test_the_cyclic_channel_and_its_adjoint_are_the_dense_ones(n, delay_model):
    rng = np.random.default_rng(n)
    scenes, frames = rng.uniform(-5, 5, (3, 4, 4)), complex_normal(rng, (3, n))
    channel = CyclicChannel(scenes, Band(n, delay_model))
    dense = np.array([time_channel(scene, Afdm(n, 0), delay_model) for scene in scenes])
    assert_allclose(channel.apply(frames), np.einsum("fij,fj->fi", dense, frames), atol=1e-11)
    matched = np.einsum("fji,fj->fi", dense.conj(), frames)
    assert_allclose(channel.adjoint(frames), matched, atol=1e-11)


def test_no_frames_give_no_echoes():
    assert propagate(np.zeros((0, 20)), [[1, 0, 0, 1.5]], Afdm(16, 0)).shape == (0, 20)


@pytest.mark.parametrize(
    ("shape", "targets", "c1", "delay_model", "message"),
    [
        ((20,), [[1, 0, 0, 0]], 0, "centered", r"shape \(F, prefix \+ 16\)"),
        ((2, 15), [[1, 0, 0, 0]], 0, "centered", r"shape \(F, prefix \+ 16\)"),
        ((2, 20), np.ones((3, 1, 4)), 0, "centered", "2 frames need as many sets"),
        ((2, 20), [[np.nan, 0, 0, 0]], 0, "centered", "must be finite"),
        (
            (2, 20),
            [[1, 0, 0, 5]],
            0,
            "centered",
            "delay of 5 samples is outside the prefix, 0 to 4",
        ),
        ((2, 20), [[1, 0, 0, -0.5]], 0, "centered", "outside the prefix"),
        ((2, 20), [[1, 0, 0, 0.5]], 0.1, "centered", "fractional delay needs a cyclic prefix"),
        ((2, 20), [[1, 0, 0, 0.5]], 0, "centred", "Did you mean 'centered'"),
    ],
)
def test_bad_input_is_refused(shape, targets, c1, delay_model, message):
    with pytest.raises(InputError, match=message):
        propagate(np.ones(shape), targets, Afdm(16, c1), delay_model)


@pytest.mark.parametrize(
    ("delay_model", "rolloff"), [("one_sided", 0), ("centered", 0), ("centered", 0.3)]
)
@pytest.mark.parametrize(
    ("delay", "margin"), [(-0.002, 0), (4.49, 0), (-0.5, 0.5), (-1, 1), (5, 1), (6.7, 3)]
)
def test_estimates_just_outside_the_prefix_are_delayed_cyclically(
    delay, margin, delay_model, rolloff
):
    waveform, targets = Afdm.for_doppler(16, 1, 0), [[0.6, 0.2, 0.3, delay], [0, 0.5, -0.4, 2]]
    sent = complex_normal(np.random.default_rng(0), (2, 16))
    frames = waveform.modulate(sent, 4)
    echoes = propagate(
        frames, targets, waveform, delay_model, rolloff=rolloff, search_margin=margin
    )
    expected = sent @ symbol_channel(targets, waveform, delay_model, rolloff).T
    assert_allclose(waveform.demodulate(echoes, 4), expected, atol=1e-8)


def test_our_own_estimates_rebuild_the_received_frames():
    link = Link.paper(pilot_length=16)
    sent, received = link.simulate([[0.8, 0.5, 0.3, 0], [0, 0.5, -0.4, 10]], 20)
    found = joint(received, link, 3, false_alarm=1e-6).targets
    assert np.nanmin(found[..., 3]) < 0
    assert np.nanmax(found[..., 3]) > 10
    assert np.isnan(found[:, 2]).all()
    echoes = propagate(link.waveform.modulate(sent, 10), found, link.waveform)
    left = received - link.waveform.demodulate(echoes, 10)
    assert np.linalg.norm(left) < 0.03 * np.linalg.norm(received)


@pytest.mark.parametrize(
    ("c1", "margin", "message"),
    [
        (0, 0.9, "outside the prefix, 0 to 4.*pass the link's search_margin"),
        (0.1, 1, "a delay outside the prefix needs a cyclic prefix"),
        (0, np.nan, "search_margin must be finite"),
    ],
)
def test_a_margin_excuses_only_what_can_be_done_exactly(c1, margin, message):
    with pytest.raises(InputError, match=message):
        propagate(np.ones((1, 20)), [[1, 0, 0, -1]], Afdm(16, c1), search_margin=margin)
