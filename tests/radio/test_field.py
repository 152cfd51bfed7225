"""`receiver` on recordings as radios make them."""

import re
from dataclasses import replace

import numpy as np
import pytest
from field_recordings import LINK, PREAMBLE, RATE, TWO_PATHS, Recording, draw

from afdmkit.model import Layout, Link

NEAR_PATHS = ((0.8, 0.1, 0), (0.4j, -0.2, 3))
SPACED = list(np.random.default_rng(0).integers(100, 2000, 20))


def bursts(front, frames, count):
    return [front, *[0] * (frames - 1)] * count


def embedded(power_db, **recording):
    """One weak pilot in a guard, and the settings that receive it."""
    box = {"k_nu": 1, "l_max": 4}
    layout = Layout.place(256, [1], power_db=power_db, guard=44)
    link = replace(Link.paper(delay_model="centered", **box), layout=layout)
    pilot = {"pilot": "single", "pilot_length": 1, "pilot_power_db": power_db, "guard": 44}
    made = Recording(paths=NEAR_PATHS, link=link, prefix=16, snr_db=25, **recording)
    return made, box | pilot | {"prefix": 16}


def check_all_found(outcome, bias=0.03):
    assert outcome.trusted.all()
    assert outcome.good.sum() == len(outcome.found)
    assert outcome.wrong == 0
    assert outcome.bias < bias


@pytest.mark.parametrize(
    "made",
    [
        {"ratio": 4, "rolloff": 0.25},
        {"ratio": 1.25},
        {"ratio": np.e, "rolloff": 0.35, "ppm": 80},
        {"gaps": SPACED},
        {"gaps": [50, *range(1, 30)]},
        {"gaps": [6] * 12},
        {"gaps": [np.append(np.zeros(300), 3.5 * PREAMBLE)] * 12},
        {"gaps": SPACED[:12], "paths": ((0.7, 0.9, 0), (0.7j, -0.9, 10))},
        {"dc": 2j},
        {"dc": 5.6},
    ],
)
def test_every_frame_is_found(tmp_path, made):
    outcome = Recording(**made).receive(tmp_path)
    check_all_found(outcome)
    assert ("DC offset" in outcome.notes) == ("dc" in made)
    assert "carrier offset" not in outcome.notes
    assert outcome.notes.count("Lock was lost") <= 1


@pytest.mark.parametrize("ratio", [1, 3])
def test_a_pulse_makes_no_ghost_at_any_timing(tmp_path, ratio):
    recording = Recording(paths=((0.8, 0.25, 2.25),), ratio=ratio, rolloff=0.25, ppm=100)
    found = recording.receive(tmp_path, targets=5, false_alarm=1e-3).capture["estimates"]
    assert np.isfinite(found[..., 3]).sum(axis=1).tolist() == [1] * 40


@pytest.mark.parametrize("ratio", [1, 2.5])
def test_bursts_keep_the_delays_that_start_gives(tmp_path, ratio):
    front = np.append(np.zeros(700), 3.5 * PREAMBLE)
    recording = Recording(bursts(front, 10, 3), ratio=ratio, rolloff=0.25 * (ratio > 1))
    outcome = recording.receive(tmp_path, start=round(978 * ratio))
    check_all_found(outcome)
    assert outcome.capture["frame_start"][0] == round(978 * ratio)
    assert len(outcome.flags) == 6
    assert any("no signal" in line for line in outcome.capture.flags)


@pytest.mark.parametrize("start", ["auto", 500])
@pytest.mark.parametrize("lost", [1, 3, 9, 23, 70, 265, 266, 996])
def test_lost_samples_give_no_wrong_frame(tmp_path, start, lost):
    recording = Recording(drops=[(0.5 + lost % 7 / 300, lost)], snr_db=10, seed=lost)
    outcome = recording.receive(tmp_path, start=start)
    assert outcome.found.all()
    assert outcome.wrong == 0
    assert outcome.bias < 0.03
    if start == "auto" or lost == 266:
        assert outcome.trusted.all()
    else:
        assert outcome.trusted.tolist() == (np.flatnonzero(recording.whole) < 20).tolist()


def test_part_of_a_chip_that_is_lost_is_noticed(tmp_path):
    outcome = Recording(ratio=4, rolloff=0.25, drops=[(0.5, 1)]).receive(tmp_path, start=2000)
    assert 17 < outcome.good.sum() < 22
    assert np.abs(outcome.errors).max() < 0.15


@pytest.mark.parametrize(("ppm", "flagged"), [(0, False), (-30, True), (30, True)])
def test_a_clock_that_leaves_the_given_grid_is_flagged(tmp_path, ppm, flagged):
    outcome = Recording(bursts(500, 150, 1), ppm=ppm).receive(tmp_path, start=500)
    assert any("clocks differ" in reason for reason in outcome.flags.values()) == flagged
    assert np.abs(outcome.errors).max() < 0.3


def test_a_wrong_start_is_flagged(tmp_path):
    outcome = Recording().receive(tmp_path, start=430)
    assert not outcome.good.any()
    assert any("off the grid" in line for line in outcome.capture.flags)


@pytest.mark.parametrize(
    ("power_db", "frames", "preamble"),
    [(16.2, 9, ""), (16.2, 1, ""), (7, 9, ""), (3, 9, "zadoff_chu"), (5, 1, "zadoff_chu")],
)
def test_a_weak_embedded_pilot_is_found(tmp_path, power_db, frames, preamble):
    front = np.concatenate([np.zeros(600), PREAMBLE, np.zeros(15)])
    recording, settings = embedded(power_db, gaps=bursts(front, frames, 18 // frames))
    check_all_found(recording.receive(tmp_path, preamble=preamble, **settings), bias=0.1)


@pytest.mark.parametrize("preamble", ["", "zadoff_chu"])
def test_a_weak_pilot_among_data_is_found_from_its_burst(tmp_path, preamble):
    link = Link.paper(delay_model="centered", pilot_length=16, pilot_power_db=2)
    gaps = bursts(np.append(np.zeros(600), PREAMBLE), 12, 3)
    recording = Recording(gaps, ((1, 0.3, 2),), link)
    outcome = recording.receive(tmp_path, pilot_length=16, pilot_power_db=2, preamble=preamble)
    assert outcome.found.sum() >= 34
    assert len(outcome.good) <= 36
    assert outcome.bias < 0.1


@pytest.mark.parametrize("sent", [False, True])
def test_a_preamble_does_no_harm(tmp_path, sent):
    gaps = [np.append(np.zeros(gap), PREAMBLE * 3.5) if sent else gap for gap in SPACED[:8]]
    check_all_found(Recording(gaps).receive(tmp_path, preamble="zadoff_chu"))


@pytest.mark.parametrize(
    ("made", "swapped", "given", "advised"),
    [
        ({}, True, {}, {"swap_iq"}),
        ({"dc": 10}, False, {"remove_dc": False}, {"remove_dc"}),
        ({"offset": 3.3}, False, {}, {"carrier_offset"}),
        ({"offset": 48}, False, {}, {"signal_offset", "carrier_offset"}),
        ({"ratio": 1.25}, False, {"oversampling": 1}, {"oversampling"}),
        ({"ratio": 2, "rolloff": 0.25}, False, {"oversampling": 2.5}, {"oversampling"}),
        (
            {"ratio": 4, "rolloff": 0.35, "gaps": SPACED},
            True,
            {"oversampling": 1, "rolloff": 0},
            {"swap_iq", "oversampling", "rolloff"},
        ),
        (
            {"ratio": 3.2, "offset": 150},
            False,
            {"oversampling": 1},
            {"oversampling", "signal_offset", "carrier_offset"},
        ),
    ],
)
def test_the_advice_finds_the_frames(tmp_path, made, swapped, given, advised):
    recording = Recording(**made)
    if swapped:
        recording.samples = (1j * recording.samples.conj()).astype(np.complex64)
    failed = recording.receive(tmp_path, **given)
    assert not failed.good.any()
    words = {"true": True, "auto": "auto"}
    advice = {
        name: words.get(value) or float(value)
        for name, value in re.findall(r"(\w+)=(true|auto|-?\d+(?:\.\d+)?)", failed.notes)
    }
    assert advice.keys() == advised
    check_all_found(recording.receive(tmp_path, **given | advice), bias=0.06)


def test_an_offset_past_the_search_is_flagged_and_auto_still_gives_relative_paths(tmp_path):
    recording = Recording(offset=7)
    assert not recording.receive(tmp_path).good.any()
    outcome = recording.receive(tmp_path, carrier_offset="auto")
    assert (outcome.good.sum(), outcome.wrong) == (40, 0)


def test_another_frame_length_is_named(tmp_path):
    link = Link.paper(delay_model="centered", n=128)
    assert "n=128, prefix=10" in Recording(link=link).receive(tmp_path).notes


@pytest.mark.parametrize("prefix", [7, 13])
def test_another_prefix_is_named(tmp_path, prefix):
    assert f"prefix = {prefix}," in Recording(prefix=prefix).receive(tmp_path).notes


def test_finding_almost_nothing_is_said(tmp_path):
    recording = Recording()
    recording.samples[1100:] = recording.samples[1100:].conj()
    outcome = recording.receive(tmp_path)
    assert outcome.good.sum() == 2
    assert "Only 4." in outcome.notes
    assert "swap_iq=true" in outcome.notes


def test_a_given_offset_is_reported_whole(tmp_path):
    hertz = 3.3 * RATE / LINK.n
    outcome = Recording(ratio=2, rolloff=0.25, offset=3.3).receive(tmp_path, carrier_offset=hertz)
    check_all_found(outcome)
    np.testing.assert_allclose(outcome.capture["carrier_offset_hz"], hertz)


def test_paths_that_share_a_delay_are_not_taken_for_damage(tmp_path):
    paths = (*TWO_PATHS, (0.5, -0.8, 2))
    assert Recording(SPACED, paths).receive(tmp_path).trusted.sum() >= len(SPACED) - 1


@pytest.mark.parametrize("draws", [6, pytest.param(200, marks=pytest.mark.slow)])
def test_every_fault_at_once(tmp_path, draws):
    outcomes = (draw(seed).receive(tmp_path, carrier_offset="auto") for seed in range(draws))
    counts = [(len(o.found), o.trusted.sum(), o.good.sum(), o.wrong) for o in outcomes]
    whole, trusted, good, wrong = np.sum(counts, axis=0)
    print(f"{trusted} of {whole} whole frames found; {wrong} wrong of {good} without a flag")
    assert trusted >= 0.98 * whole
    assert wrong < 0.001 * good


@pytest.mark.parametrize("draws", [3, pytest.param(60, marks=pytest.mark.slow)])
def test_gaps_and_losses_with_a_start_give_no_wrong_frame(tmp_path, draws):
    for seed in range(draws):
        recording = draw(seed, offset=0, ppm=0)
        # Nothing shows a loss that comes before any frame has.
        if not recording.lost_before_first:
            start = round(recording.gaps[0] * recording.ratio)
            assert recording.receive(tmp_path, start=start).wrong == 0, seed


def test_results_do_not_depend_on_the_batch(tmp_path):
    recording = Recording(bursts(700, 5, 4), ratio=2, rolloff=0.25, drops=[(0.6, 9)], dc=1)
    whole, split = (recording.receive(tmp_path, batch, start=1400) for batch in (None, 333))
    assert (split.flags, split.notes) == (whole.flags, whole.notes)
    np.testing.assert_array_equal(split.capture["frame_start"], whole.capture["frame_start"])
    np.testing.assert_allclose(split.errors, whole.errors, atol=1e-6)
