"""Watching, stopping and retuning a run, and replaying what was changed."""

from types import SimpleNamespace

import numpy as np
import pytest
from chains import SMALL, assert_identical
from stream_blocks import Arrivals, Count, Fail, Gain, Total, until

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Block, Graph, InputError, RunError
from afdmkit.runner import _control

pytestmark = pytest.mark.filterwarnings("ignore:.* was changed during the run")

ENDLESS = SMALL | {"scenes": "endless", "estimator": "joint", "bounds": "crb"}


def changes(stored):
    return [(tag.position, tag.value) for tag in stored.tags if tag.key == "change"]


def seen(handle, name, count=1):
    """Wait until `count` more items than now have passed."""
    first = until(lambda: handle.watch(name)).end
    return until(lambda: (now := handle.watch(name)).end >= first + count and now)


@pytest.mark.parametrize("workers", [1, 2])
def test_watching_gives_the_latest_items_and_the_mean_and_alters_nothing(workers):
    with afdmkit.start("isac", SMALL, watch=["y", "channel.out"], workers=workers) as run:
        capture = run.wait()
    assert_identical(capture, afdmkit.run("isac", SMALL))
    y, mse = run.watch("y"), run.watch("mse")
    assert (y.end, run.watch("channel").end, run.progress, run.running) == (30, 30, 1, False)
    np.testing.assert_array_equal(y.items, capture["y"][-1:])
    assert not y.items.flags.writeable
    np.testing.assert_allclose(y.mean, np.mean(np.abs(capture["y"]) ** 2, axis=0))
    assert mse.mean[-1] == pytest.approx(capture.summary("mse.total").mean) and mse.counts[0] == 6


def test_a_sweep_is_watched_point_by_point():
    run = afdmkit.start("isac", SMALL, sweep={"snr_db": [0, 30]})
    expected = run.wait().summary("crb.total").mean
    assert [run.watch("crb", at={"snr_db": snr}).mean[-1] for snr in (0, 30)] == pytest.approx(
        expected
    )
    with pytest.raises(InputError, match="Did you mean 'demodulator'"):
        run.watch("demodulater", at={"snr_db": 0})


@pytest.fixture(scope="module", params=[1, 2])
def retuned(request):
    """A capture whose SNR and then pilot power were changed, and the scenes where they were."""
    with afdmkit.start("isac", ENDLESS, workers=request.param) as run:
        for name, value in (("snr_db", 0), ("pilot_power_db", 25)):
            seen(run, "mse")
            run.set(name, value)
            before = run.watch("mse")
            until(lambda: (now := run.watch("mse")).end - now.counts[0] >= before.end)  # noqa: B023
        run.stop()
        capture = run.wait()
    return capture, [position // SMALL["frames"] for position, _ in changes(capture.stream("y"))]


@pytest.mark.long
def test_a_change_takes_effect_at_its_tag_in_the_signal_and_the_bounds(retuned):
    capture, (first, second) = retuned
    assert [value for _, value in changes(capture.stream("y"))] == [
        "snr_db = 0",
        "pilot_power_db = 25",
    ]
    scenes = len(capture["truth"])
    parts = [
        (slice(0, first), {}),
        (slice(first, second), {"snr_db": 0}),
        (slice(second, scenes), {"snr_db": 0, "pilot_power_db": 25}),
    ]
    for part, settings in parts:
        steady = afdmkit.run("isac", ENDLESS | settings | {"scenes": scenes}, workers=1)
        assert part.start < part.stop
        for name in ("mse.total", "crb.total"):
            np.testing.assert_array_equal(capture.metric(name)[part], steady.metric(name)[part])
    assert any("snr_db was changed" in note for note in capture.notes)


@pytest.mark.long
def test_a_replay_honours_the_changes(retuned):
    capture, _ = retuned
    once = afdmkit.replay(capture, workers=1)
    assert_identical(once, capture)
    assert_identical(afdmkit.replay(once, workers=2), capture)
    other = afdmkit.replay(capture, {"estimator": "sequential"}, workers=1)
    np.testing.assert_array_equal(other.metric("crb.total"), capture.metric("crb.total"))


def test_a_replay_repeats_a_change_behind_the_signal_unless_it_is_overruled():
    class Tone(Count):
        def describe(self):
            return afdmkit.Stream("samples", complex, sample_rate=1e3)

    source, shift = Tone(), blocks.CarrierOffset()
    graph = Graph().connect(source, shift).record("signal", source).record("out", shift)
    graph._document.signals = ["signal"]
    with afdmkit.start(graph, batch=50, workers=1) as run:
        seen(run, "out")
        run.set("carrier_offset.frequency", 250)
        until(lambda: run.watch("out", 4).items.imag.any())
    capture = run.wait()
    assert_identical(afdmkit.replay(capture), capture)
    fixed = afdmkit.replay(capture, {"carrier_offset.frequency": 0})
    np.testing.assert_array_equal(fixed["out"], capture["signal"])


def test_a_block_with_state_keeps_it_through_a_change():
    total = Total()
    with afdmkit.start(Graph().connect(Arrivals(), total).record("out", total)) as run:
        seen(run, "out", 10)
        run.set("total.weight", -1)
        seen(run, "out", 50)
    stored = run.wait().stream("out")
    ((at, _),) = changes(stored)
    items = np.arange(len(stored))
    np.testing.assert_array_equal(stored[:], np.where(items < at, items, -items).cumsum())
    assert not total.is_set("weight")


def test_new_facts_pass_a_variable_rate_with_their_items():
    class InSteps(Block):
        def describe(self, items):
            self._step = items.facts["step"]
            return items

        def work(self, items):
            return items / self._step

    last = InSteps()
    with afdmkit.start(Graph().connect(Arrivals(), last).record("out", last)) as run:
        for step in (2, 4, 8):
            seen(run, "out", 10)
            run.set("arrivals.step", step)
        seen(run, "out", 50)
    stored = run.wait().stream("out")
    np.testing.assert_array_equal(stored[:], np.arange(len(stored)))
    assert len(changes(stored)) == 3


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("n", 128, "waveform.n is not changeable"),
        ("estimator", "sequential", "needs other blocks"),
        ("snr_db", "loud", "snr_db must be"),
        ("snr", 3, "unknown variable"),
    ],
)
def test_a_change_that_cannot_be_made_is_refused_and_the_run_goes_on(name, value, message):
    with afdmkit.start("isac", ENDLESS, workers=1) as run:
        with pytest.raises(InputError, match=message):
            run.set(name, value)
        seen(run, "mse")
    assert not changes(run.wait().stream("y"))


def test_progress_is_that_of_the_work_or_of_the_duration_whichever_is_further(monkeypatch):
    clock = SimpleNamespace(monotonic=lambda: 100)
    monkeypatch.setattr(_control, "time", clock)
    control = _control.Control(duration=8)
    control.begin()
    for now, work, share in ((102, 0.1, 0.25), (102, 0.5, 0.5), (109, 0, 1)):
        clock.monotonic = lambda now=now: now
        control.advance(work)
        assert control.share == share
    assert control.stopping == "stopped at 8 s"


def test_a_failure_comes_out_of_wait_and_a_wait_can_time_out():
    last = Fail(at=3)
    with pytest.raises(RunError, match="planted"):
        afdmkit.start(Graph().connect(Count(), last).record("out", last)).wait()
    last = Gain()
    with afdmkit.start(Graph().connect(Arrivals(), last).record("out", last)) as run:
        with pytest.raises(TimeoutError):
            run.wait(0.01)
        assert run.running
    assert run.wait().stopped() == "stopped on request"
    with pytest.raises(InputError, match="the run has ended"):
        run.set("gain.factor", 2)
