"""The ber flowgraph, its profiles and its detectors, against closed forms and another program."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

import afdmkit
from afdmkit import Detector, Graph, InputError, RunError, link_of
from afdmkit.engine._describing import wire
from afdmkit_blocks import Afdm, Equaliser, Eva, Lmmse, Mp, Mrc, SingleTap

DETECTORS = ["lmmse", "mp", "mrc", "single_tap"]
SPEED_OF_LIGHT = 299_792_458
# Raviteja, Hong and Viterbo's OTFS example: an 8 by 8 grid, and four Rayleigh paths of equal
# power. These rates come from a port of their code that gave the same bits as the original.
OTFS_EXAMPLE = {
    "waveform": "otfs",
    "n": 64,
    "profile": "tap_table",
    "profile.table": [
        {"delay_samples": path, "doppler_hz": path * 15e3, "power_db": 0} for path in range(4)
    ],
}
OTFS_RATES = {
    "mp": {5: 0.1009, 10: 0.02042, 15: 0.001958},
    "lmmse": {5: 0.1011, 10: 0.02851, 15: 0.004555},
}


def run(settings, flowgraph="ber", **options):
    return afdmkit.run(flowgraph, settings, workers=1, **options)


def said(settings, flowgraph="ber"):
    return " ".join(wire(Graph.load(flowgraph).with_settings(settings)).remarks)


def assert_mean(capture, expected):
    rates = capture.metric("ber")
    assert abs(rates.mean() - expected) < 3.5 * stats.sem(rates) < 0.15 * expected


@pytest.mark.parametrize("detector", DETECTORS)
@pytest.mark.parametrize("waveform", ["afdm", "ofdm", "ocdm", "otfs"])
def test_awgn_meets_its_closed_form(waveform, detector):
    settings = {"waveform": waveform, "detector": detector, "profile": "awgn", "snr_db": 3}
    assert_mean(run(settings | {"n": 32, "scenes": 200}), stats.norm.sf(10 ** (3 / 20)))


@pytest.mark.parametrize("detector", DETECTORS)
def test_16qam_in_awgn_meets_its_closed_form(detector):
    settings = {"detector": detector, "profile": "awgn", "constellation": "16qam", "snr_db": 8}
    tails = stats.norm.sf(np.sqrt(10**0.8 / 5) * np.array([1, 3, 5]))
    assert_mean(run(settings | {"n": 32, "scenes": 200}), tails @ [3, 2, -1] / 4)


@pytest.mark.parametrize(
    "settings",
    [
        *({"detector": detector, "profile": "rayleigh"} for detector in DETECTORS),
        {"profile": "rayleigh", "speed_kmh": 2000},
        {"profile": "etu", "waveform": "ofdm"},
    ],
    ids=str,
)
def test_rayleigh_fading_meets_its_closed_form(settings):
    capture = run({"n": 8, "snr_db": 6, "speed_kmh": 0, "scenes": 1500} | settings)
    per_bit = 10**0.6 / 2
    assert_mean(capture, (1 - np.sqrt(per_bit / (1 + per_bit))) / 2)


def test_ebn0_counts_the_bits_of_a_symbol():
    capture = run({"profile": "awgn", "ebn0_db": 0, "n": 16, "scenes": 600})
    assert_mean(capture, stats.norm.sf(np.sqrt(2)))


def test_rician_fading_meets_its_integral():
    settings = {"profile": "rician", "profile.k_factor_db": 6, "speed_kmh": 0, "snr_db": 5}
    rice = 10**0.6
    envelope = stats.rice(np.sqrt(2 * rice), scale=np.sqrt(0.5 / (1 + rice)))
    expected, _ = integrate.quad(lambda a: envelope.pdf(a) * stats.norm.sf(a * 10**0.25), 0, 4)
    assert_mean(run(settings | {"n": 8, "scenes": 2000}), expected)


@pytest.mark.parametrize("detector", OTFS_RATES)
def test_the_otfs_example_roughly(detector):
    capture = run(OTFS_EXAMPLE | {"detector": detector, "snr_db": 10, "scenes": 300})
    rates = capture.metric("ber")
    assert abs(rates.mean() - OTFS_RATES[detector][10]) < 3 * stats.sem(rates)


@pytest.mark.slow
@pytest.mark.parametrize(("snr_db", "scenes"), [(5, 3000), (10, 8000), (15, 40_000)])
@pytest.mark.parametrize("detector", OTFS_RATES)
def test_the_otfs_example_within_a_tenth(detector, snr_db, scenes):
    capture = run(OTFS_EXAMPLE | {"detector": detector, "snr_db": snr_db, "scenes": scenes})
    rates = capture.metric("ber")
    print(f"{detector} at {snr_db} dB: {rates.mean():.2e} +- {stats.sem(rates) / rates.mean():.1%}")
    assert rates.mean() == pytest.approx(OTFS_RATES[detector][snr_db], rel=0.1)


@pytest.mark.parametrize(("n", "spacing"), [(256, 15e3), (63, 30e3), (12, 60e3), (3000, 15e3)])
@pytest.mark.filterwarnings("ignore:.*N = 12 .* cannot separate")
def test_the_waveform_is_sized_to_the_profile(n, spacing):
    settings = {"n": n, "subcarrier_spacing": spacing, "speed_kmh": 500, "snr_db": 200}
    settings |= {"profile": "etu", "scenes": 1}
    capture = run(settings)
    frames = capture.stream("y").description
    link, prefix = link_of(frames), frames.facts["prefix"]
    assert link.l_max == pytest.approx(5e-6 * n * spacing)
    assert link.k_max == pytest.approx(500 / 3.6 * 4e9 / SPEED_OF_LIGHT / spacing)
    assert prefix == np.ceil(link.l_max)
    assert (link.waveform.cyclic, link.delay_model) == (True, "centered")
    assert f"c1 = {2 * n * link.waveform.c1:g}/{2 * n} and prefix = {prefix}." in said(settings)
    assert capture.metric("ber").max() < 0.01


def test_room_for_fractional_doppler_gives_way_before_paths_overlap():
    capture = run({"n": 64, "profile": "etu", "subcarrier_spacing": 45e3, "scenes": 1})
    assert link_of(capture.stream("y").description).k_nu == 0
    assert "cannot separate" not in str(capture.notes)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"profile": "etu", "subcarrier_spacing": 240e3}, "Lower subcarrier_spacing"),
        ({"speed_kmh": 1e6}, "Raise subcarrier_spacing"),
        ({"waveform.prefix": 3}, "prefix of 3 samples must cover"),
        ({"waveform.c1": 0.013}, "cyclic prefix"),
        ({"profile": "tdl_c", "profile.rays": 3}, "takes up to 2"),
        ({"profile": "evb"}, "Did you mean 'eva'"),
        ({"profile": "tap_table", "profile.table": [{"delay": 1, "power_db": 0}]}, "delay_ns"),
        ({"detector": "mp", "n": 4096}, "limited to N = 2048"),
        ({"detector": "single_tap", "n": 4096}, "other than OFDM"),
        ({"constellation": "gaussian"}, "gaussian"),
    ],
)
def test_what_cannot_work_is_refused_before_the_run(settings, message):
    with pytest.raises(InputError, match=message):
        run(settings)


def test_a_delay_spread_that_has_no_effect_is_reported():
    settings = {"delay_spread_ns": 300, "scenes": 1}
    with pytest.warns(UserWarning, match="eva has a delay spread of 356.7 ns"):
        run(settings)
    assert "does not change" not in str(run(settings | {"profile": "tdl_d"}).notes)


def test_a_table_reads_as_a_spreadsheet_saves_it(tmp_path):
    table = tmp_path / "taps.csv"
    table.write_text("Delay (us);Power (dB);Line of sight\r\n0;0;1\r\n1,5;-3;0\r\n", "utf-8-sig")
    truth = run({"profile": "tap_table", "profile.table": table, "scenes": 2}).stream("truth")[:]
    assert_allclose(truth[..., 3], [[0, 5.76]] * 2)
    assert_allclose(truth[:, 0, :2], [[(1 + 10**-0.3) ** -0.5, 0]] * 2)


def test_a_profile_stands_in_for_the_targets_of_any_flowgraph():
    settings = {"targets.type": "epa", "scenes": 2, "frames": 1}
    assert run(settings, "link").stream("truth").shape == (2, 7, 4)
    with pytest.raises(InputError, match=r"l = 38.55, past the prefix of 10 samples"):
        afdmkit.run(Graph().connect(Afdm(), Eva()).record("truth", "eva"))


def test_a_link_in_physical_units():
    units = {"subcarrier_spacing": 120e3, "max_range_m": 50, "max_speed_mps": 300}
    settings = {f"waveform.{name}": value for name, value in units.items()}
    settings |= {"carrier": 77e9, "scenes": 1, "frames": 1}
    capture = run(settings, "link")
    frames = capture.stream("y").description
    link = link_of(frames)
    assert frames.facts["sample_rate"] == 256 * 120e3
    assert link.l_max == pytest.approx(2 * 50 / SPEED_OF_LIGHT * 256 * 120e3)
    assert link.k_max == pytest.approx(2 * 300 * 77e9 / SPEED_OF_LIGHT / 120e3)
    assert "c1 = 13/512 and prefix = 11" in said(settings, "link")
    assert Afdm(carrier=77e9, **units).waveform == link.waveform
    for twice in ({"l_max": 10}, {"k_max": 2}, {"sample_rate": 1e6}):
        with pytest.raises(InputError, match="Set only one"):
            run(settings | twice, "link")


@pytest.mark.parametrize(
    ("flowgraph", "metrics"),
    [("ber_waveforms", ["ber"]), ("ber_detectors", [*DETECTORS, "matched_filter_bound"])],
)
def test_the_figures_fall_with_snr(flowgraph, metrics):
    capture = run({"n": 32, "scenes": 6}, flowgraph, sweep={"snr_db": [0, 16]})
    for name in metrics:
        rates = capture.summary(name).mean
        assert (rates[..., 1] < rates[..., 0] / 3).all()


@pytest.mark.parametrize("detector", DETECTORS)
def test_communication_takes_every_detector(detector):
    paths = [[0.9, 0, 0.02, 0], [0, 0.4, -0.03, 2.5]]
    settings = {"detector": detector, "targets": paths, "scenes": 1, "frames": 3, "rolloff": 0.2}
    capture = run(settings, "communication")
    assert capture.metric("ber") == capture.metric("ber_true_channel") == 0
    assert capture.metric("evm") < 0.25


@pytest.mark.parametrize("detector", [Lmmse(), Equaliser(), Mp(), Mrc(), SingleTap()], ids=repr)
def test_frames_with_nan_or_no_path_are_erased(detector):
    capture = run({"n": 16, "scenes": 3, "snr_db": 40, "speed_kmh": 0})
    frames, truth = capture.stream("y"), capture.stream("truth")[:]
    received = frames[:]
    received[0, 3], truth[1] = np.nan, np.nan
    symbols, variances = detector(received, truth, **frames.description.facts)
    assert not symbols[:32].any()
    assert np.isposinf(variances[:32]).all()
    assert_array_equal(
        np.sign(symbols[32:].view(float)), np.sign(capture.stream("x")[2].view(float))
    )


@pytest.mark.parametrize("detector", DETECTORS)
def test_results_do_not_depend_on_the_batch(detector):
    settings = {"detector": detector, "n": 32, "scenes": 12, "snr_db": 8, "speed_kmh": 900}
    assert_array_equal(run(settings).metric("ber"), run(settings, batch=1).metric("ber"))


@pytest.mark.parametrize(
    ("result", "message"),
    [
        (lambda frames: frames[0], r"shape \(2, 16\)"),
        (lambda frames: np.zeros(frames.shape, int), "complex symbols"),
        (lambda frames: frames * np.nan, "NaN"),
    ],
)
def test_a_plugin_is_told_what_it_returned_wrongly(result, message):
    class Faulty(Detector):
        def detect(self, frames, channels):
            return result(frames)

    with pytest.raises(RunError, match=message):
        run({"detector": Faulty, "n": 16, "scenes": 2})


def test_soft_bits_need_a_detector_that_gives_variances():
    graph = Graph.load("ber").connect("detector.noise", "demapper.noise")
    settings = {"demapper.soft": True, "n": 16, "scenes": 2}
    with pytest.warns(UserWarning, match="gives no variances"):
        run(settings, graph)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*gives no variances")
        assert run(settings | {"detector.hard": False}, graph).metric("ber").max() < 0.3
