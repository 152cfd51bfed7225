import numpy as np
import pytest
from chains import through
from scipy.special import erfc

import afdmkit
import afdmkit_blocks as blocks

N, PREFIX = 64, 4


def tail(x):
    return erfc(x / np.sqrt(2)) / 2


def gray_ber(constellation, snr):
    """The exact bit error rates of BPSK and of square Gray QAM."""
    if constellation == "bpsk":
        return tail(np.sqrt(2 * snr))
    weights, levels = {
        "qpsk": ({1: 1}, 2),
        "16qam": ({1: 3 / 4, 3: 2 / 4, 5: -1 / 4}, 4),
        "64qam": ({1: 7 / 12, 3: 6 / 12, 5: -1 / 12, 9: 1 / 12, 13: -1 / 12}, 8),
    }[constellation]
    distance = np.sqrt(3 * snr / (levels**2 - 1))
    return sum(weight * tail(step * distance) for step, weight in weights.items())


def link_with_true_channel(waveform, constellation, noise, targets, frames, soft=False):
    graph, framer, channel = afdmkit.Graph(), blocks.Framer(), blocks.Channel()
    bits, mapper, repeat = (
        blocks.Bits(),
        blocks.Mapper(constellation=constellation),
        blocks.Repeat(frames),
    )
    equaliser, demapper, ber, evm = (
        blocks.Equaliser(),
        blocks.Demapper(soft=soft),
        blocks.Ber(),
        blocks.Evm(),
    )
    graph.connect(waveform, blocks.ZadoffChu(length=4, power_db=10), framer["layout"])
    graph.connect(
        bits, mapper, framer, blocks.Modulator(), channel, noise, blocks.Demodulator(), equaliser
    )
    graph.connect(waveform, targets, repeat, channel["targets"]).connect(
        repeat, equaliser["targets"]
    )
    graph.connect(equaliser, demapper, ber).connect(equaliser["noise"], demapper["noise"])
    graph.connect(bits, ber["sent"]).connect(equaliser, evm).connect(mapper, evm["sent"])
    graph.record("ber", ber).record("evm", evm).record("bits", bits).record("decided", demapper)
    return afdmkit.run(graph, workers=1)


def plain_noise(waveform, constellation, noise, **options):
    flat = blocks.Targets(targets=[[1, 0, 0, 0]], scenes=1)
    return link_with_true_channel(
        waveform(n=N, l_max=PREFIX, k_nu=1), constellation, noise, flat, 1000, **options
    )


@pytest.mark.parametrize("waveform", [blocks.Afdm, blocks.Ofdm, blocks.Ocdm, blocks.Otfs])
@pytest.mark.parametrize(
    ("constellation", "snr_db"), [("bpsk", 2), ("qpsk", 6), ("16qam", 12), ("64qam", 17)]
)
def test_ber_in_plain_noise_is_the_closed_form(waveform, constellation, snr_db):
    result = plain_noise(waveform, constellation, blocks.Noise(snr_db=snr_db))
    expected = gray_ber(constellation, 10 ** (snr_db / 10))
    error = np.sqrt(expected * (1 - expected) / len(result["bits"]))
    assert abs(result.summary("ber").mean - expected) < 4 * error
    if constellation != "bpsk":
        assert result.summary("evm").mean == pytest.approx(10 ** (-snr_db / 20), rel=0.01)


@pytest.mark.long
def test_qpsk_in_flat_rayleigh_fading_is_the_closed_form():
    waveform, fading = blocks.Afdm(n=N, k_max=0, l_max=0), blocks.Targets(targets=1, scenes=1200)
    rates = link_with_true_channel(waveform, "qpsk", blocks.Noise(snr_db=10), fading, 1).metric(
        "ber"
    )
    expected = (1 - np.sqrt(5 / 6)) / 2
    assert abs(rates.mean() - expected) < 4 * rates.std() / np.sqrt(len(rates))


def test_ebn0_counts_the_pilot_and_the_prefix():
    result = plain_noise(blocks.Ofdm, "qpsk", blocks.Noise(ebn0_db=8))
    sent = afdmkit.run(
        "link",
        {"waveform": "ofdm", "n": N, "l_max": PREFIX, "pilot_length": 4, "pilot_power_db": 10},
    )
    samples = afdmkit.model.Ofdm(N).modulate(sent["x"], PREFIX)
    energy_per_bit = np.sum(np.abs(samples) ** 2) / (len(samples) * 60 * 2)
    variance = result.stream("decided").description.facts["noise_variance"]
    assert energy_per_bit / variance == pytest.approx(10**0.8, rel=0.005)


def test_soft_bits_are_calibrated():
    result = plain_noise(blocks.Afdm, "16qam", blocks.Noise(snr_db=8), soft=True)
    chance_of_error = 1 / (1 + np.exp(np.abs(result["decided"])))
    assert result.summary("ber").mean == pytest.approx(chance_of_error.mean(), rel=0.03)


@pytest.mark.parametrize(("oversampling", "peak"), [(1, 1), (4, 2)])
def test_papr_finds_peaks_between_samples(oversampling, peak):
    quarter_rate = np.cos(np.pi / 2 * np.arange(16) + np.pi / 4)[None] + 0j
    papr = blocks.Papr(frames=1, oversampling=oversampling)
    assert through(quarter_rate, papr, kind="time frames").items == pytest.approx(
        [10 * np.log10(peak)]
    )


def impaired(block, frames):
    return through(frames, block, kind="time frames", like=[blocks.Afdm()]).items


def test_a_carrier_offset_is_a_doppler_of_the_opposite_sign():
    frames = np.random.default_rng(0).standard_normal((2, 266)) + 0j
    expected = afdmkit.model.propagate(frames, [[1, 0, -0.25, 0]], afdmkit.model.Ofdm(256))
    np.testing.assert_allclose(impaired(blocks.CarrierOffset(frequency=15e3), frames), expected)


def test_a_carrier_offset_runs_on_through_samples():
    shifted = through(
        np.ones(50),
        blocks.CarrierOffset(frequency=1.536e6),
        kind="samples",
        like=[blocks.Afdm()],
        batch=7,
    )
    np.testing.assert_allclose(shifted.items, np.exp(2j * np.pi * 0.1 * np.arange(50)), atol=1e-12)


def test_phase_noise_decorrelates_at_its_linewidth():
    turned = impaired(blocks.PhaseNoise(linewidth=20e3), np.ones((4000, 266)))
    coherence = np.mean(turned[:, 200] * turned[:, 0].conj()).real
    assert coherence == pytest.approx(np.exp(-np.pi * 20e3 * 200 / 15.36e6), abs=0.03)


def test_quantisation_has_its_textbook_noise_and_clips():
    parts = np.random.default_rng(0).uniform(-1, 1, (100, 266, 2))
    frames = parts.view(complex)[..., 0]
    error = impaired(blocks.Quantiser(bits=6, full_scale=1), frames) - frames
    assert np.var(error) == pytest.approx(2 * (2 / 64) ** 2 / 12, rel=0.02)
    assert impaired(blocks.Quantiser(bits=2, full_scale=1), 9 * frames).real.max() == 0.75


def test_bounds_say_that_they_ignore_an_impairment():
    graph = afdmkit.Graph.load("link")
    crb = blocks.Mcrb()
    graph.connect("noise", blocks.Quantiser(), crb["link"]).connect("targets", crb).record(
        "mcrb", crb
    )
    with pytest.warns(UserWarning, match="without quantiser"):
        afdmkit.run(graph, {"scenes": 1, "frames": 1})
