"""Likely mistakes. Each message must name the cause and say what to do."""

from pathlib import Path

import numpy as np
import pytest
from chains import SMALL, flags

import afdmkit

CRASHES = """
import afdmkit

class Crashes(afdmkit.Estimator):
    def estimate(self, frames):
        return frames.nonsense

class Misshapen(afdmkit.Estimator):
    def estimate(self, frames):
        return frames[:, :4]
"""
FILES = {
    "plugin.py": CRASHES,
    "broken.py": "import missing_module",
    "wrong.toml": 'extends = "link"\nconnect = ["modulator -> fit"]\nblocks.fit.type = "joint"',
    "open.toml": 'extends = "link"\n[blocks]\nfit = {type = "joint"}',
    "quotes.toml": "extends = \u201clink\u201d",
    "scene.csv": "gain,speed\n1,2\n",
    "samples.dat": "\x00\x80" * 64,
}
ISAC = f"run isac {flags(SMALL)}"


@pytest.mark.parametrize(
    ("line", "status", "cause", "advice"),
    [
        ("run isca", 2, "unknown flowgraph 'isca'", "Did you mean 'isac'"),
        ("run missing.toml", 2, "cannot read missing.toml", "Check the path"),
        ("run a.h5", 2, "not a flowgraph", "afdmkit replay"),
        ("run quotes.toml", 2, "not valid TOML", "straight quotes"),
        ("run wrong.toml", 2, "cannot connect modulator.out", "A demodulator block converts"),
        ("run open.toml", 2, "fit.in (DAFT frames) is not connected", "Connect an output"),
        ("run isac --set snr=10", 2, "unknown variable 'snr'", "Did you mean 'snr_db'"),
        ("run isac --set snr_db 10", 2, "unexpected extra argument", "--help"),
        ("run isac --set snr_db", 2, "not 'snr_db'", "NAME=VALUE"),
        ("run isac --set snr_db=1,5", 2, "not '1,5'", "must be a number"),
        ("run isac --set estimator=jiont", 2, "unknown estimator 'jiont'", "Did you mean 'joint'"),
        ("run isac --set estimator.margin=1", 2, "unknown sequential parameter", "search_margin"),
        ("run isac --set estimater.count=1", 2, "unknown block", "Did you mean 'estimator'"),
        ("run isac --set constellation=8psk", 2, "not '8psk'", "one of 'bpsk', 'qpsk'"),
        ("run isac --set n=8", 2, "must cover l_max", "Change one of the three"),
        ("run isac --set n=100000000", 2, "not 100000000", "from 2 to 65536"),
        ("run isac --set n=4096 --set bounds=all", 2, "limited to N = 2048", "Lower n"),
        (f"run isac --set n={'9' * 5000}", 2, "over 300 digits", "Write it as"),
        ("run isac --set scenes=endless", 2, "would never end", "--duration inf"),
        ("run isac --duration 0", 2, "not 0", "seconds above 0"),
        ("run isac --set frames=0", 2, "It is set by frames", "from 1 to"),
        ("run isac --set scenes=1000000000", 2, "GB", "Run fewer scenes"),
        ("run isac --set 'targets=[[1, 0, .5, 2]'", 2, "not a TOML list", "Quote it"),
        ("run isac --set targets=scene.csv", 2, "these have gain, speed", "velocity_mps"),
        ("run isac --set c1=0.03", 2, "N = 256 and c1 = 0.03", "2 N c1 is a whole number"),
        ("run isac --set seed=3", 2, "not a variable", "--seed"),
        ("run tradeoff --set snr_db=20", 2, "uses the variable snr_db", "Leave it out"),
        ("run isac --sweep n=64 --sweep n=128", 2, "n is swept twice", "one --sweep"),
        ("run isac --stop confidence=0.1", 2, "stop.metric", "--stop metric=mse.total"),
        ("run isac --stop metric=mse --stop errors=9", 2, "metric 'mse'", "mean 'mse.total'"),
        ("run isac --stop metric=misses --stop confidence=95", 2, "up to 1", "0.1 stops"),
        ("check ones.cf32", 2, "not a text file", "afdmkit info"),
        ("run isac -o a.CSV", 2, "is HDF5, not .CSV", "afdmkit export"),
        ("import ones.cf32 -o ones.mat", 2, "is HDF5, not .mat", "Name it ones.h5"),
        ("export a.h5 --at snr_db=0 -o a.csv", 2, "for every point", "Add --stream"),
        ("run isac --seed -1", 2, "not -1", "whole number from 0"),
        ("run isac --workers 0", 2, "not 0", "from 1 to"),
        ("run isac -o nowhere/a.h5", 2, "cannot write nowhere/a.h5", "a folder that exists"),
        ("run isac -o .", 2, "is a folder", "Name a file"),
        ("run isac -o a.h5", 2, "a.h5 exists", "--force"),
        ("run isac -o a.h5 --resume", 2, "cannot resume", "Repeat the first command"),
        ("run isac --plugin missing.py", 2, "cannot read missing.py", "Check the path"),
        ("run isac --set estimator=crashes", 2, "unknown estimator", "--plugin FILE.py"),
        (
            "run isac --plugin broken.py --set estimator=mine",
            2,
            "broken.py failed",
            "missing_module",
        ),
        (
            f"{ISAC} --plugin plugin.py --set estimator=crashes",
            1,
            "(plugin.py, line 6)",
            "--workers 1",
        ),
        (
            f"{ISAC} --plugin plugin.py --set estimator=misshapen",
            1,
            "not complex128",
            "must return real rows",
        ),
        ("run receiver", 2, "no recording is named", "--set source=FILE"),
        ("run receiver --set source=missing.cf32", 2, "missing.cf32", "Check the"),
        ("run receiver --set source=samples.dat", 2, "cannot tell the format", "cf32, cf64, ci16"),
        (
            "run receiver --set source=ones.cf32 --set estimator=known_data",
            2,
            "frames that were sent",
            "--set sent=FILE",
        ),
        ("run receiver --set source=ones.cf32", 1, "No AFDM signal", "pilot"),
        ("replay a.h5 --set snr_db=0", 2, "made the recorded signal", "afdmkit run"),
        ("replay ones.cf32", 2, "not an afdmkit capture", "afdmkit import"),
        ("replay missing.h5", 2, "cannot read missing.h5", "Check the path"),
        ("recover missing.h5", 2, "nothing to recover", "Check the name"),
        ("import a.h5 -o b.h5", 2, "a capture already", "afdmkit info"),
        ("export a.h5 -o a.xlsx", 2, "unknown suffix", ".csv"),
        ("export a.h5 --stream estimate -o a.csv", 2, "unknown stream", "Did you mean 'estimates'"),
        ("export a.h5 --stream truth -o a.cf32", 2, "not a signal", ".csv or .mat"),
        ("blocks nosie", 2, "unknown block", "Did you mean 'noise'"),
    ],
)
def test_the_message_says_what_to_do(cli, line, status, cause, advice):
    for name, text in FILES.items():
        Path(name).write_text(text, encoding="utf-8")
    np.ones(3000, np.complex64).tofile("ones.cf32")
    if "a.h5" in line:
        afdmkit.run("isac", SMALL | {"scenes": 1}, output="a.h5").close()
    before = set(Path().iterdir())
    printed = cli(line, expect=status)
    assert cause in printed and advice in printed
    assert "Traceback" not in printed
    assert status == 1 or set(Path().iterdir()) == before


def test_one_worker_shows_the_ordinary_traceback(cli):
    Path("plugin.py").write_text(CRASHES)
    printed = cli(f"{ISAC} --plugin plugin.py --set estimator=crashes --workers 1", expect=1)
    assert "Traceback" in printed and "frames.nonsense" in printed
