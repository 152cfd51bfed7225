"""The radar flowgraph."""

import numpy as np
import pytest
from bounds_cases import assert_close
from radar_cases import REFERENCE, RESULTS

import afdmkit
from afdmkit import Estimator, InputError, link_of
from afdmkit._report._index import Index
from afdmkit._report._paths import path_tables
from afdmkit.plots import plot
from afdmkit_blocks import CarrierOffset, PhaseNoise

SMALL = {"n": 32, "l_max": 3, "k_nu": 1, "pilot_length": 1, "scenes": 2, "frames": 8, "burst": 4}
SMALL |= {"antennas": 3, "targets": [[0.8, 0.1, 0.3, 1, -20], [0, 0.4, -0.5, 3, 30]]}


def run(flowgraph="radar", **settings):
    return afdmkit.run(flowgraph, SMALL | settings, workers=1)


@pytest.mark.parametrize("name", REFERENCE)
def test_it_records_the_reference_bounds(name):
    case = REFERENCE[name]
    settings = {key: value for key, value in case.items() if key not in RESULTS}
    with run(**settings, targets=case["targets"], scenes=1, frames=case["burst"]) as capture:
        for bound in ("crb", "mcrb", "crb_known_data"):
            assert_close(capture.stream(bound)[0], case[bound])


@pytest.mark.parametrize("estimator", ["sequential", "joint", "known_data"])
def test_each_burst_gives_one_estimate_with_angles(estimator):
    with run(estimator=estimator, bounds="mcrb") as capture:
        shapes = [capture.stream(name)[:].shape for name in ("x", "y", "truth", "estimates")]
        assert shapes == [(16, 32), (16, 3, 32), (2, 2, 5), (4, 2, 5)]
        errors = capture.stream("estimates")[:] - SMALL["targets"]
        assert np.abs(errors[..., 4]).max() < 3
        squares = (errors[..., 4] ** 2).reshape(2, -1)
        assert np.allclose(capture.metric("angle_rmse_deg"), np.sqrt(squares.mean(axis=1)))
        assert np.allclose(capture.metric("mse.angle"), 2 * squares.mean(axis=1))


def test_one_antenna_and_one_frame_is_isac():
    plain = {"n": 32, "l_max": 3, "k_nu": 1, "scenes": 2, "frames": 4, "targets": 2}
    with (
        afdmkit.run("radar", plain | {"antennas": 1, "burst": 1}, workers=1) as radar,
        afdmkit.run("isac", plain, workers=1) as isac,
    ):
        for name in ("y", "estimates", "crb", "lb"):
            assert np.array_equal(radar.stream(name)[:], isac.stream(name)[:], equal_nan=True)


def test_a_slow_time_fft_reads_the_velocity():
    target = {"gain": 1, "velocity_mps": 20, "range_m": 0}
    with run(targets=[target], antennas=1, burst=64, frames=64, scenes=1, bounds="off") as capture:
        link = link_of(capture.stream("y").description)
        pilot = capture.stream("y")[:][:, 0]
    cycles = np.fft.fftfreq(4096)[np.abs(np.fft.fft(pilot, 4096)).argmax()]
    hertz = cycles * link.sample_rate / (link.n + link.prefix)
    assert -hertz * 299_792_458 / (2 * link.carrier) == pytest.approx(20, abs=0.3)


def test_results_do_not_depend_on_the_batch():
    found = []
    for batch in (1, 64):
        settings = SMALL | {"targets": 2, "bounds": "off"}
        with afdmkit.run("radar", settings, batch=batch, workers=1) as capture:
            found.append(capture.stream("estimates")[:])
    assert np.allclose(*found, rtol=0, atol=1e-9)


def test_a_table_gives_angles(tmp_path):
    (tmp_path / "scene.csv").write_text("gain,k,l,Angle_deg\n1,0.2,1,-35\n")
    with run(targets=str(tmp_path / "scene.csv"), bounds="off") as capture:
        assert capture.stream("truth")[0].tolist() == [[1, 0, 0.2, 1, -35]]


def test_a_plugin_for_one_frame_is_told_of_more():
    class Nothing(Estimator):
        def estimate(self, frames):
            return np.zeros((len(frames), self.targets, 4))

    with run(bounds="off") as capture:
        frames, known = capture.stream("y")[:], capture.stream("y").description.facts
    with pytest.raises(InputError, match="nothing needs antennas = 1, and this signal has 3"):
        Nothing()(frames, **known)
    with pytest.raises(InputError, match="takes_bursts = True"):
        Nothing()(frames[:, 0], **{**known, "antennas": 1})
    assert Nothing()(frames[:, 0], **{**known, "antennas": 1, "burst": 1}).shape == (16, 2, 4)


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        ({"frames": 10}, "Make frames a multiple of burst"),
        ({"targets": [[1, 0, 0, 1]]}, "every target needs an angle"),
        ({"targets": [[1, 0, 0, 1, 100]]}, "from -90 to 90"),
        ({"estimator": "ml"}, "use sequential, joint or known_data"),
    ],
)
def test_bad_settings_are_refused(settings, words):
    with pytest.raises(InputError, match=words):
        run(**settings)


def test_an_array_is_exported_as_channels_and_received_again(tmp_path, cli):
    settings = SMALL | {"bounds": "off", "scenes": 1, "frames": 16, "antenna_spacing": 0.4}
    settings |= {"n": 64, "pilot_length": 5, "k_nu": 2}
    afdmkit.run("radar", settings, output=tmp_path / "run.h5", workers=1).close()
    printed = cli("export run.h5 -o y.sigmf-meta --stream y --peak 1")
    assert "restarts at the next" in " ".join(printed.split())
    given = {"source": str(tmp_path / "y.sigmf-meta"), "antennas": 3, "burst": 4, "start": 0}
    with afdmkit.run("receiver", given | {"targets": 2}, workers=1) as capture:
        angles = capture.stream("estimates")[:][..., 4]
        (table,) = path_tables(Index(capture))
    assert [float(row[-1]) for row in table.rows] == pytest.approx([-20, 30], abs=1)
    assert np.abs(angles - [-20, 30]).max() < 1
    cli("export run.h5 -o found.csv --stream estimates")
    assert "angle_deg" in (tmp_path / "found.csv").read_text()


@pytest.mark.parametrize("suffix", [".cf32", ".mat", ".csv"])
def test_an_export_says_that_independent_frames_are_no_time_series(tmp_path, cli, suffix):
    afdmkit.run("link", {"scenes": 1, "frames": 2}, output=tmp_path / "run.h5", workers=1).close()
    for stream in ("x", "y"):
        printed = cli(f"export run.h5 -o {stream}{suffix} --stream {stream}")
        assert ("not a time series" in " ".join(printed.split())) == (stream == "y")


def test_impairments_run_on_through_a_burst_and_are_shared_by_the_antennas():
    frames, known = np.ones((4, 3, 10)), {"sample_rate": 100.0, "prefix": 2, "burst": 2}
    shifted = CarrierOffset(frequency=3)(frames, **known)
    expected = np.exp(2j * np.pi * 0.03 * (np.arange(20) - 2)).reshape(2, 1, 10)
    assert np.allclose(shifted, np.tile(expected, (2, 3, 1)))
    turned = PhaseNoise(linewidth=0.01)(np.ones((400, 3, 10)), **known)
    assert np.array_equal(turned[:, 0], turned[:, 2])
    variances = np.angle(turned[:, 0, -1]).reshape(-1, 2).var(axis=0)
    assert variances == pytest.approx(2 * np.pi * 1e-4 * np.array([10, 20]), rel=0.25)


@pytest.mark.parametrize("kind", ["surface", "spectrum", "constellation", "channel"])
def test_a_radar_run_can_be_drawn(kind):
    with run(scenes=1) as capture:
        labels = [axes.get_ylabel() for axes in plot(capture, kind).axes]
    assert labels.count("Angle (degrees)") == (2 if kind == "surface" else 0)
