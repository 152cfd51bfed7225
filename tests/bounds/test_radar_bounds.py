"""The bounds over bursts and arrays."""

import dataclasses
import tracemalloc

import numpy as np
import pytest
from bounds_cases import assert_close
from dense import FREE
from radar_cases import REFERENCE, SHAPES, DenseRadar, reference, small_scene

from afdmkit import InputError, bounds
from afdmkit.model import Link

CASES = [(name, *shape) for name in ("afdm", "bpsk") for shape in SHAPES]
CASES += [(name, 2, 2) for name in ("odd_centered", "superimposed", "no_data", "pulse")]
CASES += [("bpsk_window", 2, 1), ("window", 1, 2)]


@pytest.mark.parametrize("name", REFERENCE)
def test_the_reference_bounds_are_met(name):
    targets, link = reference(name)
    expected = REFERENCE[name]
    assert_close(bounds.crb(targets, link).matrix, expected["crb"])
    assert_close(bounds.mcrb(targets, link).matrix, expected["mcrb"])
    assert_close(bounds.crb_known_data(targets, None, link).matrix, expected["crb_known_data"])


@pytest.mark.parametrize(("name", "antennas", "burst"), CASES)
def test_random_scenes_agree_with_dense_matrices(name, antennas, burst):
    targets, link = small_scene(name, antennas, burst)
    dense, sent = DenseRadar(link), link.simulate(targets, burst)[0]
    assert_close(bounds.crb(targets, link).matrix, dense.crb(targets))
    assert_close(bounds.mcrb(targets, link).matrix, dense.mcrb(targets))
    assert_close(bounds.crb_known_data(targets, None, link).matrix, dense.crb_known_data(targets))
    assert_close(
        bounds.crb_known_data(targets, sent.squeeze(), link).matrix,
        dense.crb_known_data(targets, sent.ravel()),
    )


@pytest.mark.parametrize(
    ("name", "antennas", "burst", "prior"),
    [
        ("afdm", 1, 3, "none"),
        ("bpsk", 3, 1, "delay"),
        ("pulse", 2, 2, "none"),
        ("centered", 2, 2, "doppler_delay"),
    ],
)
def test_the_sequential_bounds_agree_with_dense_matrices(name, antennas, burst, prior):
    targets, link = small_scene(name, antennas, burst)
    targets[1, :2] /= 2
    found = bounds.sequential_bounds(targets, link, prior, keep_flagged=True)
    free = [*range(FREE[prior]), *range(4, len(link.columns))]
    gradients, steps, propagated = DenseRadar(link).sequential(targets, found.pseudotrue, free)
    assert np.abs(gradients).max() < 1e-3
    assert np.abs(found.bias[:, 2:4]).max() < 0.5
    assert_close(found.mcrb[:, free][:, :, free], steps, 1e-5)
    rows = np.add.outer([0, len(link.columns)], free).ravel()
    assert_close(found.propagated[np.ix_(rows, rows)], propagated, 1e-5)


def test_one_source_has_the_closed_form_for_its_angle():
    link = Link.paper(n=64, l_max=5, k_nu=2, antennas=6, burst=3, antenna_spacing=0.4)
    sent = link.simulate([[1, 0, 0, 0, 0]], 3)[0]
    bound = bounds.crb_known_data([[0.6, 0.8, 0.3, 2, 35]], sent, link).matrix
    snr = np.sum(np.abs(sent) ** 2) / link.noise_variance
    radians = 6 / (snr * 6 * (6**2 - 1) * (2 * np.pi * 0.4 * np.cos(np.radians(35))) ** 2)
    assert bound[4, 4] == pytest.approx(radians * np.degrees(1) ** 2)
    assert bounds.reduce(bound, columns=5)[3] == bound[4, 4]
    errors = bounds.reduce_physical(bound, 64, 1e6, 1e9, columns=5)
    assert errors[0, 2] == pytest.approx(np.sqrt(bound[4, 4]))


def test_the_crb_needs_no_more_memory_for_more_antennas():
    peaks = []
    for antennas in (2, 64):
        targets, link = small_scene("afdm", antennas, 1)
        bounds.mcrb(targets, link)
        tracemalloc.start()
        assert bounds.crb(targets, link).flags == ("",)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.2 * peaks[0]


@pytest.mark.parametrize(
    "bound",
    [bounds.crb, bounds.mcrb, lambda targets, link: bounds.crb_known_data(targets, None, link)],
)
def test_angles_that_cannot_be_measured_are_flagged(bound):
    link = dataclasses.replace(small_scene("afdm", 3, 2)[1], antenna_spacing=0.7, field_of_view=70)
    found = bound([[[1, 0, 0.2, 2, angle]] for angle in (10, 40, -75)], link)
    assert [flag.partition(":")[0] for flag in found.flags] == ["", "grating lobe", "out of view"]
    assert np.isnan(found.matrix).all(axis=(1, 2)).tolist() == [False, True, True]


def test_what_is_for_one_frame_says_so():
    targets, link = small_scene("afdm", 1, 3)
    for function in (bounds.true_moments, bounds.predict_errors):
        with pytest.raises(InputError, match="one antenna and one frame"):
            function(targets, link)
    with pytest.raises(InputError, match=r"one whole burst \(3, 36\)"):
        bounds.crb_known_data(targets, link.layout.pilot, link)
    with pytest.raises(InputError, match="columns = 5"):
        bounds.reduce(np.eye(10))
