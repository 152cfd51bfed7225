"""Plugins arrive by entry point or as loose files, and a broken one stops nothing else."""

import inspect
from pathlib import Path

import numpy as np
import pytest

import afdmkit
from afdmkit.capture._reader import contents_of
from afdmkit.engine._registry import registry
from afdmkit.testing import check_block, score_estimator

BLOCKS = '''
import numpy as np

import afdmkit


class Turning(afdmkit.Pilot):
    """Each symbol is turned further, by a number of degrees (°)."""

    degrees: float = afdmkit.param(90.0, "The turn.", ge=0, le=360)

    def values(self):
        return np.exp(1j * np.radians(self.degrees) * np.arange(self.length))


class Guess(afdmkit.Estimator):
    """Every gain is the frame's first sample, and every delay the same."""

    delay: float = afdmkit.param(1.0, "The delay to report.", ge=0)

    def estimate(self, frames):
        targets = np.zeros((len(frames), self.targets, 4))
        targets[..., 0], targets[..., 3] = frames[:, :1].real, self.delay
        return targets
'''
HOOK = """

@afdmkit.hookimpl
def afdmkit_blocks():
    return [Turning, Guess]
"""
WAVEFORM = """
from dataclasses import dataclass

import numpy as np

import afdmkit


@dataclass(frozen=True)
class Rolled(afdmkit.model.Waveform):
    shift: int

    def to_time(self, symbols):
        return np.fft.ifft(np.roll(symbols, self.shift, axis=-1), norm="ortho")

    def from_time(self, samples):
        return np.roll(np.fft.fft(samples, norm="ortho"), -self.shift, axis=-1)


class RolledOfdm(afdmkit.WaveformBlock):
    shift: int = 0

    def build(self):
        return Rolled(self.n, self.shift)
"""
OFFER = "import afdmkit\n{}\n@afdmkit.hookimpl\ndef afdmkit_blocks():\n    return [{}]\n"
FAULTS = {
    "import": ("import not_installed_anywhere", "No module named 'not_installed_anywhere'"),
    "exit": ("import sys\nsys.exit(3)", "SystemExit: 3"),
    "syntax": ("def broken(:\n", "SyntaxError"),
    "hook": (OFFER.format("", "1 / 0"), "ZeroDivisionError"),
    "not a block": (OFFER.format("", "len"), "is not a Block class"),
    "used name": (
        OFFER.format("class Joint(afdmkit.Estimator): pass", "Joint"),
        "the name 'joint' belongs to plugin stock",
    ),
    "empty": ("x = 1", "it adds no block"),
}


def sets(**settings):
    settings = {"n": 128, "scenes": 2, "frames": 3} | settings
    return [f"--set={name.replace('__', '.')}={value}" for name, value in settings.items()]


@pytest.fixture(params=["entry point", "loose file"])
def add_plugin(request, install, tmp_path):
    """Add a plugin in one of the two ways. Gives the flags that a command then needs."""

    def add(name, source):
        (tmp_path / f"{name}.py").write_text(source, encoding="utf-8")
        if request.param == "loose file":
            return ["--plugin", f"{name}.py"]
        install(name, {name: name}, tmp_path)
        return []

    return add


def test_pilot_and_estimator_are_chosen_and_set_by_name(add_plugin, command):
    chosen = sets(estimator="guess", estimator__delay=2.5, pilot="turning", pilot__degrees=180)
    status, text = command("run", "isac", *add_plugin("mine", BLOCKS + HOOK), *chosen)
    assert status == 0, text
    with afdmkit.Capture("isac.h5") as capture:
        assert (capture["estimates"][..., 3] == 2.5).all()
        np.testing.assert_allclose(capture["x"][0, [0, 42, 84]] / 1000**0.5, [1, -1, 1], atol=1e-12)
        assert any(
            name.startswith("plugin mine") for name in contents_of(capture).manifest.versions
        )


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"estimator": "guess", "estimator__dealy": 1}, "Did you mean 'delay'"),
        ({"pilot": "turning", "pilot__degrees": 400}, "from 0 to 360"),
        ({"estimator": "turning"}, "listed under pilot"),
    ],
)
def test_a_plugins_settings_are_validated(add_plugin, command, settings, message):
    status, text = command("run", "isac", *add_plugin("mine", BLOCKS + HOOK), *sets(**settings))
    assert status == 2
    assert message in text


@pytest.mark.parametrize("fault", FAULTS)
def test_a_broken_plugin_is_named_and_stops_nothing_else(add_plugin, command, fault):
    source, reason = FAULTS[fault]
    flags = add_plugin("broken", source) + add_plugin("mine", BLOCKS + HOOK)
    status, text = command("run", "link", *flags, *sets(pilot="turning"))
    assert status == 0, text
    (warning,) = [line for line in text.splitlines() if line.startswith("warning:")]
    assert "plugin broken" in warning
    assert reason in warning
    assert registry().origins["joint"] == "stock"


def test_a_missing_block_points_to_the_plugin_that_failed(add_plugin, command):
    flags = add_plugin("mine", BLOCKS + "\nraise OSError('no licence')")
    status, text = command("run", "isac", *flags, *sets(estimator="guess"))
    assert status == 2
    assert "no licence" in text.partition("error: ")[2]


def test_a_plugin_keeps_its_other_blocks(add_plugin, command):
    flags = add_plugin("mine", BLOCKS + HOOK.replace("Turning,", "42,"))
    status, text = command("blocks", *flags)
    assert status == 0
    assert "42 is not a Block class" in text
    assert "guess" in text
    assert "turning" not in text


@pytest.mark.parametrize("hook", ["", HOOK], ids=["no hook", "hook"])
@pytest.mark.parametrize(
    ("encoding", "newline"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r\n")]
)
def test_a_loose_file_loads_however_it_was_saved(command, hook, encoding, newline):
    Path("my plugin.py").write_text(BLOCKS + hook, encoding=encoding, newline=newline)
    status, text = command("blocks", "turning", "--plugin", "my plugin.py")
    assert status == 0, text
    assert "degrees (°)" in text
    assert "warning" not in text


def test_a_plugins_own_default_yields_only_to_the_user(add_plugin, command):
    source = BLOCKS.replace("    degrees:", "    length: int = 5\n    degrees:") + HOOK
    flags = add_plugin("mine", source)
    for settings, length in (({}, 5), ({"pilot_length": 3}, 3)):
        chosen = sets(pilot="turning", **settings)
        assert command("run", "link", *flags, *chosen, "-o", "a.h5", "--force")[0] == 0
        with afdmkit.Capture("a.h5") as capture:
            assert (np.abs(capture["x"][0]) > 10).sum() == length


def test_a_missing_file_is_refused(command):
    status, text = command("run", "link", "--plugin", "absent.py")
    assert status == 2
    assert "cannot read absent.py" in text


def test_loading_again_picks_up_changes():
    for source, delay in ((BLOCKS, 1), (BLOCKS.replace("param(1.0", "param(4.0"), 4)):
        Path("mine.py").write_text(source, encoding="utf-8")
        afdmkit.load_plugin("mine.py")
        assert registry().find("guess")().delay == delay
    assert not registry().all_problems()


@pytest.mark.long
def test_a_loose_plugin_runs_on_workers_and_in_a_replay(command):
    Path("mine.py").write_text(BLOCKS, encoding="utf-8")
    chosen = ["--plugin", "mine.py", *sets(estimator="guess", pilot="turning")]
    assert command("run", "isac", *chosen, "--workers", 1, "-o", "here.h5")[0] == 0
    status, text = command("run", "isac", *chosen, "--workers", 2, "--batch", 3, "-o", "there.h5")
    assert status == 0, text
    assert "one process" not in text

    registry.cache_clear()
    status, text = command("replay", "there.h5", "-o", "lacking.h5")
    assert status == 2
    assert "--plugin FILE.py" in text
    assert command("replay", "there.h5", "--set", "estimator=joint", "-o", "stock.h5")[0] == 0
    assert command("replay", "there.h5", "--plugin", "mine.py", "-o", "again.h5")[0] == 0
    for name in ("there.h5", "again.h5"):
        with afdmkit.Capture("here.h5") as here, afdmkit.Capture(name) as other:
            np.testing.assert_allclose(other["estimates"], here["estimates"], rtol=1e-12)


@pytest.mark.long
def test_a_waveform_plugin_works_with_estimators_and_bounds():
    Path("rolled.py").write_text(WAVEFORM)
    afdmkit.load_plugin("rolled.py")
    check_block(registry().find("rolled_ofdm")(shift=5))
    link = {"n": 64, "scenes": 1, "frames": 300, "targets": [[0.8, 0.5, 0.3, 4.2]]}
    pilots = np.array([0, 1, 4, 10, 12, 17, 31, 45])
    plugin = link | {"waveform": "rolled_ofdm", "waveform.shift": 5, "pilot.indices": pilots}
    score = score_estimator("joint", plugin)
    # Rolling the subcarriers is the same as moving the pilots of plain OFDM.
    stock = score_estimator("joint", link | {"waveform": "ofdm", "pilot.indices": pilots + 5})
    for bound in ("crb", "mcrb", "lb", "crb_known_data"):
        assert getattr(score, bound) == pytest.approx(getattr(stock, bound), rel=1e-6)
    assert score.mse["total"] == pytest.approx(score.mcrb["total"], rel=0.25)

    with afdmkit.run("isac", plugin | {"frames": 3}, workers=2, output="a.h5") as first:
        again = afdmkit.replay(first)
        np.testing.assert_allclose(again["estimates"], first["estimates"], rtol=1e-9)


def test_every_hook_is_documented():
    manual = (Path(__file__).parents[2] / "docs" / "plugins.md").read_text(encoding="utf-8")
    hooks = {name: hook.spec for name, hook in vars(registry()._manager.hook).items() if hook.spec}
    assert hooks
    for name, spec in hooks.items():
        assert inspect.getdoc(spec.function), f"{name} has no docstring"
        assert f"def {name}(" in manual, f"docs/plugins.md does not show {name}"
