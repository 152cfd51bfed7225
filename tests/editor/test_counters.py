"""The lock, rate and losses of a live source."""

from types import SimpleNamespace

import numpy as np

from afdmkit import Graph, Snapshot, Stream, Tag
from afdmkit.editor import _counters
from afdmkit.editor._counters import Counters
from afdmkit.editor._document import Reading
from afdmkit.editor._sources import Source


def test_the_lock_and_the_rates_follow_the_counts(monkeypatch):
    now = SimpleNamespace(time=0, counts={}, starts=None)
    monkeypatch.setattr(_counters, "monotonic", lambda: now.time)
    run = SimpleNamespace(
        status=lambda block: now.counts if block == "source" else {},
        watch=lambda port, count: now.starts,
    )
    streams = {"synchroniser.start": Stream("positions", int, role="frame_start")}
    counters = Counters(run, Source(Reading(Graph.load("live")), streams))

    def look(samples, frames=0, flagged=()):
        now.time += 2
        now.counts = {"samples": samples, "skipped_samples": samples // 8, "gaps": 0}
        tags = [Tag(row, "flag", "empty") for row in flagged]
        now.starts = Snapshot(None, np.zeros(64), frames, None, None, tags) if frames else None
        return counters.tables()

    assert look(0)["synchroniser"]["lock"] == "waiting for samples"
    assert look(10**6)["synchroniser"]["lock"] == "searching"
    assert look(4 * 10**6, 5000, range(63)) == {
        "source": {
            "rate": "1.5 MS/s",
            "samples": "4,000,000",
            "skipped samples": "500,000",
            "share skipped": "12.5%",
            "gaps": "0",
        },
        "synchroniser": {"lock": "locked", "rate": "2,500 frames/s"},
    }
    assert look(5 * 10**6, 5002, [62, 63])["synchroniser"]["lock"] == "in doubt"
    assert look(5 * 10**6, 5002)["synchroniser"]["lock"] == "waiting for samples"
