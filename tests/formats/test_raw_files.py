"""What a raw file's name says, and whether its bytes suit its type."""

import numpy as np
import pytest
from scipy.io import wavfile

from afdmkit.formats import open_recording


@pytest.mark.parametrize(
    ("name", "sample_rate", "carrier"),
    [
        ("gqrx_20250101_120000_5800000000_15360000_fc.raw", 15.36e6, 5.8e9),
        ("sigdigger_20250101_120000Z_2000000_433000000_float32_iq.raw", 2e6, 433e6),
        ("g001_433.92M_250k.cu8", 250e3, 433.92e6),
        ("2023-08-05_18-02-45-534_16000000SPS_2284000000Hz.s16", 16e6, 2.284e9),
        ("HackRF-20250101_120000-433_92MHz-2_5MSps-2MHz.complex16s", 2.5e6, 433.92e6),
        ("SDRSharp_20170312_060959Z_137650kHz_IQ.cs16", None, 137.65e6),
        ("HDSDR_20250101_120000Z_7086kHz_RF.cs16", None, 7.086e6),
        ("SDRuno_20250101_120000Z_100000kHz.cs16", None, 1e8),
        ("baseband_1090000000Hz_12-00-00_01-01-2025.cs16", None, 1.09e9),
        ("roof_915MHz_15.36Msps.cf32", 15.36e6, 915e6),
        ("roof_fc5.8e9_fs15.36e6.cf32", 15.36e6, 5.8e9),
        ("roof_fs_20MHz_bw_5MHz_2.4GHz.cf32", 20e6, 2.4e9),
        ("tone_100kHz.cf32", None, None),
        ("afdm_20MHz.cf32", None, None),
        ("roof_5_8GHz.cf32", None, None),
        ("hop_2.4GHz_5.8GHz.cf32", None, None),
        ("range_10m_run_3.cf32", None, None),
    ],
)
def test_rates_in_a_name(tmp_path, name, sample_rate, carrier):
    (tmp_path / name).write_bytes(bytes(64))
    recording = open_recording(tmp_path / name)
    assert (recording.sample_rate, recording.carrier) == (sample_rate, carrier)
    noted = [note for note in recording.notes if "taken from the file's name:" in note]
    assert len(noted) == bool(sample_rate) + bool(carrier)


def test_a_header_wins_over_the_name(tmp_path):
    path = tmp_path / "2025-01-01_12-00-00_2400000SPS_100000000Hz.wav"
    wavfile.write(path, 48000, np.zeros((9, 2), "f4"))
    recording = open_recording(path)
    assert (recording.sample_rate, recording.carrier) == (48000, 1e8)
    assert "though its name says 2400000" in recording.notes[0]


def signals():
    rng, time = np.random.default_rng(3), np.arange(6000)
    noise = rng.normal(size=(6000, 2)) @ [1, 1j]
    return {
        "weak": noise / 40,
        "strong": noise / 5,
        "bursts": noise / 5 * np.where(time % 1000 < 300, 1, 0.05),
        "silences": noise / 9 * (time % 1000 > 700),
        "tone": 0.7 * np.exp(0.1234j * time) + noise / 100,
        "offset": 0.1 + 0.05j + noise / 20,
    }


def stored(samples, raw_type):
    parts = np.c_[samples.real, samples.imag]
    order, bits = ">" if "_be" in raw_type else "<", int(raw_type[2:].removesuffix("_be"))
    if raw_type[1] != "f":
        parts = np.round((parts + (raw_type[1] == "u")) * 2 ** (bits - 1))
    return parts.astype(f"{order}{raw_type[1]}{bits // 8}")


def doubts(path, raw_type):
    return [note for note in open_recording(path, raw_type=raw_type).notes if "raw_type" in note]


TYPES = ["cf32", "cf64", "ci16", "ci8", "cu8", "ci16_be", "cf32_be"]


@pytest.mark.parametrize("true", TYPES)
@pytest.mark.parametrize("signal", signals())
def test_only_a_wrong_type_is_doubted_and_the_right_one_is_named(tmp_path, signal, true):
    stored(signals()[signal], true).tofile(path := tmp_path / "a.dat")
    assert not doubts(path, true)
    if signal in ("weak", "bursts", "offset"):
        for wrong in set(TYPES) - {true}:
            (warning,) = doubts(path, wrong)
            assert warning.endswith(f"to {true}"), wrong


@pytest.mark.parametrize(
    ("raw_type", "convert"),
    [
        ("ci16", lambda x: stored(x, "ci8").astype("<i2") << 8),
        ("ci16", lambda x: stored(x / 16, "ci16") << 4),
        ("ci16", lambda x: stored(x / 2000, "ci16")),
        ("ci16", lambda x: stored(x.real + 0j, "ci16")),
        ("cf32", lambda x: stored(x, "ci8").astype("<f4")),
        ("cf32", lambda x: stored(x * 1e-12, "cf32")),
        ("cf32", lambda x: stored(x.real + 0j, "cf32")),
        ("cf32", lambda x: np.sign(stored(x, "cf32"))),
        ("cf64", lambda x: stored(x, "cf32").astype("<f8")),
        ("cf64", lambda x: stored(x, "ci16").astype("<f8")),
    ],
)
def test_unusual_but_sound_samples_are_not_doubted(tmp_path, raw_type, convert):
    for samples in signals().values():
        convert(samples).tofile(path := tmp_path / "a.dat")
        assert not doubts(path, raw_type)


def test_nans_are_reported_where_no_other_type_fits(tmp_path):
    samples = stored(signals()["weak"], "cf32")
    samples[::100] = np.nan
    samples.tofile(path := tmp_path / "a.dat")
    (warning,) = doubts(path, "cf32")
    assert "NaN or infinite" in warning
    assert "look like" not in warning
