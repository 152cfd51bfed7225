"""Every stock block passes the checks that plugin authors get."""

import numpy as np
import pytest

import afdmkit
from afdmkit.engine._registry import registry
from afdmkit.testing import check_block

STOCK = sorted(name for name, plugin in registry().origins.items() if plugin == "stock")
SMALL = {"n": 64, "l_max": 5, "k_nu": 2, "scenes": 4, "targets": 2}
VALUES = np.random.default_rng(0).standard_normal(40)

PARAMETERS = {
    "array_source": {"items": VALUES.reshape(20, 2)},
    "carrier_offset": {"frequency": 2e3},
    "function": {"function": np.abs},
    "given": {"symbols": [1, [0, 1], -1]},
    "head": {"count": 9},
    "recorder": {"stream": "kept"},
    "repeat": {"times": 3},
    "tap_table": {"table": [{"delay_samples": 1.5, "power_db": 0}]},
}
INPUTS = {"scene_mean": {"in": VALUES}}
# These write files or open devices, and have tests of their own.
OUTWARD = {"file_sink", *(name for name in STOCK if registry().find(name).address_schemes)}


@pytest.fixture(scope="module")
def files(tmp_path_factory, data):
    capture = tmp_path_factory.mktemp("stock") / "link.h5"
    afdmkit.run("link", {"scenes": 3, "frames": 4}, output=capture).close()
    recording = data / "radio" / "whole_delays.cf32"
    sent = capture.with_name("sent.h5")
    afdmkit.run("link", SMALL | {"frames": 4}, output=sent).close()
    return {
        "player": {"source": str(capture)},
        "file_source": {"source": str(recording)},
        "sent_frames": {"source": str(sent)},
    }


@pytest.fixture(scope="module")
def radar_inputs():
    """Inputs for the blocks that a plain link cannot feed, from the radar's own flowgraphs."""

    def streams(flowgraph, **settings):
        capture = afdmkit.run(flowgraph, SMALL | settings, workers=1)
        stored = {name: capture.stream(name) for name in capture.streams}
        return {name: (one.description, one[:]) for name, one in stored.items()}

    mapped = streams("map", burst=8, frames=8, snr_db=10)
    moving = streams("tracking", burst=1, updates=5, snr_db=20)
    times, estimates, truth = moving["time_s"], moving["estimates"], moving["truth"]
    noise = np.broadcast_to(np.eye(2), (*moving["measurements"][1].shape, 2))
    steady = (times[0], 0.05 * np.arange(len(noise)))
    return {
        "pilot_map": {"in": mapped["y"]},
        "known_data_map": {"in": mapped["y"], "sent": mapped["x"]},
        "cfar": {"in": mapped["map"]},
        "frame_times": {"in": 70 * np.arange(9)},
        "measurements": {"in": estimates, "time": times, "noise": None},
        "kalman_tracker": {"in": moving["measurements"], "noise": noise, "time": steady},
        "posterior_crb": {"in": truth, "time": times, "estimates": estimates[0]},
        "track_errors": {"in": moving["tracks"], "truth": truth, "bound": moving["posterior_crb"]},
    }


def test_the_registry_holds_the_stock_blocks():
    assert {"afdm", "designed", "joint", "synchroniser", "ber", *PARAMETERS} <= set(STOCK)


@pytest.mark.parametrize("name", [name for name in STOCK if name not in OUTWARD])
def test_stock_block(name, files, radar_inputs):
    block = registry().find(name)(**(PARAMETERS | files).get(name, {}))
    check_block(block, (INPUTS | radar_inputs).get(name), SMALL)


@pytest.mark.parametrize(
    ("name", "parameters", "inputs"),
    [
        ("carrier_offset", {"frequency": 2e3}, {"in": "samples"}),
        ("demapper", {"soft": True}, {}),
        ("demapper", {"soft": True}, {"noise": None}),
        ("joint", {"false_alarm": 1e-3}, {}),
        ("mapper", {"constellation": "gaussian"}, {}),
        ("quantiser", {"full_scale": 20}, {"in": "samples"}),
        ("samples_to_frames", {"first": 11}, {}),
        ("sequential", {"prior": "delay"}, {}),
        ("synchroniser", {"first": 0, "carrier_offset": "auto"}, {}),
        ("targets", {"targets": [[1, 0, 0.5, 2]]}, {}),
    ],
)
def test_other_modes_of_stock_blocks(name, parameters, inputs):
    check_block(registry().find(name)(**parameters), inputs, SMALL)
