"""The map and CFAR in flowgraphs: simulated, and on a recording that GNU Radio makes."""

import json
import subprocess

import numpy as np
import pytest

import afdmkit
from afdmkit import facts
from afdmkit.plots import plot

SCENE = [
    {"gain": 1, "range_m": 30, "velocity_mps": 20, "angle": 25},
    {"gain": 0.2, "range_m": 71, "velocity_mps": -130, "angle": -10},
]
RATE, CARRIER, LIGHT = 15.36e6, 77e9, 299_792_458
# Gain, delay in samples at RATE, and velocity in m/s. The last is past the slow-time ambiguity.
PATHS = [(1, 0, 0), (0.2, 3, 20), (0.1, 8, -75)]

GNU_RADIO = """
import json, math, sys
from gnuradio import analog, blocks, gr

top, total = gr.top_block(), blocks.add_cc()
source = blocks.file_source(gr.sizeof_gr_complex, "tx.sigmf-data")
for port, (gain, delay, cycles) in enumerate(json.loads(sys.argv[1]), start=1):
    late = blocks.delay(gr.sizeof_gr_complex, delay)
    shifted = blocks.rotator_cc(2 * math.pi * cycles)
    top.connect(source, late, shifted, blocks.multiply_const_cc(gain), (total, port))
top.connect(analog.noise_source_c(analog.GR_GAUSSIAN, 0.05, 3), (total, 0))
top.connect(total, blocks.file_sink(gr.sizeof_gr_complex, "rx.cf32"))
top.run()
"""


@pytest.mark.long
@pytest.mark.parametrize(
    ("oversampling", "settings"),
    [
        (1, {"start": 0}),
        (1, {"start": 0, "map": "known_data_map", "sent": "tx.sigmf-meta", "remove_clutter": True}),
        (2, {}),
    ],
)
def test_a_gnu_radio_recording_shows_its_targets(
    gnuradio_python, tmp_path, monkeypatch, oversampling, settings
):
    monkeypatch.chdir(tmp_path)
    rates = {"sample_rate": oversampling * RATE, "carrier": CARRIER}
    shaping = {"oversampling": 2, "rolloff": 0.25} if oversampling > 1 else {}
    afdmkit.run("transmitter", rates | shaping | {"sink": "tx.sigmf-meta", "frames": 130})
    paths = [
        (gain, oversampling * delay, -2 * velocity * CARRIER / LIGHT / rates["sample_rate"])
        for gain, delay, velocity in PATHS
    ]
    subprocess.run([gnuradio_python, "-c", GNU_RADIO, json.dumps(paths)], check=True, timeout=120)
    receiving = {"source": "rx.cf32", "like": "tx.sigmf-meta", "burst": 64, "false_alarm": 1e-8}
    capture = afdmkit.run("receiver_map", rates | receiving | settings, workers=1)

    wanted = [(delay * LIGHT / RATE / 2, velocity) for _, delay, velocity in PATHS]
    wanted = wanted[settings.get("remove_clutter", 0) :]
    found = np.stack([capture.stream(name)[:] for name in ("range_m", "velocity_mps")], axis=-1)
    assert len(found) == 2 and np.isnan(found[:, len(wanted) :]).all()
    assert (abs(found[:, : len(wanted)] - wanted) < [0.5, 0.1]).all()
    if "start" in settings:
        stored = capture.stream("map")
        ranges, velocities = (
            axis.of(stored.description) for axis in (facts.MAP_RANGES, facts.MAP_VELOCITIES)
        )
        for distance, velocity in wanted:
            column = abs(stored[0][:, abs(ranges - distance).argmin()])
            assert velocities[column.argmax()] == pytest.approx(velocity, abs=0.9)
    assert plot(capture).axes[0].get_xlabel().startswith("Range" if settings else "Relative range")


@pytest.mark.parametrize("kind", ["pilot_map", "known_data_map"])
def test_the_simulated_map_is_scored_and_drawn(kind):
    settings = {"map": kind, "targets": SCENE, "antennas": 4, "burst": 32, "frames": 64}
    capture = afdmkit.run("map", settings | {"false_alarm": 1e-8}, workers=1)
    assert capture.summary("misses").mean == capture.summary("false_alarms").mean == 0
    doppler, angle = plot(capture, "map").axes
    for axes, key in ((doppler, "velocity_mps"), (angle, "angle")):
        expected = [(target["range_m"], target[key]) for target in SCENE]
        true, detected = (line.get_xydata()[:2] for line in axes.lines)
        np.testing.assert_allclose(true, expected)
        np.testing.assert_allclose(detected, expected, atol=1.5)
        (image,) = axes.images
        pixels, (left, right, bottom, top) = image.get_array(), image.get_extent()
        row, column = (np.unravel_index(pixels.argmax(), pixels.shape) + np.r_[0.5]) / pixels.shape
        brightest = left + column * (right - left), bottom + row * (top - bottom)
        np.testing.assert_allclose(brightest, expected[0], atol=2.7)


def test_independent_frames_are_refused():
    with pytest.raises(afdmkit.InputError, match="every target would seem to stand still"):
        afdmkit.run("map", {"burst": 1})


def test_too_many_targets_are_flagged():
    settings = {"targets": SCENE, "burst": 32, "frames": 32, "estimator.count": 1}
    (tag,) = afdmkit.run("map", settings, workers=1).stream("estimates").tags
    assert "more than 1 targets" in tag.value
