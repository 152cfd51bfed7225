import struct
import sys

import numpy as np
import pytest
import zmq
from live_streams import RATES, UNHURRIED, Sender, counted, free_address, listen, ramp, tags_of
from stream_blocks import until

import afdmkit
from afdmkit import InputError
from afdmkit.formats import ZmqMessage
from afdmkit_blocks import ArraySource, ZmqSink, ZmqSource

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def received(messages, count, **parameters):
    with Sender() as sender, listen(ZmqSource(sender.address, **UNHURRIED | parameters)) as run:
        sender.send(*messages)
        counted(run, "samples", count)
    return run.wait(), run.status("source")


def stamped(first, count, seconds, fraction):
    """A message with GNU Radio's rx_time, which is a tuple, on its sample 2."""
    plain = ZmqMessage(ramp(first, count), first, [(2, "rx_time", 0.125)]).pack()
    stamp = struct.pack(">BIBQBd", 12, 2, 11, seconds, 4, fraction)
    return plain.replace(struct.pack(">Bd", 4, 0.125), stamp, 1)


def test_a_jump_in_the_offset_is_a_gap_of_that_length():
    messages = [ZmqMessage(ramp(at, 10), at, [(4, "mark", "é")]) for at in (500, 510, 600)]
    capture, status = received(messages, 30)
    assert np.array_equal(capture["samples"], np.r_[ramp(500, 20), ramp(600, 10)])
    assert tags_of(capture, "gap") == [(20, 80)] and status["lost_samples"] == 80
    assert tags_of(capture, "mark") == [(4, "é"), (14, "é"), (24, "é")]
    assert "80 more never arrived" in capture.notes[-1]


@pytest.mark.parametrize(("rates", "gaps"), [(RATES, [(22, 7)]), ({}, [(12, None), (22, None)])])
def test_a_radios_overflow_shows_in_its_times(rates, gaps):
    messages = [stamped(0, 10, 9, 0.999995), stamped(10, 10, 10, 5e-6), stamped(20, 10, 10, 22e-6)]
    capture, _ = received(messages, 30, **rates)
    assert tags_of(capture, "gap") == gaps
    assert tags_of(capture, "time_ns")[0] == (2, 9_999_995_000)


def test_a_sender_that_is_tuned_elsewhere_is_a_gap_and_a_warning():
    tags = [(0, "rx_freq", 2.4e9), (5, "rx_freq", 5.8e9), (6, "padding", 10**9)]
    capture, _ = received([ZmqMessage(ramp(0, 10), 0, tags)], 10, **RATES)
    assert tags_of(capture, "gap") == [(5, None)] and not tags_of(capture, "padding")
    assert "rx_freq tag says 5.8e+09" in capture.notes[0]


@pytest.mark.parametrize("tagged", [False, True])
def test_a_malformed_message_is_a_gap(tagged):
    first, lost, last = (ZmqMessage(ramp(at, 10), at if tagged else None) for at in (0, 10, 20))
    capture, status = received([first, lost.pack()[:-3], b"", last], 20)
    assert np.array_equal(capture["samples"], np.r_[ramp(0, 10), ramp(20, 10)])
    assert tags_of(capture, "gap") == [(10, 10 if tagged else None)] and status["malformed"]


def test_damaged_headers_are_refused_or_read_but_never_crash():
    whole, rng, refused = stamped(0, 4, 1, 0.5), np.random.default_rng(0), 0
    for _ in range(2000):
        damaged = bytearray(whole[: rng.integers(3, len(whole) + 20)])
        damaged[rng.integers(len(damaged))] = rng.integers(256)
        try:
            samples, _, tags = ZmqMessage.unpack(bytes(damaged), tagged=True)
            assert all(0 <= position < len(samples) for position, *_ in tags)
        except InputError:
            refused += 1
    assert 0 < refused < 2000


def test_nothing_but_malformed_messages_is_an_error():
    with pytest.raises(InputError, match="the type complex"):
        received([b"abc"] * 10, 1)


@pytest.mark.parametrize("scheme", ["tcp", "ipc"])
def test_two_senders_are_never_joined_without_a_gap(scheme, tmp_path_factory):
    if not (scheme == "tcp" or zmq.has("ipc")):
        pytest.skip("this system has no ipc")
    address = free_address() if scheme == "tcp" else f"ipc://{tmp_path_factory.mktemp('z')}/s"
    with listen(ZmqSource(address, **UNHURRIED)) as run:
        for first in (0, 1000, 2000):
            with Sender(address=address) as sender:
                sender.send(*(ZmqMessage(ramp(first + at, 10)) for at in range(0, 1000, 10)))
        counted(run, "samples", 3000)
    assert np.array_equal(run.wait()["samples"], ramp(0, 3000))
    assert tags_of(run.wait(), "gap") == [(1000, None), (2000, None)]


def test_a_subscriber_reads_past_a_key_and_says_what_it_cannot_count():
    with (
        Sender(zmq.XPUB) as sender,
        listen(ZmqSource(sender.address, socket="sub", **UNHURRIED)) as run,
    ):
        sender.socket.recv()
        sender.socket.send_multipart([b"key", ramp(0, 8).tobytes()])
        counted(run, "samples", 8)
    assert np.array_equal(run.wait()["samples"], ramp(0, 8))
    assert "Pass Tags" in run.notes[0]


def test_the_wrong_kind_of_socket_is_named():
    with Sender(zmq.PUB) as sender, pytest.raises(InputError, match="sub for a ZMQ PUB Sink"):
        listen(ZmqSource(sender.address, **UNHURRIED)).wait(60)


def test_a_sender_that_never_comes_is_an_error():
    with pytest.raises(InputError, match="no samples came from tcp"):
        listen(ZmqSource(free_address(), patience=0.2)).wait(60)


def test_a_sender_that_falls_silent_ends_the_run_in_good_order():
    with Sender() as sender:
        source = ZmqSource(sender.address, **UNHURRIED)
        with listen(source) as run:
            sender.send(ZmqMessage(ramp(0, 5)))
            counted(run, "samples", 5)
            source.patience = 0.1
            capture = run.wait(60)
    assert len(capture["samples"]) == 5 and "nothing came for 0.1 s" in capture.notes[0]


@pytest.mark.parametrize(("sink", "source"), [("push", "pull"), ("pub", "sub")])
def test_the_sink_waits_for_its_receiver_and_delivers_the_last_sample(sink, source):
    address, samples = free_address(), ramp(0, 40_000)
    graph = afdmkit.Graph()
    graph.connect(ArraySource(samples, kind="samples"), ZmqSink(address, socket=sink, tags=True))
    with afdmkit.start(graph), listen(ZmqSource(address, socket=source, **UNHURRIED)) as run:
        counted(run, "samples", len(samples))
    assert np.array_equal(run.wait()["samples"], samples)


def test_an_endless_transmitter_sends_what_it_would_write_and_can_be_stopped(tmp_path):
    afdmkit.run("transmitter", {"sink": tmp_path / "tx.cf32", "frames": 50})
    written, address = np.fromfile(tmp_path / "tx.cf32", "<c8"), free_address()
    settings = {"sink": address, "frames": "endless", "sample_rate": 1e5}
    with (
        afdmkit.start("transmitter", settings, keep_streams=False, workers=1) as sending,
        listen(ZmqSource(address, **UNHURRIED)) as run,
    ):
        counted(run, "samples", len(written))
    assert np.array_equal(run.wait()["samples"][: len(written)], written)
    assert sending.status("sink")["samples"] >= len(written)


def test_a_sink_with_no_receiver_ends_by_its_duration_or_its_patience():
    settings = {"sink": free_address(), "sink.patience": np.inf}
    assert "no receiver" in afdmkit.run("transmitter", settings, duration=0.3).notes[0]
    with pytest.raises(InputError, match="Connect a ZMQ PULL Source"):
        afdmkit.run("transmitter", settings | {"sink.patience": 0.05})


def test_a_sink_takes_neither_a_port_in_use_nor_a_files_place(tmp_path):
    with Sender() as sender, pytest.raises(InputError, match="Choose a free port"):
        afdmkit.run("transmitter", {"sink": sender.address})
    (thesis := tmp_path / "thesis.tex").write_text("kept")
    with pytest.raises(InputError, match=r"is no socket|no ipc"):
        afdmkit.run("transmitter", {"sink": f"ipc://{thesis}"})
    assert thesis.read_text() == "kept"


def test_a_missing_pyzmq_is_named_with_its_remedy(monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq", None)
    with pytest.raises(InputError, match=r"pip install \"\.\[live\]"):
        afdmkit.run("live", {"source": free_address()})


def test_a_pause_lets_the_last_frames_through_while_the_run_goes_on(tmp_path):
    afdmkit.run("transmitter", {"sink": tmp_path / "tx.cf32", "frames": 40})
    settings = {"targets": 1, "patience": np.inf, "source.timeout": 0.05, **RATES}
    with (
        Sender() as sender,
        afdmkit.start("live", settings | {"source": sender.address}, watch="estimates") as run,
    ):
        sender.send((tmp_path / "tx.cf32").read_bytes())
        until(lambda: (seen := run.watch("estimates")) and seen.end == 40)
        assert run.status("source")["timeout"] == 1
