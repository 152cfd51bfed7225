import numpy as np
import pytest
from live_streams import ramp

from afdmkit import Tag
from afdmkit_blocks._backlog import MOST_HELD, Backlog, Clock


def test_samples_that_waited_too_long_give_way_to_the_newest():
    backlog = Backlog(max_delay=1, portion=10)
    backlog.put(ramp(0, 50), [Tag(3, "old"), Tag(45, "new")], arrival=0)
    assert backlog.take(10, now=0.9)[1] == [Tag(3, "old")]
    samples, tags = backlog.take(10, now=1.1)
    assert np.array_equal(samples, ramp(40, 10))
    assert tags == [Tag(0, "gap", 30), Tag(0, "gap_cause", "skipped"), Tag(5, "new")]
    assert backlog.counts()["skipped_samples"] == 30


@pytest.mark.parametrize("seed", range(20))
def test_every_sample_is_given_or_counted_in_a_gap_at_its_place(seed):
    rng, backlog = np.random.default_rng(seed), Backlog(max_delay=4, portion=30)
    backlog.put(ramp(0, 1), (), 0)
    made, lost, expected, given = 1, 0, 0, 0
    for now in range(300):
        if rng.random() < 0.1:
            backlog.interrupt(str(rng.choice(["a", "b"])), missing := int(rng.integers(50)))
            made, lost = made + missing, lost + missing
        backlog.put(ramp(made, count := int(rng.integers(40))), (), now)
        made += count
        if rng.random() < 0.5:
            samples, tags = backlog.take(30, now)
            gaps = {tag.position: tag.value for tag in tags if tag.key == "gap"}
            for position, sample in enumerate(samples.real):
                assert sample == expected + gaps.get(position, 0)
                expected, given = sample + 1, given + 1
    counts = backlog.counts()
    assert counts["skipped_samples"] > 0 and counts["lost_samples"] == lost
    assert given + backlog.size + counts["skipped_samples"] == counts["samples"] == made - lost


@pytest.mark.parametrize("max_delay", [1e9, np.inf])
def test_memory_is_bounded_by_skipping_or_by_refusing(max_delay):
    backlog, piece = Backlog(max_delay, 10), np.zeros(MOST_HELD // 4, np.complex64)
    for _ in range(20):
        if not backlog.full:
            backlog.put(piece, (), 0)
        assert backlog.size <= MOST_HELD
    assert (backlog.counts()["skipped_samples"] == 0) == (max_delay == np.inf)


def test_timestamps_give_the_missing_samples_or_say_that_they_cannot():
    clock, epoch = Clock(), 1_700_000_000 * 10**9
    found = []
    for sample, rate in [(0, 15.36e6), (100, 15.36e6), (207, 15.36e6), (0, 15.36e6), (100, None)]:
        found.append(clock.missing(epoch + round(sample / 15.36e6 * 1e9), rate))
        clock.advance(100)
    assert found == [0, 0, 7, None, None]
