import numpy as np
import pytest
from chains import SMALL, assert_identical, quietly

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Capture, Graph, InputError

SETTINGS = SMALL | {"frames": 30}


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    path = tmp_path_factory.mktemp("replay") / "a.h5"
    afdmkit.run("isac", SETTINGS, seed=5, output=path).close()
    return path


def test_a_variable_replaces_what_the_run_set_on_the_block(recorded):
    own = {"estimator.type": "data_aided", "estimator.rounds": 1}
    first = afdmkit.replay(recorded, own)
    assert_identical(afdmkit.replay(first, {"estimator": "sequential"}), Capture(recorded))


def test_a_replay_and_its_replay_equal_the_run(recorded):
    once = afdmkit.replay(recorded)
    assert_identical(once, Capture(recorded))
    assert_identical(afdmkit.replay(once), once)


@pytest.mark.parametrize(
    "change",
    [{"estimator": "joint"}, {"estimator": "known_data"}, {"prior": "delay"}, {"search_margin": 1}],
)
def test_a_replay_with_a_setting_equals_a_run_with_it(recorded, change):
    assert_identical(
        afdmkit.replay(recorded, change), afdmkit.run("isac", SETTINGS | change, seed=5)
    )


def test_a_replay_sweeps_estimators_on_the_same_frames(recorded):
    compared = afdmkit.replay(recorded, sweep={"estimator": ["sequential", "joint"]})
    sequential, joint = compared.summary("mse.total").mean
    assert joint < sequential == Capture(recorded).summary("mse.total").mean


@pytest.mark.parametrize(
    "change",
    [
        {"snr_db": 0},
        {"pilot": "psk"},
        {"pilot.root": 1},
        {"frames": 2},
        {"delay_model": "centered"},
    ],
)
def test_a_setting_that_would_change_the_signal_is_refused(recorded, change):
    with pytest.raises(
        InputError, match=f"cannot replay with {next(iter(change))} = .*made the recorded signal"
    ):
        afdmkit.replay(recorded, change)


def test_repeating_a_recorded_setting_is_no_change(recorded):
    assert_identical(
        afdmkit.replay(recorded, {"snr_db": 20.0, "pilot.root": "auto"}), Capture(recorded)
    )


def test_a_swap_forgets_the_old_estimators_parameters():
    first = afdmkit.run("isac", SMALL | {"estimator": "data_aided", "estimator.rounds": 1})
    assert_identical(
        afdmkit.replay(first, {"estimator": "joint"}),
        afdmkit.run("isac", SMALL | {"estimator": "joint"}),
    )


def test_a_replay_needs_neither_the_pilot_plugin_nor_the_files_it_was_made_from(tmp_path):
    class Ramp(afdmkit.Pilot):
        def values(self):
            return np.exp(1j * np.arange(self.length) ** 2)

    scene = tmp_path / "scene.csv"
    scene.write_text("gain,k,l\n1,0.3,2\n")
    first = afdmkit.run("isac", SMALL | {"pilot": Ramp, "targets": scene})
    scene.unlink()
    assert_identical(afdmkit.replay(first), first)


def python_graph(*downstream):
    noise, graph = blocks.Noise(), Graph()
    graph.connect(blocks.ArraySource(np.ones((4, 2000), complex)), noise, *downstream)
    return graph.record("y", noise).record("out", downstream[-1])


def test_a_python_graph_replays_and_asks_for_its_functions():
    power = afdmkit.run(python_graph(blocks.Function(np.abs)))
    with pytest.raises(InputError, match=r"Give it again as the setting function\.function"):
        afdmkit.replay(power)
    np.testing.assert_array_equal(
        afdmkit.replay(power, {"function.function": np.real})["out"], power["y"].real
    )


def test_a_replay_opens_no_path_that_the_capture_names(tmp_path):
    np.ones(8, np.complex64).tofile(tmp_path / "other.cf32")
    source, size = blocks.FileSource(tmp_path / "other.cf32"), blocks.Function(np.abs)
    graph = python_graph(blocks.Function(np.abs)).connect(source, size).record("other", size)
    with pytest.raises(InputError, match="source names a file"):
        afdmkit.replay(
            afdmkit.run(graph), {"function.function": np.abs, "function_2.function": np.abs}
        )


def test_what_cannot_be_replayed_says_why(data, recorded):
    with pytest.raises(InputError, match="is a sweep"):
        afdmkit.replay(afdmkit.run("link", SMALL, sweep={"snr_db": [1]}))
    with pytest.raises(InputError, match="the capture being replayed"):
        afdmkit.replay(recorded, output=recorded, force=True)
    radio = {"source": data / "radio/whole_delays.cf32", "prefix": 16, "pilot_length": 16}
    with pytest.raises(InputError, match="--record y=demodulator"):
        afdmkit.replay(quietly(afdmkit.run, "receiver", radio))


def test_a_users_class_is_never_taken_for_the_stock_block_of_its_name():
    class Joint(blocks.Sequential):
        pass

    first = afdmkit.run("isac", SMALL | {"estimator": Joint})
    with pytest.raises(InputError, match="made with the Python class"):
        afdmkit.replay(first)
    assert_identical(afdmkit.replay(first, {"estimator": Joint}), first)
