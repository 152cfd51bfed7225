"""The example package under plugins/example."""

import ast
import shutil
from pathlib import Path

import numpy as np
import pytest

import afdmkit
from afdmkit import InputError, link_of
from afdmkit.engine._registry import registry
from afdmkit.testing import check_block, score_estimator

EXAMPLE = Path(__file__).parents[2] / "plugins" / "example"
ISAC = ["run", "isac", "--set=pilot=golay", "--set=pilot.member=b", "--set=pilot_length=16"]
ISAC += ["--set=estimator=grid", "--set=estimator.step=0.25", "--set=scenes=2", "--set=frames=5"]


@pytest.fixture
def example(install_project):
    install_project(EXAMPLE)


@pytest.mark.long
@pytest.mark.parametrize("name", ["golay", "grid"])
def test_its_blocks_pass_the_checks(example, name):
    check_block(registry().find(name)(), settings={"n": 128})


def test_isac_runs_with_both(example, command):
    status, text = command(*ISAC)
    assert status == 0, text
    with afdmkit.Capture("isac.h5") as capture:
        assert not (capture["estimates"][..., 2:] % 0.25).any()


@pytest.mark.parametrize("waveform", ["afdm", "ofdm"])
@pytest.mark.parametrize("length", [2, 16, 64])
@pytest.mark.parametrize("member", ["a", "b"])
def test_golay_peak_power_is_within_twice_the_mean(example, waveform, length, member):
    settings = {"waveform": waveform, "pilot": "golay", "pilot_length": length}
    capture = afdmkit.run("link", settings | {"pilot.member": member, "scenes": 1, "frames": 1})
    link = link_of(capture.stream("x").description)
    power = np.abs(link.waveform.to_time(link.layout.pilot)) ** 2
    assert power.max() <= 2 * power.mean() * (1 + 1e-9)


@pytest.mark.parametrize(
    "settings",
    [{}, {"delay_model": "centered"}, {"window": True, "pilot": "single", "guard": "embedded"}],
)
def test_grid_finds_a_target_on_its_grid(example, settings):
    target = [0.8, -0.5, 0.25, 3.75]
    link = {"targets": [target], "pilot_power_db": 80, "scenes": 1, "frames": 2, "l_max": 5}
    capture = afdmkit.run("isac", link | settings | {"estimator": "grid", "estimator.step": 0.25})
    np.testing.assert_allclose(capture["estimates"], [[target]] * 2, atol=1e-3)


@pytest.mark.slow
def test_grid_costs_a_twelfth_of_the_squared_step(example):
    link = {"n": 32, "l_max": 2, "k_nu": 1, "targets": 1, "delays": "fractional", "scenes": 200}
    link |= {"frames": 1, "pilot": "single", "pilot_power_db": 70, "estimator.step": 0.2}
    score = score_estimator("grid", link)
    for part in ("doppler", "delay"):
        assert score.mse[part] == pytest.approx(0.2**2 / 12, rel=0.2)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimator": "grid", "estimator.step": 0.001}, "Raise the step"),
        ({"pilot": "golay", "pilot_length": 4, "pilot.indices": [0, 9]}, "as many indices"),
    ],
)
def test_impossible_settings_are_refused(example, settings, message):
    with pytest.raises(InputError, match=message):
        afdmkit.run("isac", settings)


def test_it_imports_public_names_only():
    trees = [ast.parse(path.read_text()) for path in (EXAMPLE / "src").rglob("*.py")]
    imports = [node for tree in trees for node in ast.walk(tree) if type(node) is ast.ImportFrom]
    ours = [node for node in imports if node.module.partition(".")[0] == "afdmkit"]
    assert ours
    for node in ours:
        public = {"afdmkit": afdmkit, "afdmkit.model": afdmkit.model}[node.module].__all__
        assert {alias.name for alias in node.names} <= set(public)


@pytest.mark.slow
def test_it_installs_with_pip(python_with):
    # pip leaves build files in the folder that it installs from.
    shutil.copytree(EXAMPLE, "example")
    assert "MSE" in python_with("./example")("afdmkit", *ISAC)
