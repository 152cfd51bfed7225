import subprocess
import sys

import numpy as np
import pytest
from live_streams import RATES, Sender
from stream_blocks import until

import afdmkit
from afdmkit.cli._live import View
from afdmkit.engine._graph import configure
from afdmkit.formats import ZmqMessage
from afdmkit.runner._handle import Run
from afdmkit.runner._run import Options, Session, check_options
from afdmkit.runner._study import prepare

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.fixture
def echoes(tmp_path):
    afdmkit.run("transmitter", {"sink": tmp_path / "tx.sigmf-meta", "pilot_length": 5, **RATES})
    sent = np.fromfile(tmp_path / "tx.sigmf-data", "<c8")
    return sent + np.complex64(0.5j) * np.roll(sent, 4)


@pytest.mark.parametrize(
    ("address", "local"),
    [
        *[(f"tcp://{host}:5555", True) for host in ("127.0.0.1", "LocalHost", "[::1]")],
        *[
            (f"tcp://{host}:5555", False)
            for host in ("*", "0.0.0.0", "[::]", "eth0", "127.0.0.1.x")
        ],
    ],
)
@pytest.mark.parametrize(("name", "variable"), [("live", "source"), ("transmitter", "sink")])
def test_anything_but_loopback_must_be_allowed(name, variable, address, local):
    """Only the check is run, which opens no socket."""
    study = prepare(configure(name, {variable: address}))
    check_options(study, Options(allow=["network"]))
    if local:
        check_options(study, Options())
    else:
        with pytest.raises(afdmkit.InputError, match="--allow network"):
            check_options(study, Options(allow=["transmit"]))


@pytest.mark.parametrize(
    ("name", "settings", "message"),
    [
        ("live", {}, "--set source=tcp://"),
        ("live", {"source": "rx.cf32"}, "`receiver` reads files"),
        ("live", {"source": "tcp://127.0.0.1"}, "with a port"),
        ("live", {"source": "tcp://127.0.0.1:1;x:2"}, "no ZeroMQ address"),
        ("live", {"source": "tcp://127.0.0.1:1", "gain": 3}, "zmq_source has no parameter 'gain'"),
        ("transmitter", {"sink": "tx.cf32", "tags": True}, "file_sink has no parameter 'tags'"),
    ],
)
def test_mistakes_are_found_before_anything_is_opened(name, settings, message):
    assert message in afdmkit.check(name, settings, open_files=True)[0].message


def test_an_endless_transmitter_needs_a_duration_only_for_a_file(tmp_path):
    endless = configure("transmitter", {"frames": "endless"})
    check_options(prepare(configure(endless, {"sink": "tcp://127.0.0.1:1"})), Options())
    with pytest.raises(afdmkit.InputError, match="would never end"):
        check_options(prepare(configure(endless, {"sink": tmp_path / "tx.cf32"})), Options())


def test_an_address_in_a_file_stays_an_address(tmp_path):
    (tmp_path / "a.toml").write_text('extends = "live"\nvariables.source = "soapy:driver=x,a=b//c"')
    afdmkit.Graph.load(tmp_path / "a.toml").save(tmp_path / "b.toml")
    blocks = prepare(configure(tmp_path / "b.toml", RATES)).manifest.points[0].blocks
    assert blocks["source"]["type"] == "soapy_source"
    assert blocks["source"]["source"] == "soapy:driver=x,a=b//c"


def test_the_display_shows_lock_targets_and_losses(echoes, tmp_path):
    settings = {"like": tmp_path / "tx.sigmf-meta", "targets": 2, "estimator": "joint"}
    with Sender() as sender:
        settings |= {"source": sender.address, "patience": np.inf, "source.timeout": 0.2}
        study = prepare(configure("live", settings))
        with Run(Session(study, Options(workers=1)), ()) as run:
            view = View(study, run)
            assert view.text() == "Waiting for samples: 0 MS/s, 0 frames/s."
            sender.send(ZmqMessage(echoes[:5320], 0), ZmqMessage(echoes[7980:], 7980))
            until(lambda: getattr(run.watch("estimates"), "end", 0) >= 90, 180)
            text = view.text()
    assert text.startswith("Locked: ") and "0 frames skipped (0.0%), 10 frames lost" in text
    ranges = [float(line.split()[-1]) for line in text.splitlines()[-3:-1]]
    assert np.allclose(ranges, [0, 4 * 149.9], atol=10)


@pytest.mark.slow
def test_a_pipe_gives_what_its_file_does_and_its_recording_replays(echoes, cli):
    echoes.tofile("rx.cf32")
    cli("run receiver --set source=rx.cf32 --like tx.sigmf-meta -o file.h5")
    line = "run live --set source=stdin: --set max_delay=inf --like tx.sigmf-meta"
    command = [sys.executable, "-m", "afdmkit", *line.split(), "--record", "samples=source"]
    done = subprocess.run(command, input=echoes.tobytes(), capture_output=True)
    assert done.returncode == 0 and b"0 gaps" in done.stdout, done.stderr
    cli("replay live.h5 -o again.h5")
    first, *others = (
        afdmkit.Capture(f"{name}.h5")["estimates"] for name in ("file", "live", "again")
    )
    assert len(first) == 100
    for other in others:
        # A pipe's batches depend on timing, and BLAS rounds the last bit by a batch's size.
        np.testing.assert_allclose(other, first, rtol=0, atol=1e-13)
