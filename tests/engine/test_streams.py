"""Endless sources, declared scenes, scoped state and regions."""

import math
import os
import signal
import threading
import tracemalloc

import numpy as np
import pytest
import stream_blocks
from chains import SMALL, assert_identical, quietly, through
from stream_blocks import Add, Arrivals, Count, Gain, Odd, Process, SceneTotal, Sum, Total

import afdmkit
import afdmkit_blocks as blocks
from afdmkit import Block, Graph, InputError, RunError, Stream, Tag
from afdmkit.engine._queue import Queue
from afdmkit.runner import _run


def recorded(*chain):
    return Graph().connect(*chain).record("out", chain[-1])


@pytest.mark.parametrize("batch", [1, 7, None])
def test_a_head_behind_a_variable_rate_ends_an_endless_source(batch):
    found = afdmkit.run(recorded(Count(), Odd(), Gain(), blocks.Head(4)), batch=batch)
    assert found["out"].tolist() == [1, 3, 5, 7]


def test_an_endless_source_can_be_cut_into_frames():
    class Samples(Count):
        def describe(self):
            return Stream("samples", complex, sample_rate=1e6, carrier=1e9)

    cutter = blocks.SamplesToFrames()
    graph = recorded(Samples(), cutter, blocks.Head(3)).connect(blocks.Afdm(), cutter["layout"])
    np.testing.assert_array_equal(afdmkit.run(graph)["out"], np.arange(798).reshape(3, 266))


def test_a_head_ends_the_other_readers_of_its_endless_source_too():
    source = Count()
    found = afdmkit.run(recorded(source, Odd(), blocks.Head(40)).record("all", source), batch=10)
    assert 80 <= len(found["all"]) <= 100
    np.testing.assert_array_equal(found["all"], np.arange(len(found["all"])))


def test_a_live_source_ends_itself_and_is_closed():
    source = Arrivals(last=33)
    assert afdmkit.run(recorded(source, Gain(factor=2)))["out"].tolist() == list(range(0, 66, 2))
    assert not source.open


def test_a_source_is_closed_when_another_block_fails():
    source = Arrivals()
    with pytest.raises(RunError, match="planted"):
        afdmkit.run(recorded(source, stream_blocks.Fail(at=12)))
    assert not source.open


@pytest.mark.parametrize("ordered", [[], [Total()]])
def test_a_duration_ends_an_endless_run_in_good_order(ordered, tmp_path):
    graph = recorded(Count(length=3), Gain(), *ordered)
    found = afdmkit.run(graph, duration=0.05, batch=30, workers=1, output=tmp_path / "a.h5")
    items = np.arange(len(found["out"]))
    assert len(items) and found.complete and found.stopped().startswith("stopped at 0.05 s")
    np.testing.assert_array_equal(found["out"], items.cumsum() if ordered else items)


@pytest.mark.parametrize("duration", [0, -1, math.nan, "long"])
def test_a_duration_is_a_positive_number(duration):
    with pytest.raises(InputError, match="seconds above 0"):
        afdmkit.run("link", SMALL, duration=duration)


def test_ctrl_c_is_the_orderly_end_of_an_endless_run():
    calls = []

    def press(_):
        calls.append(1)
        if len(calls) == 20:
            signal.raise_signal(signal.SIGINT)

    found = afdmkit.run(recorded(Arrivals(), Gain()), progress=press)
    assert found.complete and found.stopped() == "stopped by Ctrl-C" and len(found["out"])
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_endless_scenes_are_the_finite_ones_and_can_be_resumed(tmp_path):
    options = {"duration": 0.05, "output": tmp_path / "a.h5", "workers": 1, "batch": 10}
    with afdmkit.run("link", SMALL | {"scenes": "endless"}, **options) as first:
        before = len(first["truth"])
    more = afdmkit.run("link", SMALL | {"scenes": "endless"}, resume=True, **options)
    assert len(more["truth"]) > before
    assert_identical(more, afdmkit.run("link", SMALL | {"scenes": len(more["truth"])}, batch=10))


def test_an_endless_result_in_memory_stops_at_its_limit(monkeypatch):
    monkeypatch.setattr(_run, "_MAX_IN_MEMORY_BYTES", 8000)
    with pytest.warns(UserWarning, match="in memory may take"):
        found = afdmkit.run(recorded(Count(), Gain()), duration=math.inf, batch=100)
    assert 1000 < len(found["out"]) <= 1200


def test_endless_sinks_that_share_a_source_keep_pace():
    class Wide(Block):
        inputs = ()

        def describe(self):
            return Stream("items", float, (1000,))

        def work(self):
            return np.ones((self.batch.count, 1000))

    class Sip(Block):
        outputs = ()
        max_batch = 3

        def work(self, items):
            self.seen = self.batch.start

    class Gulp(Sip):
        max_batch = 300

    shared, add, sip, calls = Wide(), Add(), Sip(), iter(range(3000))
    graph = Graph().connect(shared, Gulp()).connect(shared, add["a"], sip).connect(Wide(), add["b"])
    tracemalloc.start()
    afdmkit.run(
        graph,
        duration=math.inf,
        workers=1,
        progress=lambda _: next(calls, None) == 2999 and signal.raise_signal(signal.SIGINT),
    )
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sip.seen > 3000 and peak < 40e6


def test_scenes_are_counted_as_the_user_set_them():
    graph = Graph.load("link")
    mean = blocks.SceneMean(frames=40)
    graph.connect("demodulator", blocks.Function(lambda y: np.abs(y[:, 0])), mean)
    found = afdmkit.run(graph.record("level", mean), SMALL | {"scenes": 4, "frames": 20}, batch=1)
    assert found.stopped() == "ran all 4 scenes"
    np.testing.assert_allclose(
        found.metric("level"), np.abs(found["y"][:, 0]).reshape(2, 40).mean(1)
    )


def test_state_of_a_scene_runs_on_workers_and_stops_early():
    stop = {"metric": "mean", "confidence": 0.1}
    found = afdmkit.run(stream_blocks.scene_totals(1000), stop=stop, workers=2, batch=40)
    assert_identical(
        found, afdmkit.run(stream_blocks.scene_totals(1000), stop=stop, workers=1, batch=40)
    )
    hashed = (31 * np.arange(len(found["out"])) + 17) % 101
    np.testing.assert_array_equal(found["out"], hashed.reshape(-1, 4).cumsum(axis=1).ravel())
    assert "known within 10%" in found.stopped() and len(hashed) < 4000


def test_without_scenes_the_stream_is_one_scene():
    assert through(np.ones(5), SceneTotal(), batch=2).items.tolist() == [1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("between", "message"), [(Odd(), "hides where they start"), (Sum(8), "1/2 of its rounds")]
)
def test_scenes_that_a_block_cannot_see_are_refused(between, message):
    with pytest.raises(InputError, match=message):
        afdmkit.run(recorded(Count(scenes=4, length=4), between, SceneTotal()))


def test_a_stateless_region_leaves_the_process_of_the_ordered_ones():
    graph = recorded(Count(scenes=1, length=9), Total(), Process(), Total())
    assert afdmkit.run(graph, workers=1)["out"][0] == os.getpid()
    assert afdmkit.run(graph, workers=2)["out"][0] != os.getpid()


def test_a_cheap_region_with_bulky_items_stays_in_the_process():
    found = through(np.zeros(2**18), Total(), Process(), workers=2, batch=2**17)
    assert found.items[0] == os.getpid()


class Thread(Block):
    releases_gil = True

    def work(self, items):
        assert os.getpid() == items[0]
        return np.full(len(items), float(threading.current_thread() is threading.main_thread()))


@pytest.mark.parametrize("workers", [1, 2])
def test_a_region_that_releases_the_gil_runs_on_threads_that_end_with_the_run(workers):
    before = threading.active_count()
    pids = np.append(float(os.getpid()), np.zeros(39))
    found = through(pids, Total(), Thread(), workers=workers, batch=4)
    assert found.items[-1] == (workers == 1)
    assert threading.active_count() <= before


def test_a_variable_rate_block_that_bounds_its_batches_is_sized_by_its_input():
    class Gather(Block):
        variable_rate, max_batch = True, 5000

        def describe(self, items):
            return items.derive(shape=(2**16,))

        def work(self, items):
            return np.full((1, 2**16), float(len(items)))

    assert through(np.ones(10_000), Gather()).items[:, 0].tolist() == [5000, 5000]


def test_a_region_that_cannot_be_sent_runs_here():
    locked = blocks.Function(lambda items, lock=__import__("threading").Lock(): items)  # noqa: B008
    with pytest.warns(UserWarning, match="One core is used"):
        assert through([1.0, 2.0], Total(), locked, workers=2).items.tolist() == [1, 3]


def test_the_receiver_is_identical_on_two_workers(data):
    radio = {"source": data / "radio/whole_delays.cf32", "prefix": 16, "pilot_length": 16}
    one, two = (quietly(afdmkit.run, "receiver", radio, workers=n, batch=2000) for n in (1, 2))
    assert_identical(one, two)


def test_a_queue_gives_each_tag_with_its_own_item():
    queue = Queue(10)
    queue.put(np.arange(4), [Tag(11, "a"), Tag(12, "b")])
    assert queue.take(2)[1] == [Tag(1, "a")]
    assert queue.take(2)[1] == [Tag(0, "b")]


def test_a_tag_can_go_on_some_outputs_only():
    class Split(Block):
        outputs = (afdmkit.Port("left"), afdmkit.Port("right"))

        def work(self, items):
            self.batch.tag(0, "mark", ports=["right"])
            return items, items

    graph = Graph().connect(blocks.ArraySource([1]), Split())
    found = afdmkit.run(graph.record("left", "split.left").record("right", "split.right"))
    assert (found.stream("left").tags, found.stream("right").tags) == ([], [Tag(0, "mark")])
